"""The pipeline's arguments, checked and turned into tensors. Each raises a ValueError that names the remedy."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from hsivi_diffusers.sampling.pixels import plain_image, to_pixels

__all__ = ["batch_shape", "read_condition", "read_labels"]


def read_condition(
    condition: Image.Image | Sequence[Image.Image] | Tensor | None, shape: tuple[int, ...]
) -> Tensor | None:
    """As (N, C, H, W), for a network whose condition has `shape`."""
    if (condition is None) != (shape[0] == 0):
        needed = f"takes a condition of shape {shape}: pass condition"
        raise ValueError(f"This sampler {needed if shape[0] else 'takes no condition: leave that out'}.")
    if condition is None:
        return None
    if not isinstance(condition, Tensor):
        images: list[Any] = list(condition) if isinstance(condition, list | tuple) else [condition]
        if not images or not all(isinstance(image, Image.Image) for image in images):
            raise ValueError("condition must be a PIL image, a list of them, or a tensor.")
        condition = torch.stack([to_pixels(plain_image(image), shape) for image in images]) / 127.5 - 1
    if condition.dtype == torch.uint8 and condition.max() > 1:
        warnings.warn("A condition tensor is used as it is. If it is a picture, pass x / 127.5 - 1.", stacklevel=4)
    if condition.shape[-3:] != shape or condition.ndim > 4:
        raise ValueError(f"Each condition must have shape {shape}, not {tuple(condition.shape)}: pass a tensor.")
    return condition.reshape(-1, *shape)


def read_labels(class_labels: Tensor | Sequence[int] | int | None, count: int, null: int | None) -> Tensor | None:
    """As (N,), for a network with `count` classes."""
    if class_labels is None:
        if count:
            raise ValueError(f"This sampler is class-conditional: pass class_labels, from 0 to {count - 1}.")
        return None
    if not count:
        raise ValueError("This sampler is not class-conditional: leave class_labels out.")
    labels = torch.as_tensor(class_labels).flatten()
    if labels.is_floating_point() or not ((labels >= 0) & (labels < count)).all():
        raise ValueError(f"class_labels must be whole numbers from 0 to {count - 1}, not {labels.tolist()}.")
    if null in labels.tolist():
        raise ValueError(f"Label {null} is the teacher's null class, which was not distilled: pass another.")
    return labels.long()


def batch_shape(
    shape: tuple[int, ...], batch_size: int | None, generator: object, latents: Tensor | None, **given: Tensor | None
) -> tuple[int, ...]:
    """(N, *shape), with the N that all arguments agree on. One row of what is `given` serves every image."""
    if latents is not None and latents.shape[1:] != shape:
        raise ValueError(f"latents must have shape (N, {', '.join(map(str, shape))}), not {tuple(latents.shape)}.")
    counts = {
        "batch_size": batch_size,
        "latents": None if latents is None else len(latents),
        "generator": len(generator) if isinstance(generator, list) else None,
        **{name: len(rows) for name, rows in given.items() if rows is not None and len(rows) != 1},
    }
    asked = {name: count for name, count in counts.items() if count is not None}
    if len(set(asked.values())) > 1 or min(asked.values(), default=1) < 1:
        raise ValueError(f"These must ask for the same number of images, one or more: {asked}.")
    return max(asked.values(), default=1), *shape
