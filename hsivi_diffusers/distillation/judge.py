"""How a run judges itself: a sampler's distance from the teacher's own many-step samples, with no data."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.judge_plan import Plan
from hsivi_diffusers.evaluation.activations import ActivationDistance, activations
from hsivi_diffusers.evaluation.solvers import Sampler, Solver, best_solver, candidates, reference_solver
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Judge", "Row"]

PREVIEWS = 32


class Row(NamedTuple):
    """A line of the final table, with a few of its samples."""

    name: str
    calls: int
    distance: float
    preview: Tensor


class Judge:
    """Every process draws its share of each set of samples, and all of them see the same distances."""

    def __init__(self, teacher: Teacher, plan: Plan, cluster: Cluster, batch_size: int, seed: int) -> None:
        self.teacher, self.plan, self.cluster, self.batch_size, self.seed = teacher, plan, cluster, batch_size, seed
        self.seconds = 0.0
        self.rivals: dict[str, Row] = {}
        self._tick: Callable[[int], object] = lambda passes: None

    def prepare(self, num_steps: int, tick: Callable[[int], object]) -> None:
        """Draw the reference, and measure the stock solvers against it. `tick` hears of each batch's passes."""
        plan, denoiser = self.plan, self.teacher.denoiser

        def features(solver: Solver, turn: int, count: int) -> Tensor:
            return self._draw(solver.on(denoiser), solver.steps, count, f"search {turn}")[0]

        with self._clock(tick):
            solver = reference_solver(denoiser, plan.reference_steps)
            reference, preview = self._draw(solver.on(denoiser), solver.steps, plan.reference, "reference")
            self._distance = ActivationDistance(reference)
            self.rivals["teacher"] = Row(f"Teacher, {solver.family}", solver.steps, self._floor(), preview)
            best = best_solver(candidates(denoiser, num_steps)[: plan.solvers], features, self._distance, plan.search)
        ddim = Solver("DDIM", num_steps, "leading", denoiser.clip is not None)
        for role, solver in {"ddim": ddim, "solver": best}.items():
            self.rivals[role] = self.measure(str(solver), solver.on(denoiser), num_steps, "verdict", tick)
        self.rivals["solver"] = min(self.rivals["solver"], self.rivals["ddim"], key=lambda row: row.distance)

    def measure(
        self, name: str, sampler: Sampler, calls: int, purpose: str, tick: Callable[[int], object] | None = None
    ) -> Row:
        """Sets with the same `purpose` start from the same noise, so that their differences are not chance."""
        with self._clock(tick):
            rows, preview = self._draw(sampler, calls, self.plan.samples, purpose)
            return Row(name, calls, self._distance(rows), preview)

    def _floor(self) -> float:
        return self._distance.floor(self._share(self.plan.samples) * self.cluster.size)

    def _share(self, count: int) -> int:
        return math.ceil(count / self.cluster.size)

    @contextmanager
    def _clock(self, tick: Callable[[int], object] | None) -> Iterator[None]:
        started, self._tick = time.monotonic(), tick or (lambda passes: None)
        with torch.compiler.set_stance("force_eager"):  # Hooks and odd batch sizes would each cost a compilation.
            yield
        self.seconds += time.monotonic() - started

    def _draw(self, sampler: Sampler, calls: int, count: int, purpose: str) -> tuple[Tensor, Tensor]:
        """The features of `count` samples, and the first few samples themselves."""
        denoiser, share = self.teacher.denoiser, self._share(count)
        starts, steps = (self.cluster.generator(self.seed, purpose, use) for use in ("starts", "steps"))
        rows, preview = [], []
        for first in range(0, share, self.batch_size):
            size = min(self.batch_size, share - first)
            labels = denoiser.even_labels(self.cluster.rank * share + first, size)
            x = sampler(denoiser.noise(size, starts), labels, steps)
            rows.append(activations(denoiser, x, labels))
            preview.append(x[: max(PREVIEWS - first, 0)].clone())
            self._tick(size * calls)
        return self.cluster.gather(torch.cat(rows).to(denoiser.device)).cpu(), torch.cat(preview).cpu()

    def state_dict(self) -> tuple[dict, dict[str, Tensor]]:
        """The part for JSON and the part for safetensors."""
        names = {role: [row.name, row.calls] for role, row in self.rivals.items()}
        tensors = {"reference": self._distance.reference}
        for role, row in self.rivals.items():
            tensors[f"{role}.distance"] = torch.tensor(row.distance, dtype=torch.float64)
            tensors[f"{role}.preview"] = row.preview.clone()
        return {"plan": dataclasses.asdict(self.plan), "seconds": self.seconds, "rivals": names}, tensors

    def load_state_dict(self, record: dict, tensors: dict[str, Tensor]) -> None:
        self.seconds, self._distance = record["seconds"], ActivationDistance(tensors["reference"])
        self.rivals = {
            role: Row(name, calls, float(tensors[f"{role}.distance"]), tensors[f"{role}.preview"])
            for role, (name, calls) in record["rivals"].items()
        }
