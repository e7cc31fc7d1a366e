"""The views on which a layer's moments are matched to the reference's: samples (N, C, ...) -> rows (N, D)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.blocks import pooled, sides_for
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.layers import per_sample
from hsivi_diffusers.core.moments import MomentTarget, fit_targets, fit_whitened_targets
from hsivi_diffusers.distillation.student import Generators, Student, normal
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["View", "fit_grain", "grain", "has_grain", "make_views"]

LEVEL = 100  # The cleanest standard timestep at which the teacher is shown a sample.
FLAT = 0.005  # Of the way from black to white: about one level of eight bits, below which grain is not seen.


class View(NamedTuple):
    """`rows` takes samples, the layer at whose end each lies, and noise. Only the `layers` are matched on it."""

    rows: Callable[[Tensor, Tensor, Generators], Tensor]
    layers: Sequence[int]
    fit: Callable[[Sequence[Tensor], int], MomentTarget] = fit_targets


def _pooled(maps: Tensor, blocks: int) -> Tensor:
    return pooled(maps, sides_for(blocks, maps.shape[1:])).flatten(1)


def _channel_moments(features: Sequence[Tensor]) -> Tensor:
    """Each channel's mean and spread."""
    parts = []
    for maps in (each.reshape(*each.shape[:2], -1) for each in features):
        mean = maps.mean(2, keepdim=True)
        parts += [mean.flatten(1), ((maps - mean).square().mean(2) + 1e-8).sqrt()]
    return torch.cat(parts, 1)


def has_grain(shape: Sequence[int]) -> bool:
    return len(shape) == 3 and shape[0] == 3 and min(shape[1:]) >= 8


def grain(pictures: Tensor) -> Tensor:
    """The mean log power of the detail in brightness and in colour, in three directions at the two finest scales.

    A long step lets some of its noise through. The critic sees that only at the lowest levels, where few draws fall,
    but the logarithm shows it in any flat part of a picture.
    """
    brightness, parts = pictures.mean(1, keepdim=True), []
    fine = torch.cat([brightness, pictures - brightness], 1)
    for x in (fine, F.avg_pool2d(fine, 2)):
        for detail in (x.diff(2, 2), x.diff(2, 3), x.diff(1, 2).diff(1, 3)):
            parts.append((F.avg_pool2d(detail.square(), 2, 1) + FLAT**2).log().mean((2, 3)))
    return torch.cat(parts, 1)


def fit_grain(references: Sequence[Tensor], rank: int) -> MomentTarget:
    """The last half of its 24 directions hardly vary, and matching them only slows the others."""
    return fit_targets(references, min(rank, 12))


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
        features = self.teacher.features(noised, self.timesteps[index], given)
        return torch.cat([_channel_moments(features), _pooled(features[-1], 4)], 1)


def make_views(
    teacher: Denoiser, student: Student, shift: Shift, pretrained: Callable[[Tensor], list[Tensor]] | None = None
) -> dict[str, View]:
    """By their names in a recipe. Those that know only clean pictures see the layers that end so."""
    (black, white), every = teacher.schedule.image_range, range(student.num_layers)
    clean = [layer for layer, end in enumerate(student.ends.tolist()) if end == 0]
    views = {"coarse": View(lambda x, *_: _pooled(x, 64), every)}
    if teacher.blocks:
        views["teacher"] = View(_TeacherView(teacher, student, shift), every)
    if has_grain(teacher.shape):
        views["grain"] = View(lambda x, *_: grain(x / (white - black)), clean, fit_grain)
    if pretrained is not None:
        views["pretrained"] = View(lambda x, *_: pretrained(x)[-1].mean((2, 3)), clean)
        views["textures"] = View(lambda x, *_: _channel_moments(pretrained(x)), clean, fit_whitened_targets)
    return views
