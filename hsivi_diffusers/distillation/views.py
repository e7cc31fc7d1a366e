"""The views on which a layer's moments are matched to the reference's: samples (N, C, ...) -> rows (N, D)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.blocks import pooled, sides_for
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.layers import per_sample
from hsivi_diffusers.distillation.student import Generators, Student, normal
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["View", "make_views"]

LEVEL = 100  # The cleanest standard timestep at which the teacher is shown a sample.


class View(NamedTuple):
    """`rows` takes samples, the layer at whose end each lies, and noise. Only the `layers` are matched on it."""

    rows: Callable[[Tensor, Tensor, Generators], Tensor]
    layers: Sequence[int]


def _pooled(maps: Tensor, blocks: int) -> Tensor:
    return pooled(maps, sides_for(blocks, maps.shape[1:])).flatten(1)


class _TeacherView:
    """Each channel's mean and spread in each of the teacher's inner features, and the last one's layout.

    Every sample gets the same label and condition, so a user's images need neither.
    """

    def __init__(self, teacher: Denoiser, student: Student, shift: Shift) -> None:
        self.teacher, self.given = teacher, teacher.blank(1)[1]
        self.timesteps = student.levels[student.ends].clamp(min=int(shift.timesteps(teacher.abar)[LEVEL]))
        self.kept = (teacher.abar[self.timesteps] / student.abar[student.ends]).clamp(max=1)

    def __call__(self, x: Tensor, index: Tensor, generator: Generators) -> Tensor:
        kept = per_sample(self.kept[index], x)
        given = {name: row.expand(len(x), *row.shape[1:]) for name, row in self.given.items()}
        noised = kept.sqrt() * x + (1 - kept).sqrt() * normal(x, generator)
        features, parts = self.teacher.features(noised, self.timesteps[index], given), list[Tensor]()
        for maps in (each.reshape(*each.shape[:2], -1) for each in features):
            mean = maps.mean(2, keepdim=True)
            parts += [mean.flatten(1), ((maps - mean).square().mean(2) + 1e-8).sqrt()]
        return torch.cat([*parts, _pooled(features[-1], 4)], 1)


def make_views(
    teacher: Denoiser, student: Student, shift: Shift, pretrained: Callable[[Tensor], Tensor] | None = None
) -> dict[str, View]:
    """By their names in a recipe. A `pretrained` network knows only clean pictures, so sees the layers that end so."""
    ends, every = student.ends.tolist(), range(student.num_layers)
    views = {"coarse": View(lambda x, *_: _pooled(x, 64), every)}
    if teacher.blocks:
        views["teacher"] = View(_TeacherView(teacher, student, shift), every)
    if pretrained is not None:
        views["pretrained"] = View(lambda x, *_: pretrained(x), [layer for layer in every if ends[layer] == 0])
    return views
