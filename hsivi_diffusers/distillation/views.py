"""The views on which a layer's moments are held to the reference's: samples (N, C, H, W) -> rows (N, D)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.layers import per_sample
from hsivi_diffusers.distillation.student import Generators, Student, normal
from hsivi_diffusers.teacher.activations import activations
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["View", "make_views"]

LEVEL = 100  # The cleanest standard timestep at which the teacher is shown a sample.


class View(NamedTuple):
    """`rows` takes samples, the layer at whose end each lies, and noise. Only the `layers` are matched on it."""

    rows: Callable[[Tensor, Tensor, Generators], Tensor]
    layers: Sequence[int]


def _pooled(maps: Tensor, side: int) -> Tensor:
    """On at most `side` blocks each way. Adaptive pooling would not do: MPS has it only for whole factors."""
    return F.avg_pool2d(maps, [math.ceil(size / side) for size in maps.shape[2:]], ceil_mode=True).flatten(1)


class _TeacherView:
    """Each channel's mean and spread after every block on the teacher's way down, and the last block's layout.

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
        blocks, parts = activations(self.teacher, noised, self.timesteps[index], given), list[Tensor]()
        for maps in blocks:
            mean = maps.mean((2, 3), keepdim=True)
            parts += [mean.flatten(1), ((maps - mean).square().mean((2, 3)) + 1e-8).sqrt()]
        return torch.cat([*parts, _pooled(blocks[-1], 2)], 1)


def make_views(
    teacher: Denoiser, student: Student, shift: Shift, pretrained: Callable[[Tensor], Tensor] | None = None
) -> dict[str, View]:
    """By their names in a recipe. A `pretrained` network knows only clean pictures, so sees the layers that end so."""
    ends, every = student.ends.tolist(), range(student.num_layers)
    views = {
        "coarse": View(lambda x, *_: _pooled(x, 8), every),
        "teacher": View(_TeacherView(teacher, student, shift), every),
    }
    if pretrained is not None:
        views["pretrained"] = View(lambda x, *_: pretrained(x), [layer for layer in every if ends[layer] == 0])
    return views
