"""What a new run measures before it trains, against the clock, and a resumed run takes from its checkpoint."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.prior import Regression
from hsivi_diffusers.distillation.calibration.measuring import FEWEST_REFERENCES, REFERENCE_SHARE, measure_teacher
from hsivi_diffusers.distillation.calibration.pretrained import load_pretrained
from hsivi_diffusers.distillation.calibration.reference import (
    Reference,
    fit_reference,
    reference_rows,
    stored_reference,
)
from hsivi_diffusers.distillation.calibration.regression import ROW_PASSES, fit_regressions, rung_means
from hsivi_diffusers.distillation.calibration.shift import measure_shift, schedule_note
from hsivi_diffusers.distillation.calibration.sources import DataSamples, Source
from hsivi_diffusers.distillation.recipes import Measurements, Recipe, make_recipe, stored_recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.distillation.views import View, make_views
from hsivi_diffusers.hardware.clock import Clock, timer
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.budget import Budget, Forecast
from hsivi_diffusers.run.checkpoints import Checkpoint
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.networks import make_student
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Preparer", "Setting"]

FOLLOWING_SHARE = 0.03  # Of a run, for the prior's regressions. Every class gets a row, whatever that costs.
FEWEST_FOLLOWED, MOST_FOLLOWED, MOST_FOR_A_CLASS = 8, 1024, 8
NO_PRIOR = (
    "This sampler starts from pure noise, so that any loop can run it. If you sample with the pipeline, or your loop "
    "calls scale_model_input, add --prior fitted: its colours and shapes come out truer, at no cost."
)


class Setting(NamedTuple):
    """`originals` holds the values of the reference, if that is of real samples."""

    recipe: Recipe
    shift: Shift
    student: Student
    views: Mapping[str, View]
    reference: Reference
    originals: Tensor | None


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

    def _regressions(self, student: Student, shift: Shift, passes: float) -> dict[str, Regression]:
        teacher = self.teacher.denoiser
        conditioning, affordable = teacher.conditioning, int(FOLLOWING_SHARE * passes / (ROW_PASSES * teacher.passes))
        classes, examples = len(conditioning.turns.labels) if conditioning.turns else 0, conditioning.conditions
        most = min(len(examples) - examples.held_out, MOST_FOLLOWED) if examples else MOST_FOR_A_CLASS * classes
        fewest = max(classes, FEWEST_FOLLOWED)
        count = max(min(affordable, most), fewest)
        rows = self._gathered(
            lambda numbers: rung_means(teacher, student, shift, numbers, self.limit),
            count,
            2 * FOLLOWING_SHARE,
            fewest,
            "Prior",
        )
        return self.cluster.decide(lambda: fit_regressions(rows))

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
        console.say(NO_PRIOR * (config.recipe == "fast" and config.prior is None and not recipe.prior_rank))
        student = make_student(config, teacher, recipe)
        if not measured.references:
            return Setting(recipe, shift, student, {}, Reference(None, {}, {}), None)

        follows = recipe.prior_rank and teacher.denoiser.conditioning
        regressions = self._regressions(student, shift, forecast.passes * cluster.size) if follows else {}
        views = make_views(teacher.denoiser, student, shift, pretrained)
        views, noise = (
            {name: views[name] for name in views if name in recipe.view_weights},
            cluster.generator(config.seed),
        )

        def rows_of(numbers: range) -> Mapping:
            batches = source.batches(numbers, shift, f"{config.seed} training", limit, measured.effort)
            return reference_rows(batches, student, views, regressions, limit, noise)

        rows = self._gathered(rows_of, measured.references, REFERENCE_SHARE, FEWEST_REFERENCES, "Reference")
        originals = rows.pop(("values", 0))
        recipe = make_recipe(
            measured._replace(references=min(len(originals), measured.references), updates=again().updates), config
        )
        reference = cluster.decide(lambda: fit_reference(rows, student, views, regressions, recipe))
        return Setting(recipe, shift, student, views, reference, originals if isinstance(source, DataSamples) else None)

    def as_stored(self, source: Source, checkpoint: Checkpoint) -> Setting:
        teacher, recipe, factors = self.teacher.denoiser, stored_recipe(checkpoint.record), checkpoint.record["shift"]
        shift = Shift(*factors or self.cluster.decide(lambda: measure_shift(teacher, source, 16, self.limit)[0]))
        reference, originals = (
            stored_reference(checkpoint.tensors),
            checkpoint.tensors.get("originals", {}).get("values"),
        )
        pretrained = (
            load_pretrained(teacher, self.cluster, self.console.say) if "pretrained" in reference.targets else None
        )
        student = make_student(self.config, self.teacher, recipe, fresh=False)
        return Setting(recipe, shift, student, make_views(teacher, student, shift, pretrained), reference, originals)
