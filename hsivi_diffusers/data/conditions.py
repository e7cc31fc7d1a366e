"""The conditions of a teacher that takes one as extra input channels: images, or one array."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hsivi_diffusers.data.arrays import ArrayFile, is_array
from hsivi_diffusers.data.images import load_images
from hsivi_diffusers.errors import HSIVIError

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
    if is_array(source):
        array = ArrayFile(source, shape, "--conditions")
        name, stat = array.path.name, array.path.stat()
        return Conditions(len(array), array.tensor, name, f"{name} {stat.st_size} {stat.st_mtime_ns}")
    if shape[0] not in (1, 3):
        raise HSIVIError(
            f"The condition has {shape[0]} channels, so it is no gray or RGB image. Set --conditions to a .npy or "
            f".safetensors array of shape (N, {', '.join(map(str, shape))})."
        )
    images = load_images(source, flag="--conditions")
    return Conditions(len(images), lambda i: images.tensor(i, shape) / 127.5 - 1, images.name, images.fingerprint)
