"""When the student is validated during a run, and what is done with the result."""

import functools
import math
from typing import Any

from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.evaluation.descriptors import PASSES
from hsivi_diffusers.runner.best import finite_or_none
from hsivi_diffusers.runner.previews import Previews
from hsivi_diffusers.runner.state import Run
from hsivi_diffusers.runner.validation import Row, Validator, role_at
from hsivi_diffusers.runner.validation_plan import LIMIT
from hsivi_diffusers.runner.verdict import captions, make_verdict, unvalidated_verdict

__all__ = ["conclude", "prepare_validation", "standing", "validate", "validate_if_due"]


def _measure(validator: Validator, student: Student, purpose: str = "validation", steps: int | None = None) -> Row:
    steps = steps or student.num_layers
    return validator.measure(functools.partial(student.descend, steps=steps), steps, purpose)


def _previews(run: Run, validator: Validator) -> Previews:
    return Previews(run.folder, run.teacher, validator.rivals["teacher"].preview)


def prepare_validation(run: Run) -> None:
    """Draw the reference and the rivals, and measure the weights that are saved, as the ones to beat."""
    if run.plan is None or run.validator is not None:
        return
    validator = run.new_validator(run.plan)
    with run.console.bar(desc="Sampling the teacher and the stock solvers", unit=" passes", leave=False) as bar:
        validator.prepare(run.config.step_counts, bar.update)
    run.validator, before = validator, validator.seconds
    if run.training.updates == 0:
        validate(run)
    else:
        _remeasure(run, validator)
    # For the last validation, the verdict's samples, and its intervals.
    sets = 1.2 + sum(steps + PASSES for steps in run.config.step_counts) / (run.config.num_steps + PASSES)
    run.budget.closing = sets * (validator.seconds - before) + len(run.config.step_counts) * run.plan.samples / 150


def _remeasure(run: Run, validator: Validator) -> None:
    """A resumed run's earlier distances, if it has any, are of another kind. Only its saved weights are left."""
    best = run.best
    with best.loaded() as student:
        best.saved["distance"] = finite_or_none(_measure(validator, student).distance)
    earlier = [entry | {"distance": None} for entry in best.history if entry["updates"] != best.saved["updates"]]
    best.history = sorted([*earlier, best.saved], key=lambda entry: entry["updates"])


def validate(run: Run) -> None:
    """Measure the student's EMA, and save it if it is the best so far."""
    validator, updates = run.validator, run.training.updates
    if validator is None:
        run.best.offer(updates, run.clock.seconds)
    elif not run.best.history or run.best.history[-1]["updates"] != updates:
        row = _measure(validator, run.training.ema)
        run.best.offer(updates, run.clock.seconds, row, validator.rivals["teacher"].distance)
        if run.cluster.is_main:
            picture = _previews(run, validator).log(row, updates)
            run.console.log(updates, {"distance": row.distance, "variety": row.variety}, picture)


def validate_if_due(run: Run) -> None:
    validator, budget, progress = run.validator, run.budget, run.progress
    count = validator.plan.validations if validator else 0
    if validator is None or int(progress * count) <= int(run.validated_at * count):
        return
    run.validated_at = progress
    # If validation has been slower than planned, this one makes way for the two that end the run.
    affordable = budget.seconds is None or validator.seconds + 1.5 * budget.closing <= LIMIT * budget.seconds
    if affordable or run.config.num_validation_images:
        validate(run)


def standing(run: Run) -> str:
    """For the progress bar."""
    if run.validator is None:
        return ""
    last, best = (entry["distance"] or math.nan for entry in (run.best.history[-1], run.best.saved))
    return f", distance {last:.1f} (saved {best:.1f}, stock solver {run.validator.rivals['solver'].distance:.1f})"


def conclude(run: Run) -> dict[str, Any]:
    """The verdict on the saved weights. Its pictures go into the folder."""
    validator, trained = run.validator, run.best.saved["updates"] > 0
    if validator is None:
        return unvalidated_verdict(trained)
    with run.best.loaded() as student:
        # On fresh noise: the distance that picked these weights out of several flatters them.
        counts = student.step_counts
        rows = validator.rivals | {
            role_at("student", n, counts): _measure(validator, student, "verdict", n) for n in counts
        }
    verdict = make_verdict(rows, validator.reference.ratio_interval, trained)
    if run.cluster.is_main:
        _previews(run, validator).conclude(rows, captions(verdict))
    return verdict
