"""The rows of an evaluation: what each costs, how it is measured, and where it is kept for the next one."""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.messages import steps_of
from hsivi_diffusers.metrics import distances
from hsivi_diffusers.metrics.distances import FeatureStream, Summary
from hsivi_diffusers.metrics.questions import Originals, answers, keeping_passes
from hsivi_diffusers.metrics.sets import Sampler, Sets
from hsivi_diffusers.metrics.solvers import FAMILIES, Solver, candidates, ranked_solvers, reference_solver, search_cost
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import atomic, read_record, write_record
from hsivi_diffusers.teacher.conditioning import joined, taken

__all__ = ["Evaluator", "Job", "cached_summary", "digest"]

FEWEST_IN_SEARCH = 4  # For each setting, in the first round. All get the same noise, so a few tell the poor ones.
# The families of solvers that compete for each row.
FIELDS: dict[str, list[Sequence[str]]] = {"none": [], "best": [FAMILIES], "all": [(family,) for family in FAMILIES]}
Row = dict[str, Any]


def digest(*key: object) -> str:
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:32]


def cached_summary(path: Path | None, batches: Iterable[Tensor], count: int) -> Summary:
    """A cache that cannot be written to only costs the next evaluation its time."""
    with contextlib.suppress(OSError, SafetensorError):
        if path is not None:
            return Summary(**load_file(path), total=count)
    summary = FeatureStream().extend(batches).summary()
    if path is not None:
        with contextlib.suppress(OSError), atomic(path) as draft:
            save_file({"mean": summary.mean, "covariance": summary.covariance, "rows": summary.rows}, draft)
    return summary


@dataclass(frozen=True)
class Job:
    """Some rows, and the file in which they are kept once they are measured, if they can be."""

    label: str
    cost: int
    measure: Callable[[Summary], list[Row]]
    path: Path | None

    @functools.cached_property
    def kept(self) -> list[Row] | None:
        with contextlib.suppress(HSIVIError, KeyError):
            return read_record(self.path)["rows"] if self.path else None
        return None

    @property
    def passes(self) -> int:
        """That are still to be made."""
        return self.cost if self.kept is None else 0

    def rows(self, reference: Summary) -> list[Row]:
        if self.kept is not None:
            return self.kept
        rows = self.measure(reference)
        if self.path is not None:
            with contextlib.suppress(OSError):
                write_record(self.path, {"rows": rows})
        return rows


@dataclass
class Evaluator:
    """
    Args:
        identity: Tells these sets, features and reference from any others. None where that cannot be known.
        compared: How many samples a rival gets.
        asked: How many of a row's first samples answer the questions.
        originals: Reads the real samples that a sampler might copy.
    """

    sets: Sets
    identity: str | None
    compared: int
    asked: int
    originals: Callable[[], Originals | None]

    def __post_init__(self) -> None:
        self.teacher = self.sets.teacher.denoiser
        self._asking = self.asked * keeping_passes(self.teacher.conditioning)

    def _path(self, *key: object, folder: Path | None = None) -> Path | None:
        return (
            (folder or cache_folder()) / f"row-{digest(self.identity, self.asked, *key)}.json"
            if self.identity
            else None
        )

    def features(self, solver: Solver, numbers: range, purpose: str) -> Iterator[Tensor]:
        batches = self.sets.batches(solver.on(self.teacher), solver.steps * self.teacher.passes, numbers, purpose)
        return (described["features"] for _, described in batches)

    def _rows(self, sampler: Sampler, passes: int, counts: Sequence[int], reference: Summary, asked: int) -> list[Row]:
        """One for each of the rising `counts`, the largest first. Each count's samples include those before it."""
        stream, first, rows, self.sets.times = FeatureStream(), [], list[Row](), []
        for start, stop in zip([0, *counts], counts, strict=False):
            for _, described in self.sets.batches(sampler, passes, range(start, stop), "row", asked=asked):
                first += [described] * (stream.total < asked)
                stream.add(described["features"])
            rows.insert(0, self._figures(stream.summary(), reference))
        if asked:
            self.sets.tick(self._asking)
            rows[-1]["answers"] = answers(taken(joined(first), slice(asked)), self.originals())
        return rows

    def _figures(self, samples: Summary, reference: Summary) -> Row:
        precision, recall = distances.precision_recall(samples.rows, reference.rows)
        seconds, kernel = self.sets.seconds(), distances.kernel_distance(samples.rows, reference.rows, self.sets.paired)
        figures = {"frechet": distances.frechet(samples, reference), "precision": precision, "recall": recall}
        figures = {"images_per_second": 1 / seconds.value} | figures
        finite = {key: value if math.isfinite(value) else None for key, value in figures.items()}
        return (
            {"samples": samples.total, "seed": self.sets.seed}
            | finite
            | kernel.named("kernel")
            | seconds.named("seconds")
        )

    def own_job(
        self, sampler: Sampler, steps: int, counts: Sequence[int], weights: str | None, logs: Path | None
    ) -> Job:
        def measure(reference: Summary) -> list[Row]:
            title = {"sampler": "HSIVI", "settings": "as trained", "calls": steps}
            return [title | row for row in self._rows(sampler, steps, counts, reference, self.asked)]

        path = logs and self._path(counts, steps, weights, folder=logs)
        return Job(f"HSIVI, {steps_of(steps)}", steps * counts[-1] + self._asking, measure, path)

    def many_steps(self, steps: int) -> Solver:
        return reference_solver(self.teacher, steps, self.sets.shift())

    def teacher_job(self, steps: int, count: int) -> Job:
        """The teacher at many steps, which is what a student sets out to match."""

        def measure(reference: Summary) -> list[Row]:
            solver = self.many_steps(steps)
            (row,) = self._rows(
                solver.on(self.teacher), solver.steps * self.teacher.passes, [count], reference, self.asked
            )
            return [{"sampler": "Teacher", "settings": solver.family, "calls": solver.steps} | row]

        cost = count * steps * self.teacher.passes + self._asking
        return Job(f"The teacher, {steps_of(steps)}", cost, measure, self._path(steps, count))

    def tuned(self, solvers: list[Solver], reference: Summary, first: int) -> Solver:
        """By the kernel distance, which unlike Fréchet's is unbiased on the `first` few samples of each solver."""
        rows = reference.rows[:2000]
        return ranked_solvers(
            solvers,
            lambda solver, numbers: torch.cat([*self.features(solver, numbers, "search")]),
            lambda samples: distances.kernel_distance(samples, rows).value,
            first,
        )[0]

    def solver_jobs(self, baselines: str, counts: Sequence[int]) -> Iterator[Job]:
        teacher, first = self.teacher, min(max(FEWEST_IN_SEARCH, self.compared // 32), 256)

        def measure(steps: int, families: Sequence[str], reference: Summary) -> list[Row]:
            solver = self.tuned(candidates(teacher, steps, families), reference, first)
            (row,) = self._rows(solver.on(teacher), steps * teacher.passes, [self.compared], reference, 0)
            return [{"sampler": solver.family, "settings": solver.settings, "calls": steps} | row]

        for steps in sorted({min(count, len(teacher.abar) - 1) for count in counts}):
            for families in FIELDS[baselines]:
                cost = (
                    (search_cost(len(candidates(teacher, steps, families)), first) + self.compared)
                    * steps
                    * teacher.passes
                )
                label = f"{families[0] if len(families) == 1 else 'Best stock solver'}, {steps_of(steps)}"
                yield Job(
                    label, cost, functools.partial(measure, steps, families), self._path(steps, families, self.compared)
                )
