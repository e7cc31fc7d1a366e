"""Diffusers' own solvers on a teacher, and the search for their best settings."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import diffusers
import numpy as np
import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_ABAR, Shift, nearest_timesteps
from hsivi_diffusers.metrics.sets import Sampler
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["FAMILIES", "REFERENCE_TOP", "Solver", "candidates", "ranked_solvers", "reference_solver", "search_cost"]

FAMILIES = ("DDPM", "DDIM", "DPM-Solver++", "UniPC")
REFERENCE_TOP = 850  # A standard timestep. Steps above it are better spent below.
_SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "DDPM": ("DDPMScheduler", {}),
    "DDIM": ("DDIMScheduler", {}),
    "DPM-Solver++": ("DPMSolverMultistepScheduler", {}),
    "UniPC": ("UniPCMultistepScheduler", {}),
    "SDE-DPM-Solver++": ("DPMSolverMultistepScheduler", {"algorithm_type": "sde-dpmsolver++"}),
}


@dataclass(frozen=True)
class Solver:
    """A stock scheduler at one setting. `spacing` is one of Diffusers' or "karras", unless `timesteps` are given."""

    family: str
    steps: int
    spacing: str
    clipped: bool
    timesteps: tuple[int, ...] = ()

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
        else:
            options = {**options, "thresholding": self.clipped, "use_karras_sigmas": self.spacing == "karras"}
        if self.spacing != "karras":
            options["timestep_spacing"] = self.spacing
        if self.timesteps:
            options["use_karras_sigmas"] = False
        abar = teacher.abar.cpu().double()
        betas = (1 - abar / torch.cat([abar.new_ones(1), abar[:-1]])).tolist()
        scheduler = getattr(diffusers, class_name)(
            len(betas), trained_betas=betas, prediction_type=teacher.stock_prediction_type, **options
        )
        # Dynamic thresholding that may not exceed 1 is plain clipping, which needs no sorting of each image.
        scheduler._threshold_sample = teacher.clipped
        steps = {"timesteps": self.timesteps} if self.timesteps else {"num_inference_steps": self.steps}
        with np.errstate(divide="ignore", invalid="ignore"):  # A schedule with zero terminal SNR ends in equal levels.
            scheduler.set_timesteps(**steps)
        if hasattr(scheduler, "set_begin_index"):
            scheduler.set_begin_index(0)  # Karras levels can share a timestep, which misleads the scheduler's look-up.
        return scheduler

    def on(self, teacher: Denoiser) -> Sampler:
        @torch.no_grad()
        def sample(x: Tensor, given: Given, generators: list[torch.Generator]) -> Tensor:
            scheduler = self.scheduler(teacher)
            noisy = {} if self.family == "UniPC" else {"generator": generators}
            for timestep in scheduler.timesteps:
                output = teacher.stock_prediction(x, timestep.to(x.device).expand(len(x)), given)
                try:
                    x = scheduler.step(output, timestep, x, **noisy).prev_sample
                except torch.linalg.LinAlgError:  # UniPC on levels that coincide: a setting that loses the search.
                    return torch.full_like(x, math.nan)
            return x

        return sample


def _clipping(teacher: Denoiser, family: str) -> tuple[bool, ...]:
    can_clip = teacher.clip == 1 or (teacher.clip is not None and family in ("DDPM", "DDIM"))
    return (True, False) if can_clip else (False,)


def reference_solver(teacher: Denoiser, steps: int, shift: Shift) -> Solver:
    """The teacher at its best. A stochastic solver corrects its own errors, which makes it the better reference.

    Its levels are Karras's, over the standard timesteps, so that no step is spent where this teacher's samples are all
    noise or have none left. It clips if the teacher's own scheduler does: without that, a weak teacher's colours run
    off to saturation.
    """
    ends = (-PAPER_ABAR[[shift.within(REFERENCE_TOP, teacher.abar), 0]].logit() / 2).exp() ** (1 / 7)
    sigmas = torch.linspace(ends[0], ends[1], steps, dtype=torch.float64) ** 7
    timesteps = shift.timesteps(teacher.abar)[nearest_timesteps(PAPER_ABAR, 1 / (1 + sigmas**2))]
    # The lowest levels lie closer together than timesteps do, so each is moved up past the one below.
    rising = itertools.accumulate(reversed(timesteps.tolist()), lambda below, timestep: max(timestep, below + 1))
    distinct = tuple(sorted({min(timestep, len(teacher.abar) - 1) for timestep in rising}, reverse=True))
    return Solver("SDE-DPM-Solver++", len(distinct), "karras", teacher.clip is not None, distinct)


def candidates(teacher: Denoiser, steps: int, families: Sequence[str] = FAMILIES) -> list[Solver]:
    """Every setting of these solvers, the likeliest winners first, for a search that cannot afford them all."""
    solvers = []
    for family in reversed(families):
        spacings = ("leading", "trailing", "linspace", *(() if family in ("DDPM", "DDIM") else ("karras",)))
        settings = itertools.product(_clipping(teacher, family), spacings)
        solvers += [Solver(family, steps, spacing, clipped) for clipped, spacing in settings]
    return sorted(solvers, key=lambda solver: (solver.spacing == "linspace", not solver.clipped))


def _rounds(field: int, count: int) -> Iterator[tuple[int, range]]:
    """(solvers left, the numbers of their new samples) in every round: a third go on, and their samples double."""
    numbers = range(count)
    while field > 1:
        yield field, numbers
        field, numbers = math.ceil(field / 3), range(numbers.stop, 2 * numbers.stop)


def search_cost(field: int, count: int) -> int:
    """How many samples `ranked_solvers` draws in all."""
    return sum(solvers * len(numbers) for solvers, numbers in _rounds(field, count))


def ranked_solvers(
    solvers: Sequence[Solver],
    features: Callable[[Solver, range], Tensor],
    distance: Callable[[Tensor], float],
    count: int,
    is_late: Callable[[], bool] = bool,
) -> list[Solver]:
    """The best first, by successive halving from `count` samples for each solver, for as long as there is time.

    `features(solver, numbers)` should give every solver the same noise for a sample's number, so that chance cancels.
    """
    rows: dict[Solver, list[Tensor]] = {solver: [] for solver in solvers}
    for field, numbers in _rounds(len(solvers), count):
        distances = {}
        for solver in itertools.takewhile(lambda _: not is_late(), solvers[:field]):
            rows[solver].append(features(solver, numbers))
            distances[solver] = distance(torch.cat(rows[solver]))
        ranked = sorted(distances, key=lambda solver: math.inf if math.isnan(distances[solver]) else distances[solver])
        solvers = [*ranked, *solvers[len(ranked) :]]
    return list(solvers)
