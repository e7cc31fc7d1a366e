"""The evaluator: it draws sets of samples from any sampler of a teacher, and scores them against a reference."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hsivi_diffusers import budget
from hsivi_diffusers.batches import Conditions, distinct_rows, joined, taken
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.evaluation.diagnostics import DIAGNOSED, Originals, keeps, share, variety, weakest_class
from hsivi_diffusers.evaluation.distances import (
    KEPT_ROWS,
    KernelDistance,
    SlicedDistance,
    Summary,
    frechet,
    precision_recall,
    summarise,
)
from hsivi_diffusers.evaluation.features import Extractor, Features
from hsivi_diffusers.evaluation.metrics import Metric
from hsivi_diffusers.evaluation.views import sketch
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.pictures import to_bytes
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.pipeline_hsivi import with_known
from hsivi_diffusers.scoring.scores import Estimate, Role, Score
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import Teacher
from hsivi_diffusers.teachers.sampling import TeacherSampler
from hsivi_diffusers.teachers.solvers import Sampler, Solver, draw, ranked_solvers

Columns = dict[str, Tensor]
FEWEST = 8  # Samples in a set.


class Contender(NamedTuple):
    """A sampler for each of some rising numbers of steps."""

    role: Role
    name: str
    settings: str
    samplers: Mapping[int, Sampler]

    @property
    def steps(self) -> list[int]:
        return list(self.samplers)

    @classmethod
    def of_teacher(cls, sampler: TeacherSampler) -> "Contender":
        return cls("teacher", "Teacher", sampler.name, {sampler.steps: sampler.sample})

    @classmethod
    def of_solver(cls, solver: Solver, teacher: Denoiser) -> "Contender":
        return cls("solver", solver.family, solver.settings, {solver.steps: solver.on(teacher)})

    @classmethod
    def of_pipeline(
        cls, pipeline: HSIVIPipeline, steps: Sequence[int], autocast: torch.dtype | None = None
    ) -> "Contender":
        """A sampler as its users run it, up to its decoder."""
        pipeline = copy.copy(pipeline)
        pipeline.set_progress_bar_config(disable=True)
        classes = pipeline.scheduler.signature.classes

        def sample(count: int, x: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> Tensor:
            with torch.autocast(pipeline.device.type, autocast, enabled=autocast is not None):
                return pipeline(
                    latents=x,
                    generator=generators,
                    num_inference_steps=count,
                    class_labels=conditions[classes.name] if classes else None,
                    condition={name: conditions[name] for name in pipeline.scheduler.signature.conditions},
                    output_type="latent",
                )[0].to(x.device)

        return cls("student", "HSIVI", "as trained", {count: functools.partial(sample, count) for count in steps})


@dataclass
class SampleSet:
    """What is kept of one sampler's samples, in memory that does not grow with their number.

    Attributes:
        rows: For the first samples, their "features", and for fewer their "preview" and what diagnostics need.
        sums, products: Of all samples' features, and of their outer products.
        seconds: For each sample, in the fastest batch.
    """

    size: int = 0
    rows: Columns = field(default_factory=dict)
    sums: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64))
    products: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64))
    seconds: float = math.inf

    def add(self, rows: Columns, previews: int = 0) -> None:
        features = rows["features"].flatten(1).double()
        self.sums, self.products = self.sums + features.sum(0), self.products + features.T @ features
        self.seconds = min([self.seconds, *rows.pop("seconds", features.new_empty(0)).tolist()])
        for name, new in rows.items():
            if (room := {"features": KEPT_ROWS, "preview": previews}.get(name, DIAGNOSED) - self.size) > 0:
                self.rows[name] = torch.cat([self.rows.get(name, new[:0]), new[:room]])
        self.size += len(features)

    def summary(self, without: int = 0) -> Summary:
        """Of all its samples but the first few."""
        features, total = self.rows["features"].flatten(1), self.size - without
        first = features[:without].double()
        mean = (self.sums - first.sum(0)) / total
        covariance = (self.products - first.T @ first - total * mean.outer(mean)) / (total - 1)
        return Summary(mean, covariance, features[without:], total)

    def diagnosed(self) -> Columns:
        return {name: rows for name, rows in self.rows.items() if name not in ("features", "preview")}

    def state_dict(self) -> Columns:
        totals = {"size": torch.tensor(self.size), "seconds": torch.tensor(self.seconds, dtype=torch.float64)}
        return totals | {"sums": self.sums, "products": self.products} | self.rows

    @classmethod
    def load(cls, state: Mapping[str, Tensor]) -> Self:
        rows = dict(state)
        size, seconds = int(rows.pop("size")), float(rows.pop("seconds"))
        return cls(size, rows, rows.pop("sums"), rows.pop("products"), seconds)


@dataclass
class Evaluator:
    """Every process draws its share of each set, and all of them see the same scores.

    Args:
        extract: Gives the `features`.
        originals: The real samples that a sampler might copy.
        previews: How many of a set's first samples are kept as they are.
        thorough: Whether scores also have the figures that need many samples: the Fréchet distance and precision.
        metric: It then stands in for the distance.
        after_round: Hears of the number of samples in each round of drawing.

    Attributes:
        reference: The set that distances are taken from.
        teachers: The teacher's own set, beside which variety and speed are given.
    """

    teacher: Teacher
    features: Features
    extract: Extractor
    shift: Shift
    seed: int
    cluster: Cluster
    limit: BatchLimit
    originals: Originals | None = None
    previews: int = 0
    thorough: bool = False
    metric: Metric | None = None
    after_round: Callable[[int], object] = lambda count: None
    reference: SampleSet = field(default_factory=SampleSet)
    teachers: SampleSet = field(default_factory=SampleSet)

    @property
    def denoiser(self) -> Denoiser:
        return self.teacher.denoiser

    @property
    def titles(self) -> dict[str, str]:
        """What a table needs to know of the features and the metric."""
        if self.metric:
            return self.features.titles | {"distance": self.metric.name, "metric": self.metric.name}
        return self.features.titles

    def conditions(self, numbers: range) -> Conditions:
        """Samples 2k and 2k + 1 share theirs, so that variety shows within one condition."""
        return self.denoiser.conditioning.numbered([number // 2 for number in numbers], self.denoiser.device)

    def features_of(self, x: Tensor) -> Tensor:
        if not self.features.on_pictures:
            return self.extract(x)
        is_finite = x.flatten(1).isfinite().all(1, keepdim=True).cpu()
        return self.picture_features(self.teacher.images(x)).where(is_finite, torch.nan)

    def picture_features(self, images: Tensor) -> Tensor:
        if images.shape[1] == 4:  # The networks read three channels, so transparency is laid on white.
            images = 1 - images[:, 3:] * (1 - images[:, :3])
        return self.extract(to_bytes(images))

    def _diagnosis(self, x: Tensor, conditions: Conditions, numbers: range) -> Columns:
        conditioning, zeros = self.denoiser.conditioning, torch.zeros(len(x), dtype=torch.long)
        labels = conditions[conditioning.classes.name].cpu() if conditioning.classes else zeros
        examples = zeros + torch.tensor(conditioning.indices([number // 2 for number in numbers]) or [0])
        rows = {"values": sketch(x), "label": labels, "group": labels + 2**20 * examples}
        return rows | keeps(self.denoiser, self.shift, x, conditions, numbers)

    def extend(
        self,
        sets: Mapping[int, SampleSet],
        describe: Callable[[range], Mapping[tuple[int, str], Tensor]],
        count: int,
        allowance: Allowance = Allowance(),
    ) -> None:
        """Add to these sets until they have `count` samples. `describe` gives rows by a set's key and their name."""
        numbers = range(min(each.size for each in sets.values()), count)
        with torch.compiler.set_stance("force_eager"):  # Hooks and odd batch sizes would each cost a compilation.
            for rows in self.cluster.in_rounds(describe, numbers, FEWEST, self.limit.size, allowance):
                for key, samples in sets.items():
                    samples.add({name: each for (owner, name), each in rows.items() if owner == key}, self.previews)
                self.after_round(len(rows[key, "features"]))

    def draw(
        self,
        contender: Contender,
        count: int,
        purpose: str,
        allowance: Allowance = Allowance(),
        diagnose: bool = False,
        sets: dict[int, SampleSet] | None = None,
    ) -> dict[int, SampleSet]:
        """A set for each of its step counts, or these `sets` with more samples.

        Sets with one `purpose` start from the same noise, so that their differences are not chance.
        """
        sets = sets or {steps: SampleSet() for steps in contender.steps}

        def describe_one(steps: int, numbers: range) -> Columns:
            def timed(*batch: Any) -> tuple[Tensor, float]:
                started, x = budget.now(), contender.samplers[steps](*batch)
                x.sum().item()  # This waits for the device.
                return x, max(budget.now() - started, 1e-9) / len(x)

            parts, size = [], sets[steps].size
            drawn = draw(timed, self.denoiser, numbers, f"{self.seed} {purpose}", self.limit, self.conditions)
            for (batch, seconds), conditions in drawn:
                some, numbers = numbers[: len(batch)], numbers[len(batch) :]
                x = self.denoiser.masked(self.denoiser.clipped(batch), conditions)
                rows = {"features": self.features_of(x), "seconds": torch.full((len(x),), seconds)}
                if size < self.previews:
                    rows["preview"] = with_known(x, conditions).cpu()
                if size < DIAGNOSED and diagnose:
                    rows |= self._diagnosis(x, conditions, some)
                parts.append(rows)
            return joined(parts)

        def describe(numbers: range) -> dict[tuple[int, str], Tensor]:
            return {(steps, name): rows for steps in sets for name, rows in describe_one(steps, numbers).items()}

        self.extend(sets, describe, count, allowance)
        return sets

    def _distance_from(self, rows: Tensor) -> KernelDistance | SlicedDistance:
        return self.features.distance(rows, paired=bool(self.denoiser.conditioning) and len(rows) > 4)

    @functools.cached_property
    def _from_reference(self) -> KernelDistance | SlicedDistance:
        return self._distance_from(self.reference.rows["features"])

    def floor(self, count: int) -> Estimate:
        """The distance that a perfect sampler would have, on this many samples."""
        if self.metric:
            return Estimate(0.0)
        return self.cluster.decide(lambda: self._from_reference.floor(count))

    def distance(self, contender: Contender, steps: int, samples: SampleSet, count: int, purpose: str) -> Estimate:
        """Of the set's first `count` samples, which are drawn if it lacks them. A metric draws samples of its own."""
        if metric := self.metric:  # The first process draws them all, since the metric's code is the user's.
            seed, is_strict = f"{self.seed} {purpose}", contender.role != "solver"  # A poor solver just loses.
            with torch.compiler.set_stance("force_eager"):
                return self.cluster.decide(
                    lambda: metric(contender.samplers[steps], count, seed, self.limit, is_strict)
                )
        if samples is self.reference:
            return self.floor(count)
        if samples.size < count:
            self.draw(contender, count, purpose, sets={steps: samples})
        return self.cluster.decide(lambda: self._from_reference(samples.rows["features"][:count]))

    def probe(self, student: Contender) -> list[float]:
        """What the features and any metric make of a few fixed samples. It tells a user's functions apart."""
        values = self.features_of(self.denoiser.blank(2)[0]).flatten(1).double()
        probe = [values.shape[1], float(values.sum()), float(values.square().sum())]
        if self.metric:
            probe.append(self.metric(student.samplers[student.steps[-1]], FEWEST, "probe", self.limit).value)
        return [value if math.isfinite(value) else 0.0 for value in probe]

    def best_solver(self, solvers: Sequence[Solver], first: int, allowance: Allowance = Allowance()) -> Solver:
        """By successive halving, from the `first` few samples of each."""
        # A ranking needs no standard errors, and fewer of the reference's rows.
        rough = self._distance_from(self.reference.rows["features"][:2000])
        sets = {solver: SampleSet() for solver in solvers}

        def distance_of(solver: Solver, count: int) -> float:
            contender = Contender.of_solver(solver, self.denoiser)
            if self.metric:
                return self.distance(contender, solver.steps, sets[solver], count, "search").value
            self.draw(contender, count, "search", sets={solver.steps: sets[solver]})
            return self.cluster.decide(lambda: rough.value(sets[solver].rows["features"]))

        return ranked_solvers(solvers, distance_of, first, lambda: self.cluster.is_over(allowance))[0]

    def _coverage(self, samples: Summary, reference: Summary) -> dict[str, Any]:
        precision, recall = precision_recall(samples.rows, reference.rows)
        if not self.thorough:
            return {"recall": recall}
        return {"frechet": frechet(samples, reference), "precision": precision, "recall": recall}

    def _halves(self, count: int) -> tuple[Tensor, Tensor]:
        """The features of the reference's first samples, of which there are `count` at most, and of its others."""
        features = self.reference.rows["features"]
        size = min(count, len(features) // 2)
        return features[:size], features[size:]

    def _against_the_rest(self, first: Tensor) -> dict[str, Any]:
        return self._coverage(summarise(first.flatten(1)), self.reference.summary(without=len(first)))

    def _diagnostics(self, rows: Columns) -> dict[str, Any]:
        teachers, classes = self.teachers.diagnosed(), self.denoiser.conditioning.classes
        figures: dict[str, Any] = {"variety": variety(rows, teachers)}
        figures |= {f"{name}_accuracy": share(rows[name]) for name in ("class", "condition") if name in rows}
        if classes and "class" in rows:
            figures["weakest_class"] = weakest_class(rows, teachers, classes)
        if self.originals is not None:
            figures |= {"copies": self.originals.copies(rows["values"]), "copies_by_chance": self.originals.chance}
        return figures

    def _figures(self, samples: SampleSet, size: int, reference: Summary | None) -> dict[str, Any]:
        if samples is self.reference:
            figures = self._against_the_rest(self._halves(size)[0])
            figures.pop("frechet", None)
        else:
            own = samples.summary() if size == samples.size else summarise(samples.rows["features"][:size].flatten(1))
            figures = self._coverage(own, reference or self.reference.summary())
        if "values" in samples.rows:
            figures |= self._diagnostics(samples.diagnosed())
            figures["speedup"] = self.teachers.seconds / samples.seconds
        if samples is self.teachers:
            figures["variety"] = Estimate(1.0)
        return figures

    def score(
        self,
        contender: Contender,
        steps: int,
        samples: SampleSet,
        count: int | None = None,
        reference: Summary | None = None,
    ) -> Score:
        """Of a set's first `count` samples, or of all. `reference` stands in for the reference's own summary."""
        size = min(count or samples.size, samples.size)
        return Score(
            role=contender.role,
            sampler=contender.name,
            settings=contender.settings,
            steps=steps,
            samples=size,
            seed=self.seed,
            distance=self.distance(contender, steps, samples, size, "verdict"),
            images_per_second=1 / samples.seconds,
            **self.cluster.decide(lambda: self._figures(samples, size, reference)),
        )

    def real_scores(self, count: int) -> list[Score]:
        """Real samples against other real samples, as a perfect sampler would score. A metric has no such row."""
        if self.reference is self.teachers or self.metric:
            return []
        (first, rest), rows = self._halves(count), self.reference.diagnosed()

        def measured() -> Score:
            figures = self._against_the_rest(first)
            figures["distance"] = self._distance_from(rest)(first)
            # A row with a condition of its own shows no variety within it. Rows that repeat are no collapse.
            if rows and not self.denoiser.conditioning.specs and len(places := distinct_rows(rows["values"])) >= 4:
                figures["variety"] = variety(taken(rows, places), self.teachers.diagnosed())
            return Score(role="real", sampler="Real data", steps=0, samples=len(first), seed=self.seed, **figures)

        return [self.cluster.decide(measured)]
