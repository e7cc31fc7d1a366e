"""A checkpoint: `state.json`, one safetensors file for each part of the run, and the best sampler so far."""

import shutil
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import Tensor

from hsivi_diffusers.distillation.output import STATE
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.files import atomic, merge_into, read_record, write_record
from hsivi_diffusers.weights import check_weights

__all__ = ["read_checkpoint", "restore_best", "write_checkpoint"]

Tensors = dict[str, dict[str, Tensor]]
BEST = "best"


def write_checkpoint(path: Path, record: dict[str, Any], tensors: Tensors) -> None:
    """The best sampler is copied from the folder above, where it is shipped."""
    with atomic(path) as draft:
        for component in ("unet", "scheduler"):
            shutil.copytree(path.parent / component, draft / BEST / component)
        for name, part in tensors.items():
            save_file({key: value.contiguous() for key, value in part.items()}, draft / f"{name}.safetensors")
        write_record(draft / STATE, record | {"parts": list(tensors)})


def read_checkpoint(path: Path) -> Tensors:
    files = {name: path / f"{name}.safetensors" for name in read_record(path / STATE)["parts"]}
    for file in (*files.values(), path / BEST / "unet" / "diffusion_pytorch_model.safetensors"):
        if not file.is_file():
            raise HSIVIError(f"{file} is missing. Set --resume_from_checkpoint to an earlier checkpoint.")
        check_weights(file)
    return {name: load_file(file) for name, file in files.items()}


def restore_best(path: Path, folder: Path) -> None:
    with merge_into(folder) as draft:
        shutil.copytree(path / BEST, draft, dirs_exist_ok=True)
