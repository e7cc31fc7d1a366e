"""When the student is validated during a run, and what is done with the result."""

import dataclasses
import functools
import math
from typing import Any

from torch import Tensor

from hsivi_diffusers.distillation.calibration.dataset import Dataset
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.run.best import BestWeights
from hsivi_diffusers.run.budget import Budget
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.plan import LIMIT
from hsivi_diffusers.run.previews import Previews
from hsivi_diffusers.run.validator import Row, Validator, role_at
from hsivi_diffusers.run.verdict import captions, make_verdict, unvalidated_verdict
from hsivi_diffusers.storage.files import finite_or_none
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Monitor"]


class Monitor:
    """It watches the student that `best` saves, which is the EMA.

    Args:
        validator: None for a run that cannot afford validation. Its last weights are saved.
        insists: Whether to validate even when that takes more than its share of the time.
    """

    def __init__(
        self, teacher: Teacher, best: BestWeights, validator: Validator | None, console: Console, insists: bool
    ) -> None:
        self.teacher, self.best, self.validator, self.console, self.insists = teacher, best, validator, console, insists
        self._due_at = 0.0  # The share of the budget that was spent when validation was last due.

    @property
    def seconds(self) -> float:
        return self.validator.seconds if self.validator else 0

    def _previews(self, validator: Validator) -> Previews:
        return Previews(self.best.folder, self.teacher, validator.rivals["teacher"].preview)

    def prepare(self, dataset: Dataset | None, updates: int) -> float:
        """Measure the rivals and the saved weights, unless that is done. Returns the seconds that the end will need."""
        if (validator := self.validator) is None or validator.rivals:
            return 0
        counts = self.best.student.step_counts
        task, passes = "Sampling the teacher and the stock solvers", validator.plan.rival_passes(counts)
        with self.console.bar(desc=task, total=passes // validator.cluster.size, unit=" passes", leave=False) as bar:
            validator.prepare(counts, dataset, bar.update)
        before = validator.seconds
        if updates == 0:
            self.validate(0, validator.clock.seconds)
        else:
            with self.best.loaded() as student:
                self.best.start_again(finite_or_none(_measure(validator, student).distance))
        # For the last validation, the verdict's samples, and its intervals.
        sets = 1.2 + sum(counts) / counts[-1]
        return sets * (validator.seconds - before) + len(counts) * validator.plan.samples / 150

    def validate(self, updates: int, seconds: float) -> None:
        """Measure the student, and save it if it is the best so far."""
        validator, best = self.validator, self.best
        if validator is None:
            best.offer(updates, seconds)
        elif not best.history or best.history[-1]["updates"] != updates:
            row = _measure(validator, best.student)
            best.offer(updates, validator.clock.seconds, row, validator.floor)
            if best.cluster.is_main:
                picture = self._previews(validator).log(row, updates)
                self.console.log(updates, {"distance": row.distance, "variety": row.variety}, picture)

    def validate_if_due(self, budget: Budget, updates: int, seconds: float) -> None:
        count, progress = self.validator.plan.validations if self.validator else 0, budget.progress(updates, seconds)
        if int(progress * count) <= int(self._due_at * count):
            return
        self._due_at = progress
        # If validation has been slower than planned, this one makes way for the two that end the run.
        if self.insists or budget.seconds is None or self.seconds + 1.5 * budget.closing <= LIMIT * budget.seconds:
            self.validate(updates, seconds)

    def standing(self) -> str:
        """For the progress bar."""
        if self.validator is None:
            return ""
        last, best = (entry["distance"] or math.nan for entry in (self.best.history[-1], self.best.saved))
        return f", distance {last:.1f} (saved {best:.1f}, stock solver {self.validator.rivals['solver'].distance:.1f})"

    def conclude(self) -> dict[str, Any]:
        """The verdict on the saved weights. Its pictures go into the folder."""
        validator, trained = self.validator, self.best.saved["updates"] > 0
        if validator is None:
            return unvalidated_verdict(trained)
        with self.best.loaded() as student:
            # On fresh noise: the distance that picked these weights out of several flatters them.
            counts = student.step_counts
            ours = {role_at("student", n, counts): _measure(validator, student, "verdict", n) for n in counts}
        verdict = make_verdict(validator.rivals | ours, validator.reference.ratio_interval, trained)
        if self.best.cluster.is_main:
            self._previews(validator).conclude(validator.rivals | ours, captions(verdict))
        return verdict

    def state_dict(self) -> tuple[dict[str, Any], dict[str, dict[str, Tensor]]]:
        """The part for JSON and the part for safetensors."""
        record: dict[str, Any] = {"validated_at": self._due_at}
        if self.validator is None or not self.validator.rivals:
            return record, {}
        figures, tensors = self.validator.state_dict()
        return record | {"plan": dataclasses.asdict(self.validator.plan), "judge": figures}, {"judge": tensors}

    def load_state_dict(self, record: dict[str, Any], tensors: dict[str, dict[str, Tensor]], progress: float) -> None:
        """`progress` is by the present budget, which may be larger than the stored one."""
        self.best.history, self.best.saved = record["history"], record["shipped"]
        self._due_at = min(record["validated_at"], progress)
        if self.validator is not None and "judge" in record:
            self.validator.load_state_dict(record["judge"], tensors["judge"])


def _measure(validator: Validator, student: Student, purpose: str = "validation", steps: int | None = None) -> Row:
    steps = steps or student.num_layers
    return validator.measure(functools.partial(student.descend, steps=steps), steps, purpose)
