"""Regression on a solver: each layer learns to land where a few steps of one on the teacher would.

The warm start trains on this alone. After it, `SolverTerm` keeps the layers near that target.
"""

import itertools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.method.encoders import matches_detail
from hsivi_diffusers.method.student import Inputs, Student
from hsivi_diffusers.method.terms import Batch, Losses, Term
from hsivi_diffusers.scheduling_hsivi import Gaussian, per_sample, pooled
from hsivi_diffusers.teachers.denoiser import Denoiser

FEWEST_STEPS, MOST_STEPS = 2, 4
STEP_LENGTH = 90  # In standard timesteps. A longer step would blur the target.
# The size of the term's gradient, as a multiple of the critic's.
WEIGHT, CONDITIONAL_WEIGHT = 0.5, 0.95
LAYOUT = (8, 8)  # The blocks on which a colour picture is pulled.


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


class SolverTargets:
    def __init__(self, teacher: Denoiser, student: Student, shift: Shift, steps: int = MOST_STEPS) -> None:
        self.teacher, self.student = teacher, student
        # Each layer's way down, (steps + 1, T), is even in the square root of the standard timestep.
        roots = shift.standard_timesteps(student.abar).sqrt()
        standard = torch.lerp(roots[1:], roots[student.ends.cpu()], torch.linspace(0, 1, steps + 1)[:, None]).square()
        ways = shift.timesteps(teacher.abar)[standard.round().long()]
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


class SolverTerm(Term):
    """A solver keeps a distribution as it is, and the critic's game does not: left to that alone, each further layer
    adds its own errors and drops more variety. It logs the distance from the solver as "solver".

    The first layer is left out, since regression blurs what it cannot predict, and that layer has to invent a whole
    sample. The exception is data that are no pictures and have conditions, as in a forecast or a plan. Their accuracy
    matters more than their sharpness, and moments cannot hold them, so every layer takes part, with a greater weight.

    So few solver steps leave a picture soft. Where the moments match its detail, only its layout is pulled.
    """

    name = "solver"

    def setup(self, trainer: Any) -> None:
        student, shift = trainer.student, trainer.recipe.shift
        self.layers, self.weight = student.num_layers - 1, WEIGHT
        if trainer.teacher.conditioning.specs and not trainer.teacher.pictures:
            self.layers, self.weight = student.num_layers, CONDITIONAL_WEIGHT
        if not trainer.recipe.matching.renoise:  # The paper's recipe.
            self.layers = 0
        self.layout_only = matches_detail(student)
        levels = shift.standard_timesteps(student.abar)
        falls = (levels[1:] - levels[student.ends.cpu()])[: self.layers].tolist()
        steps = math.ceil(max(falls, default=0) / STEP_LENGTH)
        self.targets = SolverTargets(trainer.teacher, student, shift, min(max(steps, FEWEST_STEPS), MOST_STEPS))

    @torch.no_grad()
    def forward(self, batch: Batch) -> Losses:
        if not batch.phase.trains_student or not self.layers:
            return {}
        takes_part = batch.index < self.layers
        error = batch.trusted(batch.layers.mean - self.targets.target(batch.inputs).mean)
        if self.layout_only:
            error = F.interpolate(pooled(error, LAYOUT), error.shape[2:], mode="bilinear")
        size = error.flatten(1).norm(dim=1)
        batch.push(per_sample(self.weight * takes_part / size.clamp(min=1e-12), error) * error)
        return {"solver": (takes_part * size).mean() / error[0].numel() ** 0.5}
