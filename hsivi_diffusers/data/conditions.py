"""The conditions of a teacher that takes one as extra input channels: images, or one array."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from hsivi_diffusers.data.images import load_images
from hsivi_diffusers.errors import HSIVIError, first_line

__all__ = ["Conditions", "load_conditions"]


@dataclass(frozen=True)
class Conditions:
    """Each is read from disk when it is wanted. `fingerprint` changes when they do."""

    count: int
    one: Callable[[int], Tensor]
    name: str
    fingerprint: str

    def __len__(self) -> int:
        return self.count

    def read(self, indices: Sequence[int]) -> Tensor:
        """(N, C, H, W) in float32."""
        return torch.stack([self.one(index) for index in indices])


def load_conditions(source: str | os.PathLike[str], shape: tuple[int, ...]) -> Conditions:
    """Images are fitted to (C, H, W) and scaled to [-1, 1]. An array must have that shape, and is used as it is."""
    path = Path(source).expanduser()
    if path.suffix.lower() in (".npy", ".safetensors"):
        return _from_array(path, shape)
    if shape[0] not in (1, 3):
        raise HSIVIError(
            f"The condition has {shape[0]} channels, so it is no gray or RGB image. Set --conditions to a .npy or "
            f".safetensors array of shape (N, {', '.join(map(str, shape))})."
        )
    images = load_images(source, flag="--conditions")
    return Conditions(len(images), lambda i: images.tensor(i, shape) / 127.5 - 1, images.name, images.fingerprint)


def _open_array(path: Path) -> tuple[Any, tuple[int, ...]]:
    if path.suffix.lower() == ".npy":
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array, array.shape
    file = safe_open(path, "pt")
    if len(names := file.keys()) != 1:
        raise ValueError(f"it holds {len(names)} tensors")
    return file.get_slice(names[0]), tuple(file.get_slice(names[0]).get_shape())


def _from_array(path: Path, shape: tuple[int, ...]) -> Conditions:
    try:
        array, found = _open_array(path)
    except (OSError, EOFError, ValueError, SafetensorError) as error:
        raise HSIVIError(f"Cannot read {path} ({first_line(error)}). Set --conditions to one array.") from error
    if not (found[1:] == shape or (1, *found[1:]) == shape) or not found[0]:
        raise HSIVIError(
            f"{path} has shape {found}. Set --conditions to an array of shape (N, {', '.join(map(str, shape))})."
        )

    def one(index: int) -> Tensor:
        row = array[index]
        row = (row.float() if isinstance(row, Tensor) else torch.from_numpy(np.array(row, np.float32))).reshape(shape)
        if not row.isfinite().all():
            raise HSIVIError(f"Condition {index} of {path} is not finite. Mend or remove it.")
        return row

    return Conditions(found[0], one, path.name, f"{path.name} {path.stat().st_size} {path.stat().st_mtime_ns}")
