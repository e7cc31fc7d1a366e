"""Where a stored teacher's parts are, and whether its configs allow distilling. Needs no torch, so fails fast."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.commands import DEMO_TEACHER
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import linked_files, local_folder, read_license
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.storage.layout import DECODERS, NETWORKS
from hsivi_diffusers.storage.samplers import WEIGHTS_STEM, find_weights

BARE_WEIGHTS = """Weights alone do not say which network or noise schedule they belong to. Build both in Python:
    unet = UNet2DModel(...)  # Or your own class, with the arguments that it was trained with.
    unet.load_state_dict(state_dict)
    hsivi_diffusers.distill((unet, DDPMScheduler(...)))"""


def network_name(config: Mapping[str, Any]) -> str:
    """The class that loads a network of this config."""
    class_name = config.get("_class_name", "model that is not from Diffusers")
    if class_name == "Transformer2DModel" and config.get("norm_type") == "ada_norm_zero":  # As DiT was published.
        return "DiTTransformer2DModel"
    if class_name not in NETWORKS:
        raise HSIVIError(
            f"The teacher's network is a {class_name}, and only these load from their files: {', '.join(NETWORKS)}. "
            "Build any other in Python, and pass (network, scheduler) and sample_shape to hsivi_diffusers.distill."
        )
    return class_name


def check_decoder(class_name: str) -> None:
    if class_name not in DECODERS:
        raise HSIVIError(f"The teacher's decoder is a {class_name}. Use a teacher with one of: {', '.join(DECODERS)}.")


def left_behind(components: Iterable[str]) -> list[str]:
    """A note for each of a pipeline's components that a sampler has no place for."""
    others = sorted(set(components) - {"unet", "transformer", "scheduler", "vqvae", "vae"})
    return [f"The teacher's `{name}` is left behind: apply it yourself, outside the sampler." for name in others]


def schedule_kind(class_name: str, config: Mapping[str, Any]) -> str:
    if config.get("invert_sigmas"):
        raise HSIVIError(f"The teacher's {class_name} has invert_sigmas. Use a teacher whose time runs toward noise.")
    if any(kind in class_name for kind in ("LCM", "TCD", "SCM", "CMStochastic", "Consistency")):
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
        f"The teacher's {class_name} has a noise schedule that cannot be read. Describe that schedule with "
        "DDPMScheduler(trained_betas=...), FlowMatchEulerDiscreteScheduler, EDMEulerScheduler or ScoreSdeVeScheduler. "
        "If the network takes times from 0 to 1, as with IPNDMScheduler, convert them in a wrapper: see "
        "docs/teachers.md#another-convention."
    )


def schedule_options(class_name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """A scheduler's config, however old, in today's keys, and its "kind"."""
    options = {key: value for key, value in config.items() if value is not None}
    options["kind"] = schedule_kind(class_name, config)
    if isinstance(config.get("timesteps"), int):
        options.setdefault("num_train_timesteps", config["timesteps"])
    options.setdefault("prediction_type", "epsilon" if config.get("predict_epsilon", True) else "sample")
    options.setdefault("clip_sample", class_name in ("DDPMScheduler", "DDIMScheduler"))
    if options.get("thresholding"):
        if options.get("sample_max_value", 1) != 1:
            raise HSIVIError(
                f"The teacher's {class_name} has dynamic thresholding, which rescales each estimate, and a sampler "
                "cannot. Set thresholding to false to distil without it, or sample_max_value to 1 to clip at ±1."
            )
        options |= {"clip_sample": True, "clip_sample_range": 1.0}  # Thresholding that may not exceed 1 is clipping.
    known = {"betas": ("epsilon", "v_prediction", "sample"), "edm": ("epsilon", "v_prediction")}
    if options["prediction_type"] not in (allowed := known.get(options["kind"], ("epsilon", "flow_prediction"))):
        raise HSIVIError(
            f"The teacher's prediction_type is {options['prediction_type']!r}. With a {class_name}, use a teacher "
            f"that predicts one of: {', '.join(allowed)}."
        )
    return options


@dataclass(frozen=True)
class Origin:
    """`source`, `revision` and `variant` load it again."""

    name: str = "a model in memory"
    source: str | None = None
    repo_id: str | None = None
    revision: str | None = None
    variant: str | None = None
    license: dict[str, Any] | None = None


def license_files(folder: Path, repo_id: str | None) -> dict[str, bytes]:
    """Those that the card in a folder, or in a repo's snapshot, links to."""
    if (names := linked_files(folder)) and repo_id:
        with contextlib.suppress(HSIVIError):
            local_folder(repo_id, names, revision=folder.name)
    return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}


def trace(name_or_path: object) -> tuple[Origin, dict[str, bytes]]:
    """Of a model in memory, by Diffusers' note of where it was loaded from. It may have changed, so has no source."""
    if not name_or_path:
        return Origin(), {}
    path = Path(str(name_or_path)).expanduser()
    cached = re.search(r"models--([^/]+)/snapshots/(\w+)", path.as_posix())
    if path.is_dir() and not cached:
        folder = path.resolve().parent if path.resolve().name in ("unet", "unet_ema") else path.resolve()
        return Origin(folder.name, license=read_license(folder)), license_files(folder, None)
    repo_id, revision = (cached[1].replace("--", "/"), cached[2]) if cached else (str(name_or_path), None)
    try:
        folder = local_folder(repo_id, [layout.CARD], revision=revision)  # Diffusers leaves the card behind.
    except HSIVIError:
        return (Origin(repo_id, repo_id=repo_id) if cached else Origin()), {}
    return Origin(repo_id, repo_id=repo_id, license=read_license(folder)), license_files(folder, repo_id)


DEMO_FOLDER = Path(__file__).parents[1] / "assets" / "fashion_mnist"


@dataclass(frozen=True)
class TeacherFiles:
    origin: Origin
    folder: Path
    schedule: dict[str, Any]
    unet: tuple[Path, str | None]
    decoder: tuple[Path, str | None] | None
    notes: list[str]
    license_files: dict[str, bytes]
    id2label: dict[str, str] | None


def _holder(folder: Path, name: str, *subfolders: str) -> str | None:
    """The first of the subfolders that has a file of this name."""
    return next((subfolder for subfolder in subfolders if (folder / subfolder / name).is_file()), None)


def _schedule_above(folder: Path) -> str | None:
    """The scheduler's folder in the pipeline that holds this checkpoint or network."""
    folder = folder.resolve()
    while re.fullmatch(r"checkpoint-\d+|unet(_ema)?", folder.name):
        folder = folder.parent
        if (folder / "scheduler" / "scheduler_config.json").is_file():
            return str(folder / "scheduler")
    return None


def locate(source: str | os.PathLike[str], revision: str | None = None, variant: str | None = None) -> TeacherFiles:
    """Check the configs, and only then download the one set of weights that is needed."""
    name = os.fspath(source)
    path = DEMO_FOLDER if name == DEMO_TEACHER else Path(source).expanduser()
    if path.is_file() and not path.with_name("config.json").is_file():
        raise HSIVIError(f"{name} is a file, not a saved Diffusers model. {BARE_WEIGHTS}")
    on_hub = not path.is_dir()
    folder = local_folder(name if on_hub else path, ["*.json", "README.md"], revision=revision)

    index = read_json(folder / "model_index.json") if (folder / "model_index.json").is_file() else {}
    if "HSIVIPipeline" in index.get("_class_name", ""):
        raise HSIVIError(f"{name} is a distilled sampler. Give its teacher as --teacher, and this as --init_from.")
    notes = left_behind(key for key, entry in index.items() if isinstance(entry, list) and key[0] != "_" and any(entry))
    # A checkpoint of Diffusers' example trainer has EMA weights, and its schedule is in the pipeline above it.
    scheduler = _holder(folder, "scheduler_config.json", "scheduler", "")
    places = ["unet", "", "transformer", "unet_ema"] if scheduler else ["unet_ema", "unet", "", "transformer"]
    unet = _holder(folder, "config.json", *places)
    if unet is None:
        raise HSIVIError(f"{name} has no config.json or unet/config.json. Set --teacher to a saved Diffusers model.")
    config = read_json(folder / unet / "config.json")
    network_name(config)

    if (folder / "unet_ema").is_dir():
        notes.append(f"Of the networks in {name}, the teacher is `{unet}`.")
    if scheduler is None and not on_hub and (scheduler := _schedule_above(folder)):
        notes.append(f"The teacher's noise schedule is the one in {scheduler}.")
    if scheduler is None:
        raise HSIVIError(
            f"{name} holds a network but no noise schedule. Put the scheduler_config.json that it was trained with "
            "beside it, or give the whole pipeline's folder."
        )
    config = read_json(folder / scheduler / "scheduler_config.json")
    schedule = schedule_options(config.get("_class_name", "DDPMScheduler"), config)

    decoder = _holder(folder, "config.json", "vqvae", "vae")
    if decoder is not None:
        check_decoder(read_json(folder / decoder / "config.json").get("_class_name", "model of no known class"))
    elif any(index.get(key, [None])[0] for key in ("vqvae", "vae")):
        raise HSIVIError(f"{name} is a latent model, but its decoder's folder is missing. Copy the model again.")

    def weights(subfolder: str, variants: tuple[str | None, ...]) -> tuple[Path, str | None]:
        stems = [f"{WEIGHTS_STEM}.{each}" if each else WEIGHTS_STEM for each in variants]
        for stem, kind in ((stem, kind) for stem in stems for kind in ("safetensors", "bin")):
            patterns = [f"{stem}.{kind}", f"{stem}-*.{kind}"]
            if on_hub:
                local_folder(name, [Path(subfolder, each).as_posix() for each in patterns], revision=folder.name)
            if any(any((folder / subfolder).glob(pattern)) for pattern in patterns):
                return find_weights(folder / subfolder, variants[stems.index(stem)])
        return find_weights(folder / subfolder, variant)

    if on_hub:
        origin = Origin(name, name, name, folder.name, variant, read_license(folder))
    elif name == DEMO_TEACHER:
        origin = Origin("the Fashion-MNIST teacher of hsivi-diffusers", name)
    else:
        origin = Origin(folder.resolve().name, str(folder.resolve()), variant=variant, license=read_license(folder))
    unet_weights = weights(unet, (variant,) if variant else (None, "fp16"))
    decoder_weights = None if decoder is None else weights(decoder, (variant, None, "fp16"))
    licences = license_files(folder, origin.repo_id)
    return TeacherFiles(origin, folder, schedule, unet_weights, decoder_weights, notes, licences, index.get("id2label"))
