"""Diffusers' own solvers on a teacher, and the search for their best settings."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import diffusers
import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_ABAR
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["FAMILIES", "Sampler", "Solver", "best_solver", "candidates", "reference_solver", "search_cost"]

# (starting noise, class labels, the generator of any later noise) -> clean samples
Sampler = Callable[[Tensor, Tensor | None, torch.Generator], Tensor]

FAMILIES = ("DDPM", "DDIM", "DPM-Solver++", "UniPC")
_SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "DDPM": ("DDPMScheduler", {}),
    "DDIM": ("DDIMScheduler", {}),
    "DPM-Solver++": ("DPMSolverMultistepScheduler", {}),
    "UniPC": ("UniPCMultistepScheduler", {}),
    "SDE-DPM-Solver++": ("DPMSolverMultistepScheduler", {"algorithm_type": "sde-dpmsolver++"}),
}


@dataclass(frozen=True)
class Solver:
    """A stock scheduler at one setting. `spacing` is one of Diffusers', or "karras".

    A `capped` solver starts no noisier than the paper's schedule ends. A cosine schedule ends a hundred times noisier,
    and Karras levels would spend most of their steps up there.
    """

    family: str
    steps: int
    spacing: str
    clipped: bool
    capped: bool = False

    @property
    def settings(self) -> str:
        return ("Karras" if self.spacing == "karras" else self.spacing) + (", clipped" if self.clipped else "")

    def __str__(self) -> str:
        return f"{self.family} ({self.settings})"

    def scheduler(self, teacher: Denoiser) -> Any:
        class_name, options = _SCHEDULERS[self.family]
        bound = teacher.clip or 1.0
        if self.family in ("DDPM", "DDIM"):
            options = {"clip_sample": self.clipped, "clip_sample_range": bound}
        else:  # Dynamic thresholding that may not exceed 1 is plain clipping.
            options = {**options, "thresholding": self.clipped, "use_karras_sigmas": self.spacing == "karras"}
        if self.spacing != "karras":
            options["timestep_spacing"] = self.spacing
        abar = teacher.abar.double().cpu()
        abar = abar[abar > 0.99 * PAPER_ABAR[-1]] if self.capped else abar
        betas = 1 - abar / torch.cat([abar.new_ones(1), abar[:-1]])
        scheduler = getattr(diffusers, class_name)(
            len(betas), trained_betas=betas.tolist(), prediction_type=teacher.prediction_type, **options
        )
        scheduler.set_timesteps(self.steps)
        if hasattr(scheduler, "set_begin_index"):
            scheduler.set_begin_index(0)  # Karras levels can share a timestep, which misleads the scheduler's look-up.
        return scheduler

    def on(self, teacher: Denoiser) -> Sampler:
        @torch.no_grad()
        def sample(x: Tensor, labels: Tensor | None, generator: torch.Generator) -> Tensor:
            scheduler = self.scheduler(teacher)
            noisy = {} if self.family == "UniPC" else {"generator": generator}
            for timestep in scheduler.timesteps:
                output = teacher.output(x, timestep.to(x.device).expand(len(x)), labels)
                try:
                    x = scheduler.step(output, timestep, x, **noisy).prev_sample
                except torch.linalg.LinAlgError:  # UniPC on levels that coincide: a setting that loses the search.
                    return torch.full_like(x, math.nan)
            return x

        return sample


def _clipping(teacher: Denoiser, family: str) -> tuple[bool, ...]:
    can_clip = teacher.clip == 1 or (teacher.clip is not None and family in ("DDPM", "DDIM"))
    return (True, False) if can_clip else (False,)


def reference_solver(teacher: Denoiser, steps: int) -> Solver:
    """The teacher at its best. A stochastic solver corrects its own errors, which makes it the better reference.

    It clips if the teacher's own scheduler does: without that, a weak teacher's colours run off to saturation.
    """
    family = "SDE-DPM-Solver++"
    return Solver(family, steps, "karras", clipped=any(_clipping(teacher, family)), capped=True)


def candidates(teacher: Denoiser, steps: int, families: Sequence[str] = FAMILIES) -> list[Solver]:
    """Every setting of these solvers, the likeliest winners first, for a search that cannot afford them all."""
    solvers = []
    for family in reversed(families):
        spacings = ("leading", "trailing", "linspace", *(() if family in ("DDPM", "DDIM") else ("karras",)))
        settings = itertools.product(_clipping(teacher, family), spacings)
        solvers += [Solver(family, steps, spacing, clipped) for clipped, spacing in settings]
    return sorted(solvers, key=lambda solver: (solver.spacing == "linspace", not solver.clipped))


def _rounds(field: int, count: int) -> Iterator[tuple[int, int]]:
    """(solvers left, new samples for each) in every round: a third go on, and their samples double."""
    total = 0
    while field > 1:
        yield field, total or count
        field, total = math.ceil(field / 3), 2 * total or count


def search_cost(field: int, count: int) -> int:
    """How many samples `best_solver` draws in all."""
    return sum(solvers * samples for solvers, samples in _rounds(field, count))


def best_solver(
    solvers: Sequence[Solver],
    features: Callable[[Solver, int, int], Tensor],
    distance: Callable[[Tensor], float],
    count: int,
) -> Solver:
    """Successive halving, from `count` samples for each solver.

    `features(solver, round, samples)` should give all solvers of a round the same noise, so that chance cancels.
    """
    rows: dict[Solver, list[Tensor]] = {solver: [] for solver in solvers}
    for turn, (field, samples) in enumerate(_rounds(len(solvers), count)):
        for solver in solvers[:field]:
            rows[solver].append(features(solver, turn, samples))
        distances = {solver: distance(torch.cat(rows[solver])) for solver in solvers[:field]}
        solvers = sorted(distances, key=lambda solver: math.inf if math.isnan(distances[solver]) else distances[solver])
    return solvers[0]
