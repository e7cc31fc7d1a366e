"""A checkpoint: `state.json`, one safetensors file for each part of the run, and the best sampler so far."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from safetensors.torch import save_file

from hsivi_diffusers.batches import read_tensors
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.method.trainer import State
from hsivi_diffusers.pipeline_hsivi import untied
from hsivi_diffusers.storage import ownership
from hsivi_diffusers.storage.files import Record, atomic, read_record, write_record
from hsivi_diffusers.storage.layout import BEST, STATE
from hsivi_diffusers.storage.migrations import upgrade_checkpoint
from hsivi_diffusers.storage.samplers import check_weights, find_weights, scheduler_config


class Checkpoint(NamedTuple):
    """`scheduler` is the config of its best sampler, whose prior is the student's."""

    record: Record
    parts: State
    scheduler: Record

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        record = read_record(folder / STATE)
        find_weights(folder / BEST / "unet", None)
        checkpoint = cls(record, load_parts(record["parts"], folder), scheduler_config(folder / BEST))
        upgrade_checkpoint(*checkpoint)
        return checkpoint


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
    return {name: read_tensors(file) for name, file in files.items()}


def write_checkpoint(path: Path, record: Record, parts: State, best: Path) -> None:
    """`best` is the folder of a saved sampler, whose network and scheduler are copied."""
    if path.exists() and not ownership.is_checkpoint(path) and (path.is_file() or any(path.iterdir())):
        raise HSIVIError(f"{path} exists and is no checkpoint, so it is not replaced. Move it, or name a new folder.")
    path = path.resolve()  # A link to a checkpoint stays one.
    with atomic(path) as draft:
        for file in ownership.pipeline_files(best):
            if file.parent.name in ("unet", "scheduler") and file.parent != best:
                _copy(file, draft / BEST / file.relative_to(best))
        write_record(draft / STATE, record | {"parts": save_parts(parts, draft)})
        for file in ownership.other_files(path, ownership.checkpoint_files(path)):
            if (target := draft / file.relative_to(path)).exists():
                raise HSIVIError(f"{file} is not a checkpoint's file, so it is not replaced. Move it.")
            _copy(file, target, follow_symlinks=False)


def _copy(file: Path, target: Path, follow_symlinks: bool = True) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, target, follow_symlinks=follow_symlinks)
