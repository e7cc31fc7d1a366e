"""The pictures of a run: a grid for each validation, and the verdict's samples beside their rivals'."""

from collections.abc import Mapping
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from hsivi_diffusers.run.validator import Row
from hsivi_diffusers.sampling.pictures import are_pictures, bulk, grid, labelled_rows
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, merge_into
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Previews"]


def _stretched(x: Tensor, like: Tensor, bounds: tuple[float, float] = (-1, 1)) -> Tensor | None:
    """If `like` holds no pictures, the first channel or three of x, with `like`'s range stretched to [0, 1]."""
    if are_pictures(like, bounds):
        return None
    low, high = bulk(like)
    return ((x[:, : 3 if x.shape[1] >= 3 else 1] - low) / (high - low)).clamp(0, 1)


class Previews:
    """`reference` holds a few of the teacher's own samples, which tell whether its data are pictures at all."""

    def __init__(self, folder: Path, teacher: Teacher, reference: Tensor) -> None:
        self.folder, self.teacher, self.reference = folder, teacher, reference

    def _images(self, x: Tensor) -> Tensor:
        bounds = self.teacher.denoiser.schedule.image_range
        stretched = _stretched(x, self.reference, bounds) if self.teacher.decoder is None else None
        return self.teacher.images(x).cpu() if stretched is None else stretched

    def _grid(self, x: Tensor) -> Image.Image:
        return grid(self._images(x), min(8, len(x)))

    def log(self, row: Row, updates: int) -> Image.Image:
        picture = self._grid(row.preview)
        with atomic(self.folder / layout.LOGS / f"samples-{updates:06}.png") as draft:
            picture.save(draft, "PNG")
        return picture

    def conclude(self, rows: Mapping[str, Row], captions: Mapping[str, str]) -> None:
        strips = {caption: self._images(rows[role].preview) for role, caption in captions.items()}
        given = self.teacher.denoiser.conditioning.numbered(range(len(self.reference)), torch.device("cpu"))
        if (conditions := given.get("condition")) is not None:
            stretched, size = _stretched(conditions, conditions), next(iter(strips.values())).shape[2:]
            shown = (conditions[:, :3] / 2 + 0.5).clamp(0, 1) if stretched is None else stretched
            strips = {"Conditions, none of them used in training": F.interpolate(shown, size)} | strips
        with merge_into(self.folder) as draft:
            self._grid(rows["student"].preview).save(draft / layout.SAMPLES)
            labelled_rows(strips).save(draft / layout.COMPARISON)
