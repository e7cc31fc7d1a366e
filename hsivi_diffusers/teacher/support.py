"""Which teachers can be distilled, told from their configs alone."""

from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.errors import HSIVIError

__all__ = ["DECODERS", "check_decoder", "check_unet", "schedule_options"]

DECODERS = ("VQModel", "AutoencoderKL")
_SCHEDULE_KEYS = (
    "num_train_timesteps",
    "beta_start",
    "beta_end",
    "beta_schedule",
    "trained_betas",
    "rescale_betas_zero_snr",
    "prediction_type",
    "clip_sample",
    "clip_sample_range",
)


def check_unet(class_name: str, config: Mapping[str, Any]) -> None:
    if class_name != "UNet2DModel":
        kind = "a text-conditioned " if "Condition" in class_name else "a "
        raise HSIVIError(
            f"The teacher's network is {kind}{class_name}. Use an unconditional or class-conditional UNet2DModel."
        )
    if config.get("time_embedding_type") == "fourier":
        raise HSIVIError(
            "The teacher is a variance-exploding score model (time_embedding_type 'fourier'). Use a teacher with a "
            "variance-preserving (DDPM) schedule."
        )
    inputs, outputs = config.get("in_channels", 3), config.get("out_channels", 3)
    if outputs not in (inputs, 2 * inputs):
        raise HSIVIError(
            f"The teacher's UNet has in_channels {inputs} and out_channels {outputs}, so it needs an input besides "
            "the noise. Use a teacher that generates from noise alone."
        )
    if config.get("sample_size") is None:
        raise HSIVIError("The teacher's UNet has no sample_size. Set it in its config to the size it was trained on.")
    embedding = config.get("class_embed_type")
    if embedding == "identity" or (embedding and not config.get("num_class_embeds")):
        raise HSIVIError(
            f"The teacher's class_embed_type is {embedding!r}, and its classes cannot be listed. Use a teacher that "
            "takes whole-number labels, with num_class_embeds in its config."
        )


def check_decoder(class_name: str) -> None:
    if class_name not in DECODERS:
        raise HSIVIError(f"The teacher's decoder is a {class_name}. Use a teacher with one of: {', '.join(DECODERS)}.")


def schedule_options(class_name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a `DDPMScheduler` with the schedule of any variance-preserving scheduler, however old."""
    if not (config.get("beta_schedule") or config.get("trained_betas") is not None) or config.get("use_flow_sigmas"):
        raise HSIVIError(
            f"The teacher's {class_name} has no beta schedule: variance-exploding, continuous-time and flow-matching "
            "teachers are not supported. Use a teacher with a variance-preserving (DDPM) schedule."
        )
    options = {key: config[key] for key in _SCHEDULE_KEYS if config.get(key) is not None}
    if isinstance(config.get("timesteps"), int):
        options.setdefault("num_train_timesteps", config["timesteps"])
    options.setdefault("prediction_type", "epsilon" if config.get("predict_epsilon", True) else "sample")
    options["clip_sample"] = bool(config.get("clip_sample", class_name in ("DDPMScheduler", "DDIMScheduler")))
    if options["prediction_type"] not in ("epsilon", "v_prediction", "sample"):
        raise HSIVIError(
            f"The teacher's prediction_type is {options['prediction_type']!r}. Use a teacher that predicts epsilon, "
            "v_prediction or sample."
        )
    return options
