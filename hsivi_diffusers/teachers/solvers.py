"""Diffusers' own solvers on a teacher, and the search for their best settings."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import diffusers
import numpy as np
import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.batches import Conditions, Result, in_batches
from hsivi_diffusers.bridge import PAPER_ABAR, Shift, nearest_timesteps
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.denoiser import Denoiser

# (starting noise, conditions, each sample's generator of later noise) -> clean samples
Sampler = Callable[[Tensor, Conditions, list[torch.Generator]], Tensor]

FAMILIES = ("DDPM", "DDIM", "DPM-Solver++", "UniPC")
REFERENCE_TOP = 850  # A standard timestep. Steps above it are better spent below.
DETAIL_BELOW = 500  # A standard timestep. Below it, the fresh noise of a long step smooths a picture's detail away.
_SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "DDPM": ("DDPMScheduler", {}),
    "DDIM": ("DDIMScheduler", {}),
    "DPM-Solver++": ("DPMSolverMultistepScheduler", {}),
    "UniPC": ("UniPCMultistepScheduler", {}),
    "SDE-DPM-Solver++": ("DPMSolverMultistepScheduler", {"algorithm_type": "sde-dpmsolver++"}),
}


@dataclass(frozen=True)
class Solver:
    """A stock scheduler at one setting. `spacing` is one of Diffusers' or "karras", unless `timesteps` are given.

    Below the timestep `noise_until`, SDE-DPM-Solver++ adds no more noise, and goes on as DPM-Solver++.
    """

    family: str
    steps: int
    spacing: str
    clipped: bool
    timesteps: tuple[int, ...] = ()
    noise_until: int = 0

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
        def sample(x: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> Tensor:
            scheduler = self.scheduler(teacher)
            noisy = {} if self.family == "UniPC" else {"generator": generators}
            for timestep in scheduler.timesteps:
                if timestep < self.noise_until:
                    scheduler.register_to_config(algorithm_type="dpmsolver++")
                output = teacher.stock_prediction(x, timestep.to(x.device).expand(len(x)), conditions)
                try:
                    x = scheduler.step(output, timestep, x, **noisy).prev_sample
                except torch.linalg.LinAlgError:  # UniPC on levels that coincide: a setting that loses the search.
                    return torch.full_like(x, math.nan)
            return x

        return sample


def draw(
    sampler: Callable[[Tensor, Conditions, list[torch.Generator]], Result],
    teacher: Denoiser,
    numbers: range,
    seed: int | str,
    limit: BatchLimit,
    conditions_of: Callable[[range], Conditions] | None = None,
) -> Iterator[tuple[Result, Conditions]]:
    """Batches of the samples with these numbers, and their conditions, which by default are held out from training."""

    def batch(some: range, generators: list[torch.Generator]) -> tuple[Result, Conditions]:
        conditions = conditions_of(some) if conditions_of else teacher.conditioning.numbered(some, teacher.device)
        noise = randn_tensor((len(some), *teacher.shape), generators).to(teacher.device)
        return sampler(noise, conditions, generators), conditions

    return in_batches(batch, numbers, seed, limit)


def _clipping(teacher: Denoiser, family: str) -> tuple[bool, ...]:
    can_clip = teacher.clip == 1 or (teacher.clip is not None and family in ("DDPM", "DDIM"))
    return (True, False) if can_clip else (False,)


def reference_solver(teacher: Denoiser, steps: int, shift: Shift, sharp: bool = False) -> Solver:
    """The teacher at its best. A stochastic solver corrects its own errors, which makes it the better reference.

    Its levels are Karras's, over the standard timesteps, so that no step is spent where this teacher's samples are all
    noise or have none left. It clips if the teacher's own scheduler does: without that, a weak teacher's colours run
    off to saturation.

    Args:
        sharp: Whether the last steps of colour pictures add no noise, for samples that stand in for real ones.
    """
    ends = (-PAPER_ABAR[[shift.within(REFERENCE_TOP, teacher.abar), 0]].logit() / 2).exp() ** (1 / 7)
    sigmas = torch.linspace(ends[0], ends[1], steps, dtype=torch.float64) ** 7
    timesteps = shift.timesteps(teacher.abar)[nearest_timesteps(PAPER_ABAR, 1 / (1 + sigmas**2))]
    # The lowest levels lie closer together than timesteps do, so each is moved up past the one below.
    rising = itertools.accumulate(reversed(timesteps.tolist()), lambda below, timestep: max(timestep, below + 1))
    distinct = tuple(sorted({min(timestep, len(teacher.abar) - 1) for timestep in rising}, reverse=True))
    noise_until = int(shift.timesteps(teacher.abar)[DETAIL_BELOW]) if sharp and teacher.in_colour else 0
    return Solver("SDE-DPM-Solver++", len(distinct), "karras", teacher.clip is not None, distinct, noise_until)


def candidates(teacher: Denoiser, steps: int, families: Sequence[str] = FAMILIES) -> list[Solver]:
    """Every setting of these solvers, the likeliest winners first, for a search that has no time for them all."""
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
    distance: Callable[[Solver, int], float],
    count: int,
    is_over: Callable[[], bool] | None = None,
) -> list[Solver]:
    """The best first, by successive halving from `count` samples for each solver, for as long as there is time.

    `distance(solver, n)` is that of its first n samples. All should get the same noise, so that chance cancels.
    """
    for field, numbers in _rounds(len(solvers), count):
        distances = {}
        for solver in solvers[:field]:
            if is_over is not None and is_over():
                break
            distances[solver] = distance(solver, numbers.stop)
        ranked = sorted(distances, key=lambda solver: math.inf if math.isnan(distances[solver]) else distances[solver])
        solvers = [*ranked, *solvers[len(ranked) :]]
    return list(solvers)
