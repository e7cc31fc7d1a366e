"""Whether a teacher's samples are pictures, and whether they have the bounds that its scheduler states.

A scheduler is weak evidence: Diffusers' clip by default, also for data of any range. A trained network overrules it.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.bridge import nearest_timesteps
from hsivi_diffusers.scheduling_hsivi import per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser

STEPS = 10
MARGIN = 0.125  # Of a range's width, at each end. An imperfect network overshoots its bounds by less.
MOST_OUTSIDE = 0.1  # The share of one channel's values that may lie beyond that margin.
LEAST_SPREAD = 0.01  # Of a picture's values, as a share of the way from black to white.


class ValueRange(NamedTuple):
    """`clip` bounds the size of every value, and `note` tells the user of anything that is not as for pictures."""

    pictures: bool
    clip: float | None
    note: str | None = None


def _is_trained(teacher: Denoiser) -> bool:
    """A trained network finds pure noise, and its Jacobian is nearly symmetric, since a score is a gradient."""
    x, conditions = teacher.blank(2)
    noisy, middle = nearest_timesteps(teacher.abar, torch.tensor([0.001, 0.5])).to(x.device)
    if (teacher(x, noisy.expand(2), conditions, guided=False) - x).square().mean() > 0.5:
        return False
    output = teacher.output(x, middle.expand(2), conditions, guided=False)

    def jacobian_times(direction: Tensor) -> Tensor:
        step = 0.02 / per_sample(direction.flatten(1).square().mean(1).sqrt().clamp(min=1e-12), x)
        return (teacher.output(x + step * direction, middle.expand(2), conditions, guided=False) - output) / step

    direction = teacher.noise(2, torch.Generator().manual_seed(1))
    once = jacobian_times(direction)
    size = once.square().mean()
    return bool(size < 1e-3 or (direction * jacobian_times(once)).mean() > size / 2)


def _unclipped_samples(teacher: Denoiser, x: Tensor, conditions: Conditions) -> Tensor:
    """By DDIM. It starts below the noisiest levels, where a weak network's errors would run away."""
    timesteps = nearest_timesteps(teacher.abar, torch.linspace(-4, 6, STEPS + 1).sigmoid()).to(x.device)
    for start, end in itertools.pairwise(timesteps):
        eps = teacher(x, start.expand(len(x)), conditions, guided=False)
        clean = (x - (1 - teacher.abar[start]).sqrt() * eps) / teacher.abar[start].sqrt()
        x = teacher.abar[end].sqrt() * clean + (1 - teacher.abar[end]).sqrt() * eps
    return clean.cpu()


def _lie_within(samples: Tensor, low: float, high: float) -> bool:
    margin = MARGIN * (high - low)
    outside = ((samples < low - margin) | (samples > high + margin)).reshape(*samples.shape[:2], -1).float().mean(2)
    # A weak network of images gets a few whole samples wrong, so the typical image decides.
    shares = outside.median(0).values if samples.ndim > 3 else outside.mean(0)
    return bool(shares.max() <= MOST_OUTSIDE)


@torch.no_grad()
def measure_range(teacher: Denoiser, pictures: bool | None) -> ValueRange:
    """For a teacher whose `pictures` and `clip` are as its shape and its scheduler suggest.

    Args:
        pictures: What the user or a decoder says of the samples, which stands.
    """
    stated, may_be_pictures = teacher.clip, teacher.pictures and pictures is not False
    if pictures or (stated is None and not may_be_pictures) or not _is_trained(teacher):
        return ValueRange(may_be_pictures, stated)

    def conditions(numbers: list[int]) -> Conditions:
        if teacher.conditioning.specs and teacher.conditioning.examples is None:
            return teacher.blank(len(numbers))[1]
        return teacher.conditioning.numbered(numbers, teacher.device, training=True)

    count = min(max(4096 // math.prod(teacher.shape), 4), 128)
    noise = teacher.noise(count, torch.Generator().manual_seed(0))
    parts = torch.arange(count).split(count if count > 4 else 1)
    samples = torch.cat([_unclipped_samples(teacher, noise[part], conditions(part.tolist())) for part in parts])
    clip = stated if stated is not None and _lie_within(samples, -stated, stated) else None
    black, white = teacher.schedule.image_range
    if may_be_pictures and _lie_within(samples, black, white) and samples.std() > LEAST_SPREAD * (white - black):
        return ValueRange(True, clip)

    note = f"The samples have a mean of {samples.mean():.2g} and a spread of {samples.std():.2g}, and are no pictures."
    if may_be_pictures:
        note += " If they are, add --pictures, and any --image_range."
    if clip is not None:
        note += f" They are kept within ±{clip:g}, as the scheduler's clip_sample says."
    elif stated is not None:
        note += f" They go well beyond ±{stated:g}, so the scheduler's clip_sample is ignored."
    return ValueRange(False, clip, note)
