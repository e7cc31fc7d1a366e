"""The warm start: each layer learns to land where a few steps of a solver on the teacher would."""

import itertools

import torch
from torch import Tensor

from hsivi_diffusers.core.layer import Gaussian, per_sample
from hsivi_diffusers.distillation.student import Inputs, Student
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["SOLVER_STEPS", "regression_loss", "regression_target", "solve"]

SOLVER_STEPS = 4


def solve(teacher: Denoiser, x: Tensor, timesteps: Tensor, labels: Tensor | None) -> Tensor:
    """DPM-Solver++ 2M along `timesteps` (steps + 1, N). Diffusers' own cannot take each sample along its own."""
    previous: tuple[Tensor, Tensor] | None = None
    for start, end in itertools.pairwise(timesteps):
        abar, abar_next = per_sample(teacher.abar[start], x), per_sample(teacher.abar[end], x)
        clean = (x - (1 - abar).sqrt() * teacher(x, start, labels)) / abar.sqrt()
        if teacher.clip is not None:
            clean = clean.clamp(-teacher.clip, teacher.clip)
        h = (abar_next.logit() - abar.logit()) / 2
        estimate = clean
        if previous is not None:
            # The last step is long in log-SNR, and extrapolating over all of it overshoots.
            reach = (h / (2 * previous[1])).nan_to_num().clamp(max=0.5)
            estimate = clean + reach * (clean - previous[0])
        x = ((1 - abar_next) / (1 - abar)).sqrt() * x - abar_next.sqrt() * torch.expm1(-h) * estimate
        previous = clean, h
    return x


@torch.no_grad()
def regression_target(teacher: Denoiser, student: Student, inputs: Inputs) -> Gaussian:
    """The layer on the noise estimate with which one deterministic DDIM step would reach the solver's endpoint."""
    x, i, labels = inputs
    way = torch.linspace(0, 1, SOLVER_STEPS + 1, device=x.device)[:, None]
    timesteps = torch.lerp(student.levels[i + 1].sqrt(), student.levels[i].sqrt(), way).square().round().long()
    abar, abar_next = per_sample(teacher.abar[timesteps[0]], x), per_sample(teacher.abar[timesteps[-1]], x)
    gain = (abar_next / abar).sqrt()
    eps = (solve(teacher, x, timesteps, labels) - gain * x) / ((1 - abar_next).sqrt() - gain * (1 - abar).sqrt())
    return student(inputs, eps)


def regression_loss(mean: Tensor, target: Tensor) -> Tensor:
    """Pseudo-Huber, so that the layer with the largest errors does not drown the rest."""
    return ((mean - target).square().flatten(1).mean(1) + 1e-4).sqrt()
