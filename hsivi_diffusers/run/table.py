"""The rows of an evaluation: the sampler's own first, and then its teacher's, all of an equal count."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.metrics.distances import FeatureStream, Summary
from hsivi_diffusers.metrics.sets import Sampler
from hsivi_diffusers.metrics.solvers import FAMILIES, Solver, candidates, search_cost
from hsivi_diffusers.run.bench import Bench, digest
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import read_record, write_record

__all__ = ["FEWEST", "Job", "own_job", "solver_jobs", "teacher_job"]

FEWEST = 8
TEACHER_STEPS = 20
FEWEST_IN_SEARCH = 4  # For each setting, in the first round. All get the same noise, so a few tell the poor ones.
# The families of solvers that compete for each row.
FIELDS: dict[str, list[Sequence[str]]] = {"none": [], "best": [FAMILIES], "all": [(family,) for family in FAMILIES]}
Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """Some rows, and the file in which they are kept once they are measured."""

    label: str
    cost: int
    measure: Callable[[Summary], list[Row]]
    path: Path

    @functools.cached_property
    def kept(self) -> list[Row] | None:
        try:
            return read_record(self.path)["rows"]
        except (HSIVIError, KeyError):
            return None

    @property
    def passes(self) -> int:
        """That are still to be made."""
        return self.cost if self.kept is None else 0

    def rows(self, reference: Summary) -> list[Row]:
        if self.kept is not None:
            return self.kept
        rows = self.measure(reference)
        write_record(self.path, {"rows": rows})
        return rows


def own_job(bench: Bench, sampler: Sampler, steps: int, counts: Sequence[int], path: Path) -> Job:
    """A row for each of the rising `counts`, the largest first. Each count's samples include those before it."""

    def measure(reference: Summary) -> list[Row]:
        stream, rows, bench.sets.seconds = FeatureStream(), list[Row](), 0
        for start, stop in zip([0, *counts], counts, strict=False):
            stream.extend(bench.features(sampler, steps, range(start, stop), "row"))
            rows.insert(
                0, {"sampler": "HSIVI", "settings": "as trained", "calls": steps} | bench.figures(stream, reference)
            )
        return rows

    return Job(f"HSIVI, {steps} steps", steps * counts[-1], measure, path)


def _solver_rows(bench: Bench, solver: Solver, name: str, settings: str, count: int, reference: Summary) -> list[Row]:
    bench.sets.seconds = 0
    stream = FeatureStream().extend(bench.solver_features(solver, range(count), "row"))
    return [{"sampler": name, "settings": settings, "calls": solver.steps} | bench.figures(stream, reference)]


def teacher_job(bench: Bench, count: int, identity: str) -> Job:
    """The teacher at many steps, which is what a student sets out to match."""

    def measure(reference: Summary) -> list[Row]:
        solver = bench.many_steps(TEACHER_STEPS, count)
        return _solver_rows(bench, solver, "Teacher", solver.family, count, reference)

    cost, name = count * TEACHER_STEPS * bench.teacher.denoiser.passes, digest(identity, TEACHER_STEPS, count)
    return Job("The teacher", cost, measure, cache_folder() / f"row-{name}.json")


def solver_jobs(bench: Bench, baselines: str, steps: list[int], count: int, identity: str) -> Iterator[Job]:
    """At each count of `steps`, and at twice the most. They are cached by `identity`, which names no sampler."""
    denoiser, first = bench.teacher.denoiser, min(max(FEWEST_IN_SEARCH, count // 32), 256)

    def measure(budget: int, families: Sequence[str], reference: Summary) -> list[Row]:
        solver = bench.tuned(candidates(denoiser, budget, families), reference, first)
        return _solver_rows(bench, solver, solver.family, solver.settings, count, reference)

    for budget in dict.fromkeys([*steps, min(2 * steps[-1], len(denoiser.abar) - 1)]):
        for families in FIELDS[baselines]:
            cost = (search_cost(len(candidates(denoiser, budget, families)), first) + count) * budget * denoiser.passes
            label = f"{families[0] if len(families) == 1 else 'Best stock solver'}, {budget} steps"
            path = cache_folder() / f"row-{digest(identity, budget, families, count)}.json"
            yield Job(label, cost, functools.partial(measure, budget, families), path)
