"""The pipeline's arguments, checked and turned into tensors. Each raises a ValueError that names the remedy."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from hsivi_diffusers.sampling.network import Classes, Signature
from hsivi_diffusers.sampling.pixels import Preparation, to_pixels

__all__ = ["batch_shape", "read_given", "read_labels"]


def read_given(
    signature: Signature, class_labels: Any, condition: Any, null_class: int | None, preparation: Preparation
) -> dict[str, Tensor]:
    """One row or N of everything that the network takes. `condition` maps names to rows, or is the only one's rows."""
    classes, specs = signature.classes, signature.conditions
    if isinstance(condition, Mapping):
        named = dict(condition)
    elif condition is None or len(specs) == 1:
        named = dict.fromkeys(specs, condition)
    else:
        takes = f"takes {', '.join(specs)}: pass condition as a dict" if specs else "takes no condition: leave that out"
        raise ValueError(f"This sampler {takes}.")
    if classes is None and class_labels is not None:
        raise ValueError("This sampler is not class-conditional: leave class_labels out.")
    given = {classes.name: read_labels(named.pop(classes.name, class_labels), classes, null_class)} if classes else {}
    if unknown := named.keys() - specs.keys():
        raise ValueError(f"This sampler takes no condition {min(unknown)!r}, only: {', '.join(signature.names)}.")
    return given | {name: _read_rows(name, named.get(name), spec, preparation) for name, spec in specs.items()}


def _read_rows(name: str, rows: Any, spec: Mapping[str, Any], preparation: Preparation) -> Tensor:
    shape, listed = tuple(spec["shape"]), list(rows) if isinstance(rows, list | tuple) else [rows]
    if rows is None:
        raise ValueError(f"This sampler takes a condition of shape {shape}: pass condition={{{name!r}: ...}}.")
    if listed and len(shape) == 3 and all(isinstance(image, Image.Image) for image in listed):
        (black, white), pixels = preparation.condition_range, [to_pixels(each, shape, preparation) for each in listed]
        return black + torch.stack(pixels) / (255 / (white - black))
    try:
        is_listed = isinstance(rows, list | tuple) and isinstance(listed[0], Tensor)
        rows = rows if isinstance(rows, Tensor) else torch.stack(listed) if is_listed else torch.tensor(np.array(rows))
    except (TypeError, ValueError, IndexError, RuntimeError):
        raise ValueError(f"{name} must be a PIL image, a list of them, or a tensor.") from None
    if rows.dtype == torch.uint8 and len(shape) == 3 and spec["dtype"] == "float32" and rows.max() > 1:
        warnings.warn("A condition tensor is used as it is. If it is a picture, pass x / 127.5 - 1.", stacklevel=5)
    rows = rows[None] if rows.ndim == len(shape) else rows
    if rows.ndim != len(shape) + 1 or any(size not in (-1, own) for size, own in zip(shape, rows.shape[1:])):  # noqa: B905
        raise ValueError(f"Each {name} must have shape {shape}, not {tuple(rows.shape[1:])}: pass a tensor.")
    if rows.is_floating_point() and spec["dtype"] != "float32":
        raise ValueError(f"{name} must hold {spec['dtype']}, not {rows.dtype}: convert it.")
    return rows.to(getattr(torch, spec["dtype"]))


def read_labels(class_labels: Any, classes: Classes, null: int | None) -> Tensor:
    known = f"from {min(classes.labels)} to {max(classes.labels)}"
    known += f", or names such as {classes.names[0]!r}" if classes.names else ""
    if class_labels is None:
        raise ValueError(f"This sampler is class-conditional: pass class_labels, {known}.")
    asked = class_labels if isinstance(class_labels, list | tuple) else [class_labels]
    labels = [label for each in asked for label in _labels_of(each, classes)]
    if null is not None and null in labels:
        raise ValueError(f"Label {null} is the teacher's null class, which was not distilled: pass another.")
    if wrong := [label for label in labels if not isinstance(label, int) or label not in classes.labels]:
        raise ValueError(f"class_labels must be whole numbers {known}, not {wrong[0]!r}.")
    return torch.tensor(labels, dtype=torch.long)


def _labels_of(asked: Any, classes: Classes) -> Sequence[Any]:
    if not isinstance(asked, str):
        values = np.ravel(asked.tolist() if isinstance(asked, Tensor) else asked).tolist()
        return [_labels_of(each, classes)[0] if isinstance(each, str) else each for each in values]
    if asked in classes.names:
        return [classes.labels[list(classes.names).index(asked)]]
    return [int(asked) if asked.isdecimal() else asked]


def batch_shape(
    shape: tuple[int, ...], batch_size: int | None, generator: object, latents: Tensor | None, given: Mapping[str, Any]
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
