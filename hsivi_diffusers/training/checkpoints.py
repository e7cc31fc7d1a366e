"""A checkpoint: `state.json`, one safetensors file for each part of the run, and the best sampler so far."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from safetensors.torch import load_file, save_file

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.method.trainer import State
from hsivi_diffusers.pipeline_hsivi import untied
from hsivi_diffusers.storage.files import Record, atomic, read_record, write_record
from hsivi_diffusers.storage.migrations import upgrade_tensors
from hsivi_diffusers.storage.samplers import check_weights, find_weights, scheduler_config
from hsivi_diffusers.training.folder import STATE

BEST = "best"


class Checkpoint(NamedTuple):
    """`scheduler` is the config of its best sampler, whose layers are the student's."""

    record: Record
    parts: State
    scheduler: Record

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        record = read_record(folder / STATE)
        find_weights(folder / BEST / "unet", None)
        parts = upgrade_tensors(load_parts(record["parts"], folder), record)
        return cls(record, parts, scheduler_config(folder / BEST))


def save_parts(parts: State, folder: Path) -> list[str]:
    """Returns their names."""
    for name, tensors in parts.items():
        save_file(untied(tensors), folder / f"{name}.safetensors")
    return list(parts)


def load_parts(names: Sequence[str], folder: Path) -> State:
    files = {name: folder / f"{name}.safetensors" for name in names}
    for file in files.values():
        if not file.is_file():
            raise HSIVIError(f"{file} is missing. Set --resume_from_checkpoint to an earlier checkpoint.")
        check_weights(file)
    return {name: load_file(file) for name, file in files.items()}


def write_checkpoint(path: Path, record: Record, parts: State, best: Path) -> None:
    """`best` is the folder of a saved sampler, whose network and scheduler are copied."""
    with atomic(path) as draft:
        for component in ("unet", "scheduler"):
            shutil.copytree(best / component, draft / BEST / component)
        write_record(draft / STATE, record | {"parts": save_parts(parts, draft)})
