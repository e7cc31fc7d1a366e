"""Validation with no data: how a sampler's samples compare with the teacher's own many-step ones."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.evaluation.comparison import Reference
from hsivi_diffusers.evaluation.descriptors import Describer
from hsivi_diffusers.evaluation.drawing import Sampler, draw
from hsivi_diffusers.evaluation.solvers import Solver, best_solver, candidates, reference_solver
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.runner.clock import Clock
from hsivi_diffusers.runner.cluster import Cluster
from hsivi_diffusers.runner.validation_plan import Plan
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Row", "Validator", "role_at"]

PREVIEWS = 32


def role_at(role: str, steps: int, counts: range) -> str:
    """The key of a row: "student" or "solver" at the most steps, and such as "student-2" at fewer."""
    return role if steps == counts[-1] else f"{role}-{steps}"


class Row(NamedTuple):
    """A line of the verdict's table, with its set's description and its first few samples."""

    name: str
    steps: int
    distance: float
    variety: float
    described: Tensor
    preview: Tensor


class Validator:
    """Every process draws its share of each set of samples, and all of them see the same figures.

    Attributes:
        rivals: The rows of the "teacher", of "ddim" and of the best stock "solver" at each step count.
        seconds: The time that validation has taken.
    """

    def __init__(
        self, teacher: Denoiser, shift: Shift, plan: Plan, cluster: Cluster, clock: Clock, limit: BatchLimit, seed: int
    ) -> None:
        self.teacher, self.shift, self.plan, self.seed = teacher, shift, plan, seed
        self.cluster, self.clock, self.limit, self.describe = cluster, clock, limit, Describer(teacher, shift)
        self.seconds = 0.0
        self.rivals: dict[str, Row] = {}

    def prepare(self, counts: range, tick: Callable[[int], object]) -> None:
        """Draw the reference, and measure the stock solvers against it. `tick` hears of each set's passes."""
        plan, teacher = self.plan, self.teacher

        def drawn(solver: Solver, numbers: range, purpose: str = "search") -> tuple[Tensor, Tensor]:
            with self._timed():
                samples = self._draw(solver.on(teacher), numbers, purpose)
            tick(len(numbers) * solver.steps)
            self.clock.stop_if_asked()
            return samples

        solver = reference_solver(teacher, plan.reference_steps, self.shift)
        described, preview = drawn(solver, range(plan.samples), "reference")
        self.reference = Reference(described, plan.geometric)
        floor = self.cluster.decide(self.reference.floor)
        self.rivals["teacher"] = Row(f"Teacher, {solver.family}", solver.steps, floor, 1.0, described, preview)

        def row(solver: Solver) -> Row:
            return self._row(str(solver), solver.steps, *drawn(solver, range(plan.samples), "verdict"))

        for steps in counts:
            field = candidates(teacher, steps)[: plan.solvers]
            best = best_solver(field, lambda solver, numbers: drawn(solver, numbers)[0], self._distance, plan.search)
            self.rivals[role_at("solver", steps, counts)] = row(best)
        self.rivals["ddim"] = row(Solver("DDIM", counts[-1], "leading", teacher.clip is not None))
        self.rivals["solver"] = min(self.rivals["solver"], self.rivals["ddim"], key=lambda row: row.distance)

    def measure(self, sampler: Sampler, steps: int, purpose: str) -> Row:
        """Sets with the same `purpose` start from the same noise, so that their differences are not chance."""
        with self._timed():
            return self._row("HSIVI", steps, *self._draw(sampler, range(self.plan.samples), purpose))

    def _distance(self, described: Tensor) -> float:
        return self.cluster.decide(lambda: self.reference.distance(described))

    def _row(self, name: str, steps: int, described: Tensor, preview: Tensor) -> Row:
        variety = self.cluster.decide(lambda: self.reference.variety(described))
        return Row(name, steps, self._distance(described), variety, described, preview)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = self.clock.read()
        with torch.compiler.set_stance("force_eager"):  # Hooks and odd batch sizes would each cost a compilation.
            yield
        self.seconds += self.clock.read() - started

    def _draw(self, sampler: Sampler, numbers: range, purpose: str) -> tuple[Tensor, Tensor]:
        """The description of these samples, and the first few samples themselves."""
        share = math.ceil(len(numbers) / self.cluster.size)
        first = numbers.start + self.cluster.rank * share
        described, preview = [], list[Tensor]()
        own, mirrored = range(first, first + share), self.plan.mirrored and purpose != "reference"
        for x, given in draw(sampler, self.teacher, own, f"{self.seed} {purpose}", self.limit, mirrored):
            described.append(self.describe(x, given))
            preview.append(x[: max(PREVIEWS - sum(map(len, preview)), 0)].to("cpu", copy=True))
        return self.cluster.gather(torch.cat(described))[: len(numbers)], torch.cat(preview)

    def state_dict(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The part for JSON and the part for safetensors."""
        tensors = {}
        for role, row in self.rivals.items():
            tensors[f"{role}.figures"] = torch.tensor([row.distance, row.variety], dtype=torch.float64)
            tensors |= {f"{role}.described": row.described.clone(), f"{role}.preview": row.preview.clone()}
        names = {role: [row.name, row.steps] for role, row in self.rivals.items()}
        record = {"plan": dataclasses.asdict(self.plan), "seconds": self.seconds, "rivals": names}
        return record, tensors

    def load_state_dict(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self.seconds, self.reference = record["seconds"], Reference(tensors["teacher.described"], self.plan.geometric)
        for role, (name, steps) in record["rivals"].items():
            distance, variety = tensors[f"{role}.figures"].tolist()
            self.rivals[role] = Row(
                name, steps, distance, variety, tensors[f"{role}.described"], tensors[f"{role}.preview"]
            )
