"""Where a stored teacher's parts are: in subfolders or flat, on disk or on the Hub. Needs no torch, so fails fast."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.demo import DEMO_TEACHER
from hsivi_diffusers.storage.download import local_folder
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.storage.licenses import read_license
from hsivi_diffusers.storage.weights import WEIGHTS_STEM, find_weights
from hsivi_diffusers.teacher.origin import Origin, license_files
from hsivi_diffusers.teacher.support import BARE_WEIGHTS, check_decoder, check_network, left_behind, schedule_options

__all__ = ["DEMO_TEACHER", "TeacherFiles", "locate"]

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
    unet = _holder(folder, "config.json", *["unet_ema"] * (scheduler is None), "unet", "", "transformer", "unet_ema")
    if unet is None:
        raise HSIVIError(f"{name} has no config.json or unet/config.json. Set --teacher to a saved Diffusers model.")
    config = read_json(folder / unet / "config.json")
    check_network(config.get("_class_name", "model that is not from Diffusers"))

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
    return TeacherFiles(
        origin,
        folder,
        schedule,
        unet_weights,
        decoder_weights,
        notes,
        license_files(folder, origin.repo_id),
        index.get("id2label"),
    )
