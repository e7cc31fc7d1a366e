"""The warm start: each layer learns to land where a few steps of a solver on the teacher would."""

import itertools

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.method.student import Inputs, Student
from hsivi_diffusers.scheduling_hsivi import Gaussian, per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser

SOLVER_STEPS = 4


def solve(teacher: Denoiser, x: Tensor, timesteps: Tensor, conditions: Conditions) -> Tensor:
    """DPM-Solver++ 2M along `timesteps` (steps + 1, N). Diffusers' own cannot take each sample along its own."""
    previous: tuple[Tensor, Tensor] | None = None
    for start, end in itertools.pairwise(timesteps):
        abar, abar_next = per_sample(teacher.abar[start], x), per_sample(teacher.abar[end], x)
        clean = teacher.clipped((x - (1 - abar).sqrt() * teacher(x, start, conditions)) / abar.sqrt())
        h = (abar_next.logit() - abar.logit()) / 2
        estimate = clean
        if previous is not None:
            # The last step is long in log-SNR, and extrapolating over all of it overshoots.
            reach = (h / (2 * previous[1])).nan_to_num().clamp(max=0.5)
            estimate = clean + reach * (clean - previous[0])
        x = ((1 - abar_next) / (1 - abar)).sqrt() * x - abar_next.sqrt() * torch.expm1(-h) * estimate
        previous = clean, h
    return x


class WarmStart:
    def __init__(self, teacher: Denoiser, student: Student, shift: Shift) -> None:
        self.teacher, self.student = teacher, student
        # Each layer's way down, (steps + 1, T), is even in the square root of the standard timestep.
        roots, way = shift.standard_timesteps(student.abar).sqrt(), torch.linspace(0, 1, SOLVER_STEPS + 1)[:, None]
        ways = shift.timesteps(teacher.abar)[
            torch.lerp(roots[1:], roots[student.ends.cpu()], way).square().round().long()
        ]
        ways[0], ways[-1] = student.levels[1:].cpu(), student.levels[student.ends].cpu()
        self._ways = ways.clamp(min=ways[-1], max=ways[0]).to(teacher.device)
        self._gains = (shift.standard_abar(student.abar) / student.abar).sqrt()[student.ends]

    @torch.no_grad()
    def target(self, inputs: Inputs) -> Gaussian:
        """The layer on the noise estimate with which one deterministic DDIM step would reach the solver's endpoint."""
        x, i, conditions = self.student.entering(inputs.x, inputs.layer), inputs.layer, inputs.conditions
        levels, abar = self.student.levels, self.teacher.abar
        abar, abar_next = per_sample(abar[levels[i + 1]], x), per_sample(abar[levels[self.student.ends[i]]], x)
        gain, end = (abar_next / abar).sqrt(), solve(self.teacher, x, self._ways[:, i], conditions)
        return self.student(inputs, (end - gain * x) / ((1 - abar_next).sqrt() - gain * (1 - abar).sqrt()))

    def loss(self, mean: Tensor, target: Tensor, index: Tensor) -> Tensor:
        """Pseudo-Huber, so that the layer with the largest errors does not drown the rest.

        Errors count as they would at the standard levels, where less of a clean sample is scaled away.
        """
        return ((mean - target).square().flatten(1).mean(1) * self._gains[index].square() + 1e-4).sqrt()
