"""What a new run measures before it trains, against the clock, and a resumed run takes from its checkpoint."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.prior import Prior, Regression
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.distillation.calibration.measuring import FEWEST_REFERENCES, REFERENCE_SHARE, measure_teacher
from hsivi_diffusers.distillation.calibration.pretrained import load_pretrained
from hsivi_diffusers.distillation.calibration.prior import (
    FEWEST_CONDITIONS,
    MOST_CLASSES,
    PAIR_PASSES,
    condition_octiles,
    fit_prior,
    flow_pairs,
)
from hsivi_diffusers.distillation.calibration.reference import (
    Reference,
    fit_reference,
    reference_rows,
    stored_reference,
)
from hsivi_diffusers.distillation.calibration.shift import measure_shift, schedule_note
from hsivi_diffusers.distillation.calibration.sources import Source
from hsivi_diffusers.distillation.recipes import Measurements, Recipe, make_recipe, stored_recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.distillation.views import View, make_views
from hsivi_diffusers.hardware.clock import Clock, timer
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.descriptors import sketch
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.budget import Budget, Forecast
from hsivi_diffusers.run.checkpoints import Checkpoint
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.networks import make_student
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Preparer", "Setting"]

PRIOR_SHARE = 0.04  # Of a run. Every class gets a pair, whatever that costs.
FEWEST_PAIRS, MOST_PAIRS = 16, 1024
ORIGINALS_SHARE = 0.03


class Setting(NamedTuple):
    recipe: Recipe
    shift: Shift
    student: Student
    views: Mapping[str, View]
    reference: Reference


@dataclass
class Preparer:
    """All processes draw `step` samples between two readings of the clock, and each `limit.size` at a time."""

    config: DistillConfig
    cluster: Cluster
    clock: Clock
    console: Console
    teacher: Teacher
    limit: BatchLimit
    step: int

    def timer(self, share: float) -> Callable[[], bool]:
        return timer(Budget.of(self.config).share(share))

    def _gathered(self, work: Callable[[range], Mapping], count: int, share: float, fewest: int, task: str) -> dict:
        """The rows that `work` gives for up to `count` numbers, in about that share of the run's time."""
        seconds, cluster, parts = Budget.of(self.config).share(share), self.cluster, []
        until = None if seconds is None else self.clock.read() + seconds
        step = math.ceil(max(fewest, self.step) / (2 * cluster.size)) * 2 * cluster.size
        with self.console.bar(desc=task, total=count, leave=False) as bar:
            for numbers in self.clock.rounds(count, step, until):
                parts.append(
                    {key: cluster.gather(rows) for key, rows in work(cluster.share(numbers, multiple=2)).items()}
                )
                bar.update(len(numbers))
        return {key: torch.cat([part.pop(key) for part in parts]) for key in list(parts[0])}

    def _prior(self, student: Student, shift: Shift, passes: float) -> tuple[Prior | None, dict[str, Regression]]:
        teacher, top = self.teacher.denoiser, int(student.levels[-1])
        if (tables := condition_octiles(teacher)) is None:
            self.console.say(
                f"The sampler starts from pure noise, since a prior needs {FEWEST_CONDITIONS} different conditions."
            )
            return None, {}
        classes = len(teacher.conditioning.classes.labels) if teacher.conditioning.classes else 0
        fewest = max(classes if classes <= MOST_CLASSES else 0, FEWEST_PAIRS)
        count = max(min(int(PRIOR_SHARE * passes / (PAIR_PASSES * teacher.passes)), MOST_PAIRS) // 4 * 4, fewest)
        pairs = self._gathered(
            lambda numbers: flow_pairs(teacher, top, shift, tables, numbers, self.limit),
            count,
            PRIOR_SHARE,
            fewest,
            "Prior",
        )
        return self.cluster.decide(lambda: fit_prior(pairs, float(teacher.abar[top]), math.prod(teacher.shape)))

    def originals(self, dataset: Dataset) -> Tensor:
        """The values of the rows in which copies are looked for."""
        rows = [*dataset.trained, *dataset.held_out]

        def read(numbers: range) -> Mapping:
            places = [(rows, number) for number in numbers]
            return {"values": sketch(dataset.read(places)[0])}

        return self._gathered(read, len(rows), ORIGINALS_SHARE, 32, "Reading the data")["values"]

    def anew(self, source: Source, known: Measurements, forecast: Forecast, again: Callable[[], Forecast]) -> Setting:
        """`again` times the device anew, for the learning rate to follow the updates that are then left."""
        config, cluster, console, teacher, limit = self.config, self.cluster, self.console, self.teacher, self.limit
        measured = cluster.decide(
            lambda: measure_teacher(teacher, source, config, known, forecast.passes, limit, self.timer)
        )
        console.warn(schedule_note(teacher.denoiser, measured.shift))
        pretrained = load_pretrained(teacher.denoiser, cluster, console.say) if measured.pretrained else None
        measured = measured._replace(pretrained=pretrained is not None)
        recipe, shift = make_recipe(measured, config), measured.shift
        console.say(recipe.note)
        student = make_student(config, teacher, recipe)
        if not measured.references:
            return Setting(recipe, shift, student, {}, Reference(None, {}, {}))

        prior, regressions = None, {}
        if config.fits_prior:
            prior, regressions = self._prior(student, shift, forecast.passes * cluster.size)
        views = make_views(teacher.denoiser, student, shift, pretrained)
        views, noise = (
            {name: views[name] for name in views if name in recipe.view_weights},
            cluster.generator(config.seed),
        )

        def rows_of(numbers: range) -> Mapping:
            batches = source.batches(numbers, shift, f"{config.seed} training", limit, measured.effort)
            return reference_rows(batches, student, views, limit, noise)

        rows = self._gathered(rows_of, measured.references, REFERENCE_SHARE, FEWEST_REFERENCES, "Reference")
        count = min(map(len, rows.values()), default=0)
        recipe = make_recipe(
            measured._replace(references=min(count, measured.references), updates=again().updates), config
        )
        targets = cluster.decide(lambda: fit_reference(rows, student, views, recipe))
        return Setting(recipe, shift, student, views, Reference(prior, regressions, targets))

    def as_stored(self, source: Source, checkpoint: Checkpoint) -> Setting:
        teacher, recipe, factors = self.teacher.denoiser, stored_recipe(checkpoint.record), checkpoint.record["shift"]
        shift = Shift(*factors or self.cluster.decide(lambda: measure_shift(teacher, source, 16, self.limit)[0]))
        reference = stored_reference(checkpoint.tensors)
        pretrained = (
            load_pretrained(teacher, self.cluster, self.console.say) if "pretrained" in reference.targets else None
        )
        student = make_student(self.config, self.teacher, recipe, fresh=False)
        return Setting(recipe, shift, student, make_views(teacher, student, shift, pretrained), reference)
