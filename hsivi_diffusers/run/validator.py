"""How a sampler's samples compare with held-out images, or else with the teacher's own many-step samples."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.calibration.dataset import Dataset
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics import format2
from hsivi_diffusers.metrics.descriptors import describe
from hsivi_diffusers.metrics.sets import Sampler, Sets
from hsivi_diffusers.metrics.sliced import Reference
from hsivi_diffusers.metrics.solvers import Solver, best_solver, candidates, reference_solver
from hsivi_diffusers.run.plan import Plan
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Row", "Validator", "role_at"]

PREVIEWS = 32
HELD_OUT_PER_SAMPLE = 8  # More would hardly lessen a set's sampling error.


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
        rivals: The rows of the "teacher", of "ddim", of the best stock "solver" at each step count, and of any "data".
        seconds: The time that validation has taken.
    """

    def __init__(
        self, teacher: Denoiser, shift: Shift, plan: Plan, cluster: Cluster, clock: Clock, limit: BatchLimit, seed: int
    ) -> None:
        self.teacher, self.shift, self.plan = teacher, shift, plan
        self.cluster, self.clock, self.limit = cluster, clock, limit
        earlier = functools.partial(format2.describe, teacher, shift)
        self.sets = Sets(teacher, seed, limit, teacher.clipped, describe if plan.measure == "own" else earlier)
        self.seconds = 0.0
        self.rivals: dict[str, Row] = {}

    @property
    def floor(self) -> float:
        """What a perfect sampler would score."""
        return self.rivals.get("data", self.rivals["teacher"]).distance

    def prepare(self, counts: range, dataset: Dataset | None, tick: Callable[[int], object]) -> None:
        """Describe the reference, and measure the student's rivals against it. `tick` hears of the solvers' passes."""
        plan, teacher, self.sets.tick = self.plan, self.teacher, tick

        def drawn(solver: Solver, numbers: range, purpose: str = "search") -> tuple[Tensor, Tensor]:
            with self._timed():
                samples = self._draw(solver.on(teacher), solver.steps, numbers, purpose)
            self.clock.stop_if_asked()
            return samples

        def row(solver: Solver) -> Row:
            return self._row(str(solver), solver.steps, *drawn(solver, range(plan.samples), "verdict"))

        solver = reference_solver(teacher, plan.reference_steps, self.shift)
        name = f"Teacher, {solver.family}"
        if dataset is None:
            self._refer_to("teacher", name, solver.steps, *drawn(solver, range(plan.samples), "reference"))
        else:
            self._refer_to("data", "Held-out images", 0, *self._held_out(dataset))
            self.rivals["teacher"] = row(solver)._replace(name=name)
        for steps in counts:
            field = candidates(teacher, steps)[: plan.solvers]
            best = best_solver(field, lambda solver, numbers: drawn(solver, numbers)[0], self._distance, plan.search)
            self.rivals[role_at("solver", steps, counts)] = row(best)
        self.rivals["ddim"] = row(Solver("DDIM", counts[-1], "leading", teacher.clip is not None))
        self.rivals["solver"] = min(self.rivals["solver"], self.rivals["ddim"], key=lambda row: row.distance)

    def _refer_to(self, role: str, name: str, steps: int, described: Tensor, preview: Tensor) -> None:
        self.reference = Reference(described)
        floor = self.cluster.decide(lambda: self.reference.floor(self.plan.samples))
        self.rivals[role] = Row(name, steps, floor, 1.0, described, preview)

    def measure(self, sampler: Sampler, steps: int, purpose: str) -> Row:
        """Sets with the same `purpose` start from the same noise, so that their differences are not chance."""
        with self._timed():
            return self._row("HSIVI", steps, *self._draw(sampler, 0, range(self.plan.samples), purpose))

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

    def _draw(self, sampler: Sampler, passes: int, numbers: range, purpose: str) -> tuple[Tensor, Tensor]:
        own, mirrored = self.cluster.share(numbers), self.plan.mirrored and purpose != "reference"
        return self._gathered(self.sets.batches(sampler, passes, own, purpose, mirrored), len(numbers))

    def _held_out(self, dataset: Dataset) -> tuple[Tensor, Tensor]:
        count = min(dataset.held_out_count, HELD_OUT_PER_SAMPLE * self.plan.samples)
        with self._timed():
            batches = dataset.held_out(self.cluster.share(range(count)), self.limit)
            return self._gathered(((x, describe(x)) for x in map(self.teacher.clipped, batches)), count)

    def _gathered(self, batches: Iterable[tuple[Tensor, Tensor]], count: int) -> tuple[Tensor, Tensor]:
        """The description of a set, from each process's share of it, and the first few samples themselves."""
        described, preview = [], list[Tensor]()
        for x, rows in batches:
            described.append(rows)
            preview.append(x[: max(PREVIEWS - sum(map(len, preview)), 0)].to("cpu", copy=True))
        return self.cluster.gather(torch.cat(described))[:count], torch.cat(preview)

    def state_dict(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The part for JSON and the part for safetensors."""
        tensors = {}
        for role, row in self.rivals.items():
            tensors[f"{role}.figures"] = torch.tensor([row.distance, row.variety], dtype=torch.float64)
            tensors |= {f"{role}.described": row.described.clone(), f"{role}.preview": row.preview.clone()}
        names = {role: [row.name, row.steps] for role, row in self.rivals.items()}
        return {"seconds": self.seconds, "rivals": names}, tensors

    def load_state_dict(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        rows, mean = tensors.get("data.described", tensors["teacher.described"]), format2.MEANS.get(self.plan.measure)
        self.seconds, self.reference = record["seconds"], Reference(rows, mean) if mean else Reference(rows)
        for role, (name, steps) in record["rivals"].items():
            distance, variety = tensors[f"{role}.figures"].tolist()
            self.rivals[role] = Row(
                name, steps, distance, variety, tensors[f"{role}.described"], tensors[f"{role}.preview"]
            )
