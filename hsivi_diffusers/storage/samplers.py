"""Find a stored sampler and check its files. Needs no torch, so fails fast."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import local_folder
from hsivi_diffusers.storage.files import check_format, optional_record, read_json
from hsivi_diffusers.storage.licenses import linked_files
from hsivi_diffusers.storage.upgrade import upgrade_status
from hsivi_diffusers.storage.weights import WEIGHTS_STEM, check_weights

__all__ = [
    "chosen_steps",
    "locate_sampler",
    "read_index",
    "sampler_status",
    "scheduler_config",
    "step_counts",
    "steps_text",
]


def read_index(folder: Path) -> dict[str, Any]:
    """`model_index.json`, cut down to the classes that a sampler may have: it cannot name a module to import."""
    path = folder / "model_index.json"
    if not path.is_file():
        raise HSIVIError(f"{folder} has no model_index.json. Give the folder that `hsivi distill` wrote.")
    index = read_json(path)
    if "HSIVIPipeline" not in index.get("_class_name", ""):
        raise HSIVIError(
            f"{folder} holds a {index.get('_class_name')}, not an HSIVI sampler. Make one from it with "
            "`hsivi distill --teacher`."
        )
    decoder = next(
        (["diffusers", name] for name in layout.DECODERS if index.get("vqvae") == ["diffusers", name]), [None, None]
    )
    network = next((name for name in layout.NETWORKS if index.get("unet") == ["diffusers", name]), "UNet2DModel")
    unet = [None, None] if index.get("unet") == [None, None] else ["diffusers", network]
    return {"unet": unet, "vqvae": decoder}


def scheduler_config(folder: Path) -> dict[str, Any]:
    path = folder / "scheduler" / "scheduler_config.json"
    config = read_json(path)
    check_format(config, path)
    return config


def sampler_status(folder: Path) -> dict[str, Any]:
    """The "outcome" of its run, and why it is "private", if it is. Both are kept in the scheduler's config."""
    run: dict[str, Any] = {}
    with contextlib.suppress(HSIVIError):  # A damaged record counts as none.
        run = optional_record(folder / layout.RUN)
    return upgrade_status(scheduler_config(folder), run)


def locate_sampler(source: str | os.PathLike[str], variant: str | None = None, **hub_options: Any) -> Path:
    """The sampler's local folder. From the Hub, everything comes but its code."""
    stems = [WEIGHTS_STEM, f"{WEIGHTS_STEM}.{variant}"] if variant else [WEIGHTS_STEM]
    weights = [f"{stem}{shard}.safetensors" for stem in stems for shard in ("", "-*")]
    parts = [f"{part}/{name}" for part in ("unet", "vqvae", "scheduler") for name in ("*.json", *weights)]
    folder = local_folder(source, ["model_index.json", *parts, *layout.CARD_FILES], **hub_options)
    if linked := linked_files(folder):
        local_folder(source, linked, **hub_options)
    read_index(folder)
    scheduler_config(folder)
    for file in folder.glob(f"*/{WEIGHTS_STEM}*.safetensors"):
        check_weights(file)
    return folder


def step_counts(config: Mapping[str, Any]) -> range:
    """The numbers of steps that a scheduler with this config takes."""
    most = len(config["levels"]) - 1
    return range(config.get("min_steps") or most, most + 1)


def chosen_steps(config: Mapping[str, Any], asked: Sequence[int]) -> list[int]:
    """The numbers of steps that are `asked` of a stored sampler, rising, or else all that it takes."""
    counts = list(step_counts(config))
    if refused := [steps for steps in asked if steps not in counts]:
        raise HSIVIError(
            f"This sampler cannot take {refused[0]!r} steps. Set --num_inference_steps to one of {counts}, or distil "
            "another with --num_steps and --min_steps."
        )
    return [steps for steps in counts if steps in asked] or counts


def steps_text(counts: range) -> str:
    """Such as "1 step" or "1 to 4 steps"."""
    return f"{f'{counts[0]} to ' * (len(counts) > 1)}{counts[-1]} step{'s' * (counts[-1] > 1)}"
