"""A run's sets of samples, and how they compare with held-out data, or else with the teacher's many-step samples."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.calibration.sources import DataSamples
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics import format2
from hsivi_diffusers.metrics.descriptors import describe, sketch
from hsivi_diffusers.metrics.estimates import Estimate, jackknife
from hsivi_diffusers.metrics.features import FEATURES, Extractor
from hsivi_diffusers.metrics.questions import ASKED, SPREADS, Originals, answers
from hsivi_diffusers.metrics.sets import Described, Sampler, Sets
from hsivi_diffusers.metrics.sliced import SlicedDistance
from hsivi_diffusers.metrics.solvers import Solver, candidates, ranked_solvers, reference_solver
from hsivi_diffusers.run.plan import FEWEST, SHORTLIST, Plan, search_order
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.conditioning import joined, taken

__all__ = ["Bench", "SampleSet", "Validator", "role_at"]

PREVIEWS, PREVIEWED_VECTORS = 48, 1024
SLACK = 1.25  # A stage is cut short once it has taken this many times its share.


def role_at(role: str, steps: int, counts: range) -> str:
    """The key of a row: "student" or "solver" at the most steps, and such as "student-2" at fewer."""
    return role if steps == counts[-1] else f"{role}-{steps}"


class SampleSet(NamedTuple):
    """One sampler's samples, described, and the first few themselves."""

    name: str
    steps: int
    described: Described
    preview: Tensor

    @property
    def size(self) -> int:
        return len(self.described["features"])


class Bench(NamedTuple):
    """What a validator works with. All processes draw `step` samples between two readings of the clock."""

    teacher: Teacher
    shift: Shift
    cluster: Cluster
    clock: Clock
    limit: BatchLimit
    step: int
    seed: int


class Validator:
    """Every process draws its share of each set of samples, and all of them see the same figures.

    Attributes:
        rivals: The sets of the "teacher", of "ddim", of the best stock "solver" at each step count, and of any "data".
        seconds: The time that validation has taken.
    """

    def __init__(self, bench: Bench, plan: Plan, extract: Extractor | None = None) -> None:
        self.bench, self.plan, self.cluster, self.clock = bench, plan, bench.cluster, bench.clock
        self.teacher, self.features = bench.teacher.denoiser, FEATURES.get(plan.measure, FEATURES["views"])
        own: Callable[..., Tensor] = extract or (lambda x, _: describe(x))
        if plan.measure in format2.MEANS:
            own = functools.partial(format2.describe, self.teacher, bench.shift)
        self.sets = Sets(bench.teacher, bench.seed, bench.limit, own, bool(extract), lambda: bench.shift, plan.asks)
        self.seconds = 0.0
        self.rivals: dict[str, SampleSet] = {}

    @property
    def reference(self) -> str:
        return "data" if "data" in self.rivals else "teacher"

    @functools.cached_property
    def _distance(self) -> Any:
        rows, mean = self.rivals[self.reference].described["features"], format2.MEANS.get(self.plan.measure)
        return SlicedDistance(rows, mean) if mean else self.features.distance(rows)

    def distance(self, samples: SampleSet, count: int | None = None) -> Estimate:
        """Of its first samples. For the reference itself, it is what as many more of its kind would score."""
        count, is_reference = count or self.plan.samples, samples is self.rivals[self.reference]
        with self._timed():
            rows = samples.described["features"][:count]
            return self.cluster.decide(lambda: self._distance.floor(count) if is_reference else self._distance(rows))

    @functools.cached_property
    def floor(self) -> float:
        """What a perfect sampler would score."""
        return self.distance(self.rivals[self.reference]).value

    @functools.cached_property
    def to_beat(self) -> float:
        """The best stock solver's distance, at the most steps."""
        return self.distance(self.rivals["solver"]).value

    @property
    def many_steps(self) -> Solver:
        return reference_solver(self.teacher, self.plan.reference_steps, self.bench.shift)

    def prepare(
        self, counts: range, data: DataSamples | None, seconds: float | None, tick: Callable[[int], object]
    ) -> None:
        """Describe the reference, and draw the student's rivals. `tick` hears of the solvers' passes.

        If that goes more slowly than all of validation would in `seconds`, the plan's sets become smaller.
        """
        plan, teacher, self.sets.tick, rivals = self.plan, self.teacher, tick, dict[str, SampleSet]()

        def after(passes: float, start: float | None = None) -> float | None:
            start = self.clock.read() if start is None else start
            return None if seconds is None else start + SLACK * seconds * passes / plan.passes(counts)

        def drawn(solver: Solver, until: float | None, purpose: str = "verdict", asked: bool = False) -> SampleSet:
            samples = self.draw(solver.on(teacher), solver.steps, purpose, asked, until, str(solver), solver.steps)
            self.plan = dataclasses.replace(self.plan, samples=samples.size)
            self.clock.stop_if_asked()
            return samples

        has_data = data is not None and data.held_out_count > 0
        first, solver = plan.set_passes(plan.reference_steps, asked=True), self.many_steps
        end = after(plan.preparing_passes(counts))
        own = drawn(solver, after(first), "verdict" if has_data else "reference", asked=True)
        rivals["teacher"] = own._replace(name=f"Teacher, {solver.family}")
        if data is not None and has_data:
            rivals["data"] = self._held_out(data, after(first / 2))
        distance = self.features.distance(rivals.get("data", own).described["features"])

        def features(solver: Solver, numbers: range) -> Tensor:
            rows = self._draw(solver.on(teacher), solver.steps, numbers, "search", False)[0]["features"]
            self.clock.stop_if_asked()
            return rows

        field, search = candidates(teacher, counts[-1])[: plan.solvers], max(4, plan.search * own.size // plan.samples)
        until = after(plan.preparing_passes(counts) - dataclasses.replace(plan, solvers=1).preparing_passes(counts))
        best = {}
        for steps in search_order(counts):
            field = ranked_solvers(
                [dataclasses.replace(each, steps=steps) for each in field],
                features,
                lambda rows: self.cluster.decide(lambda: distance.value(rows)),
                search,
                lambda: until is not None and self.clock.read() > until,
            )[:SHORTLIST]
            best[role_at("solver", steps, counts)] = field[0]
        best["ddim"] = Solver("DDIM", counts[-1], "leading", teacher.clip is not None)
        end = None if end is None else max(end, after(len(best) * self.plan.set_passes(counts[-1], True)) or 0)
        self.rivals = rivals | {role: drawn(solver, end, asked=True) for role, solver in best.items()}
        self.rivals["solver"] = min(
            self.rivals["solver"], self.rivals["ddim"], key=lambda each: self.distance(each).value
        )

    def draw(
        self,
        sampler: Sampler,
        steps: int,
        purpose: str,
        asked: bool = False,
        until: float | None = None,
        name: str = "HSIVI",
        passes: int = 0,
    ) -> SampleSet:
        """Sets with the same `purpose` start from the same noise, so that their differences are not chance."""
        rounds = self.clock.rounds(self.plan.samples, max(self.bench.step, FEWEST), until)
        return self._joined(name, steps, (self._draw(sampler, passes, numbers, purpose, asked) for numbers in rounds))

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = self.clock.read()
        with torch.compiler.set_stance("force_eager"):  # Hooks and odd batch sizes would each cost a compilation.
            yield
        self.seconds += self.clock.read() - started

    def _draw(
        self, sampler: Sampler, passes: int, numbers: range, purpose: str, asked: bool
    ) -> tuple[Described, Tensor]:
        own, mirrored = self.cluster.share(numbers), self.plan.mirrored and purpose != "reference"
        with self._timed():
            return self._gathered(
                self.sets.batches(sampler, passes, own, purpose, mirrored, ASKED * asked), len(numbers)
            )

    def _held_out(self, data: DataSamples, until: float | None) -> SampleSet:
        def batches(numbers: range) -> Iterator[tuple[Tensor, Described]]:
            for start in range(0, len(numbers), self.bench.limit.size):
                x, labels = data.held_out(numbers[start : start + self.bench.limit.size])
                x = self.teacher.clipped(x)
                yield x, {"features": self.sets.features(x, {}), "values": sketch(x), "group": torch.tensor(labels)}

        # More would hardly lessen a set's sampling error, and a network's features are costly.
        count = min(data.held_out_count, (2 if self.features.flops else 8) * self.plan.samples)
        with self._timed():
            rounds = self.clock.rounds(count, max(self.bench.step, FEWEST), until)
            parts = (self._gathered(batches(self.cluster.share(numbers)), len(numbers)) for numbers in rounds)
            return self._joined("Held-out images" if data.dataset.rows.are_pictures else "Held-out rows", 0, parts)

    @property
    def _previewed(self) -> int:
        return PREVIEWED_VECTORS if len(self.teacher.shape) == 1 else PREVIEWS

    def _gathered(self, batches: Iterable[tuple[Tensor, Described]], count: int) -> tuple[Described, Tensor]:
        """The description of some samples, from each process's share of them, and the first few themselves."""
        described, preview = [], list[Tensor]()
        for x, rows in batches:
            described.append(rows)
            preview.append(x[: max(self._previewed - sum(map(len, preview)), 0)].to("cpu", copy=True))
        whole = {name: self.cluster.gather(rows)[:count] for name, rows in sorted(joined(described).items())}
        return whole, self.cluster.gather(torch.cat(preview))[: min(count, self._previewed)]

    def _joined(self, name: str, steps: int, parts: Iterable[tuple[Described, Tensor]]) -> SampleSet:
        described, previews = [], list[Tensor]()
        for rows, preview in parts:
            described.append(rows)
            previews.append(preview[: max(self._previewed - sum(map(len, previews)), 0)].clone())
        return SampleSet(name, steps, joined(described), torch.cat(previews))

    def figures(self, sets: Mapping[str, SampleSet], originals: Originals | None) -> dict[str, dict[str, Any]]:
        """A row for each set, all on as many samples as the smallest has."""
        count, rows = min(each.size for role, each in sets.items() if role != "data"), {}
        for role, samples in sets.items():
            rows[role] = {"name": samples.name, "calls": samples.steps, "samples": count}
            rows[role] |= self.distance(samples, count).named("distance")
            asked = functools.partial(self._answers, samples.described, count, originals, role == "data")
            with self._timed():
                rows[role] |= self.cluster.decide(asked)
        for role in (role for role in sets if role.startswith("student")):
            rival = role.replace("student", "solver")
            ours, theirs = (Estimate.of(rows[each], "distance") for each in (role, rival))
            if theirs.above(ours, 0) and not theirs.above(ours):
                both = [sets[each].described["features"][:count] for each in (role, rival)]
                with self._timed():
                    rows[role] |= self.cluster.decide(functools.partial(self._lead, *both)).named("lead")
        return rows

    def _lead(self, ours: Tensor, theirs: Tensor) -> Estimate:
        """How much closer our set is. Both share their noise and reference, so much of their errors cancels here."""

        def lead(ours: Tensor, theirs: Tensor, reference: Tensor) -> float:
            distance = self.features.distance(reference)
            return distance.value(theirs) - distance.value(ours)

        return jackknife(lead, ours, theirs, self.rivals[self.reference].described["features"])

    def _answers(self, described: Described, count: int, originals: Originals | None, is_data: bool) -> dict[str, Any]:
        if not is_data:
            return answers(taken(described, slice(count)), originals)
        if self.teacher.conditioning.specs:  # Each real row has a condition of its own, so shows no variety within it.
            return {}
        _, kinds = described["values"].unique(dim=0, return_inverse=True)
        firsts = torch.tensor(sorted({kind: row for row, kind in reversed([*enumerate(kinds.tolist())])}.values()))
        figures = answers(taken(described, firsts[:count]), None)
        return {key: each for key, each in figures.items() if key.startswith(SPREADS)} if len(firsts) >= 4 else {}

    def seconds_each(self, sampler: Sampler) -> Estimate:
        """For each sample, in three batches."""
        size = min(self.plan.racing, self.bench.limit.size)
        with self._timed():
            return self.cluster.decide(lambda: self.sets.race(sampler, size))

    def state_dict(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The part for JSON and the part for safetensors."""
        tensors = {
            f"{role}.{name}": rows.clone()
            for role, samples in self.rivals.items()
            for name, rows in (samples.described | {"preview": samples.preview}).items()
        }
        names = {role: [samples.name, samples.steps] for role, samples in self.rivals.items()}
        return {"seconds": self.seconds, "rivals": names}, tensors

    def load_state_dict(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self.seconds = record["seconds"]
        for role, (name, steps) in record["rivals"].items():
            own = {key.partition(".")[2]: rows for key, rows in tensors.items() if key.partition(".")[0] == role}
            preview = own.pop("preview")
            self.rivals[role] = SampleSet(name, steps, own, preview)
