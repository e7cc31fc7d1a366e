"""One array on disk, as `.npy` or `.safetensors`, read a row at a time."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError, first_line

__all__ = ["ArrayFile", "is_array"]


def is_array(source: str | os.PathLike[str]) -> bool:
    return Path(source).suffix.lower() in (".npy", ".safetensors")


def _open(path: Path) -> tuple[Any, tuple[int, ...]]:
    if path.suffix.lower() == ".npy":
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array, array.shape
    file = safe_open(path, "pt")
    if len(names := file.keys()) != 1:
        raise ValueError(f"it holds {len(names)} tensors")
    return file.get_slice(names[0]), tuple(file.get_slice(names[0]).get_shape())


class ArrayFile:
    """Its rows must have `shape`. `flag` is the option that gave it, for errors to name."""

    def __init__(self, source: str | os.PathLike[str], shape: tuple[int, ...], flag: str) -> None:
        self.path, self.shape = Path(source).expanduser(), shape
        try:
            self._array, found = _open(self.path)
        except (OSError, EOFError, ValueError, SafetensorError) as error:
            raise HSIVIError(f"Cannot read {self.path} ({first_line(error)}). Set {flag} to one array.") from error
        if not (found[1:] == shape or (1, *found[1:]) == shape) or not found[0]:
            wanted = ", ".join(map(str, shape))
            raise HSIVIError(f"{self.path} has shape {found}. Set {flag} to an array of shape (N, {wanted}).")
        self._count = found[0]

    def __len__(self) -> int:
        return self._count

    def values(self, index: int) -> Tensor:
        """In float32, whatever they are."""
        row = self._array[index]
        row = row.float() if isinstance(row, Tensor) else torch.from_numpy(np.array(row, np.float32))
        return row.reshape(self.shape)

    def tensor(self, index: int) -> Tensor:
        if not (row := self.values(index)).isfinite().all():
            raise HSIVIError(f"Row {index} of {self.path} is not finite. Mend or remove it.")
        return row
