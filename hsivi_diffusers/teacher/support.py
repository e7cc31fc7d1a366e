"""Which teachers can be distilled, told from their configs alone."""

from collections.abc import Iterable, Mapping
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.storage.layout import DECODERS, NETWORKS

__all__ = ["BARE_WEIGHTS", "BETA_KEYS", "check_decoder", "check_network", "left_behind", "schedule_options"]

BETA_KEYS = (
    "num_train_timesteps",
    "beta_start",
    "beta_end",
    "beta_schedule",
    "trained_betas",
    "rescale_betas_zero_snr",
)
BARE_WEIGHTS = """Weights alone do not say which network or noise schedule they belong to. Build both in Python:
    unet = UNet2DModel(...)  # Or your own class, with the arguments that it was trained with.
    unet.load_state_dict(state_dict)
    hsivi_diffusers.distill((unet, DDPMScheduler(...)))"""


def check_network(class_name: str) -> None:
    if class_name not in NETWORKS:
        raise HSIVIError(
            f"The teacher's network is a {class_name}, and only these load from their files: {', '.join(NETWORKS)}. "
            "Build any other in Python, and pass (network, scheduler) and sample_shape to hsivi_diffusers.distill."
        )


def check_decoder(class_name: str) -> None:
    if class_name not in DECODERS:
        raise HSIVIError(f"The teacher's decoder is a {class_name}. Use a teacher with one of: {', '.join(DECODERS)}.")


def left_behind(components: Iterable[str]) -> list[str]:
    """A note for each of a pipeline's components that a sampler has no place for."""
    others = sorted(set(components) - {"unet", "transformer", "scheduler", "vqvae", "vae"})
    return [f"The teacher's `{name}` is left behind: apply it yourself, outside the sampler." for name in others]


def _kind(class_name: str, config: Mapping[str, Any]) -> str:
    if config.get("invert_sigmas"):
        raise HSIVIError(f"The teacher's {class_name} has invert_sigmas. Use a teacher whose time runs toward noise.")
    if any(kind in class_name for kind in ("LCM", "TCD", "SCM", "Consistency")):
        raise HSIVIError(
            f"A {class_name} belongs to a consistency model, which predicts no score. Use the diffusion model that it "
            "was distilled from, with that model's scheduler."
        )
    if class_name.startswith("FlowMatch") or config.get("use_flow_sigmas"):
        return "flow"
    if class_name.startswith("EDM"):
        return "edm"
    if class_name == "ScoreSdeVeScheduler":
        return "ve"
    if config.get("beta_schedule") or config.get("trained_betas") is not None:
        return "betas"
    raise HSIVIError(
        f"The teacher's {class_name} is of no known kind. Give it the scheduler that it was trained with: one with a "
        "beta schedule, FlowMatchEulerDiscreteScheduler, EDMEulerScheduler or ScoreSdeVeScheduler."
    )


def schedule_options(class_name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """A scheduler's config, however old, in today's keys, and its "kind"."""
    options = {key: value for key, value in config.items() if value is not None} | {"kind": _kind(class_name, config)}
    if isinstance(config.get("timesteps"), int):
        options.setdefault("num_train_timesteps", config["timesteps"])
    options.setdefault("prediction_type", "epsilon" if config.get("predict_epsilon", True) else "sample")
    options.setdefault("clip_sample", class_name in ("DDPMScheduler", "DDIMScheduler"))
    known = {"betas": ("epsilon", "v_prediction", "sample"), "edm": ("epsilon", "v_prediction")}
    if options["prediction_type"] not in (allowed := known.get(options["kind"], ("epsilon", "flow_prediction"))):
        raise HSIVIError(
            f"The teacher's prediction_type is {options['prediction_type']!r}. With a {class_name}, use a teacher "
            f"that predicts one of: {', '.join(allowed)}."
        )
    return options
