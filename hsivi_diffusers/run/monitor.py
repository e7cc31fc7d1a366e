"""When the student is validated during a run, and what is done with the result."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.distillation.calibration.sources import DataSamples
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.metrics.descriptors import sketch
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.metrics.questions import Originals, keeping_passes
from hsivi_diffusers.metrics.sets import Sampler, draw, pipeline_sampler
from hsivi_diffusers.run.best import BestWeights
from hsivi_diffusers.run.budget import Budget
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.plan import LIMIT, PLANNED
from hsivi_diffusers.run.previews import Previews
from hsivi_diffusers.run.validator import Bench, Validator, role_at
from hsivi_diffusers.run.verdict import Context, Fault, copying, make_verdict, unvalidated_verdict

__all__ = ["Monitor"]

COPY_CHECK = 32  # The fewest samples in which copies are looked for.
WORSE = 1.5  # A student has diverged if it is surely this many times as far off as the saved one.


@dataclasses.dataclass
class Monitor:
    """It watches the student that `best` saves, which is the EMA.

    Args:
        validator: None for a run that cannot afford validation. Its last weights are saved.
        insists: Whether to validate even when that takes more than its share of the time.
        originals: The values of the real samples that training is matched to.
        context: What the verdict needs to know besides its figures.
    """

    best: BestWeights
    validator: Validator | None
    console: Console
    insists: bool
    data: DataSamples | None
    originals: Tensor | None
    context: Context
    bench: Bench
    _due_at: float = 0.0  # The share of the budget that was spent when validation was last due.

    @property
    def seconds(self) -> float:
        return self.validator.seconds if self.validator else 0

    def _previews(self, validator: Validator) -> Previews:
        return Previews(self.best.folder, validator.sets, validator.rivals["teacher"].preview)

    def _draw_rivals(self, validator: Validator, seconds: float | None) -> None:
        counts, task = self.best.student.step_counts, "Sampling the teacher and the stock solvers"
        passes = int(validator.plan.rival_passes(counts)) // validator.cluster.size
        with self.console.bar(desc=task, total=passes, unit=" passes", leave=False) as bar:
            validator.prepare(counts, self.data, seconds, bar.update)

    def prepare(self, budget: Budget, updates: int) -> float:
        """Measure the rivals and the saved weights, unless that is done. Returns the seconds that the end will need."""
        if (validator := self.validator) is None or validator.rivals:
            return 0
        self._draw_rivals(validator, None if self.insists else budget.share(PLANNED))
        before, counts, plan = validator.seconds, self.best.student.step_counts, validator.plan
        if updates == 0:
            self.validate(0, validator.clock.seconds)
        else:
            with self.best.loaded() as student:
                self.best.start_again(validator.distance(validator.draw(_sampler(student), counts[-1], "validation")))
        return (validator.seconds - before) * (1.2 + plan.verdict_passes(counts) / plan.set_passes(counts[-1]))

    def validate(self, updates: int, seconds: float) -> None:
        """Measure the student, and save it if it is the best so far."""
        validator, best = self.validator, self.best
        if validator is None:
            best.offer(updates, seconds)
        elif not best.history or best.history[-1]["updates"] != updates:
            samples = validator.draw(_sampler(best.student), best.student.num_layers, "validation")
            distance = validator.distance(samples)
            best.offer(updates, validator.clock.seconds, distance, validator.floor)
            if best.cluster.is_main:
                self.console.log(updates, {"distance": distance.value}, self._previews(validator).log(samples, updates))

    def validate_if_due(self, budget: Budget, updates: int, seconds: float) -> bool:
        """Returns whether it found that training has diverged."""
        count, progress = self.validator.plan.validations if self.validator else 0, budget.progress(updates, seconds)
        if int(progress * count) <= int(self._due_at * count):
            return False
        self._due_at = progress
        # If validation has been slower than planned, this one makes way for the two that end the run.
        if (
            not self.insists
            and budget.seconds is not None
            and self.seconds + 1.2 * budget.closing > LIMIT * budget.seconds
        ):
            return False
        self.validate(updates, seconds)
        last, saved = (Estimate.of(entry, "distance") for entry in (self.best.history[-1], self.best.saved))
        floor = self.validator.floor if self.validator else 0
        return last.above(saved, 3, max((WORSE - 1) * saved.value, 2 * floor)) or last.value == math.inf

    def standing(self) -> str:
        """For the progress bar."""
        if self.validator is None:
            return ""
        last, best = (Estimate.of(entry, "distance").value for entry in (self.best.history[-1], self.best.saved))
        return f", distance {last:.1f} (saved {best:.1f}, stock solver {self.validator.to_beat:.1f})"

    def conclude(self, setbacks: int, until: float | None) -> dict[str, Any]:
        """The verdict on the saved weights, from as many samples as there is time for. It also saves pictures."""
        context = self.context._replace(trained=self.best.saved["updates"] > 0, setbacks=setbacks)
        pipeline, autocast = self.best.pipeline(), self.bench.teacher.denoiser.autocast
        precision = torch.autocast(pipeline.device.type, autocast, enabled=autocast is not None)
        saved = {steps: precision(pipeline_sampler(pipeline, steps)) for steps in self.best.student.step_counts}
        copies = self._copies(saved)
        if self.validator is None:
            verdict = unvalidated_verdict(context, copies)
            self.best.mark(verdict["outcome"], bool(copies))
            return verdict
        validator, counts = self._able_to_ask(self.validator), self.best.student.step_counts
        if until is not None:  # Validation may have been slower than planned, and has only its share.
            until = min(until, validator.clock.read() + LIMIT * until - self.seconds)
        with torch.no_grad():
            samplers = {role_at("student", steps, counts): (saved[steps], steps) for steps in counts}
            racing = {"teacher": validator.many_steps.on(validator.teacher)} | {
                role: each for role, (each, _) in samplers.items()
            }
            seconds, sets = (
                {role: validator.seconds_each(each) for role, each in racing.items()},
                dict(validator.rivals),
            )
            for turn, (role, (sampler, steps)) in enumerate(reversed(samplers.items())):
                now, plan = validator.clock.read(), validator.plan
                share = plan.set_passes(steps, True) / sum(
                    plan.set_passes(each, True) for each in counts[: len(counts) - turn]
                )
                end = None if until is None or self.insists else now + 1.2 * share * (until - now)
                # On fresh noise: the distance that picked these weights out of several flatters them.
                sets[role] = validator.draw(sampler, steps, "verdict", asked=True, until=end)
                validator.plan = dataclasses.replace(plan, samples=sets[role].size)
        originals = None if self.originals is None else Originals(self.originals)
        rows = validator.figures(sets, originals)
        for role, each in seconds.items():
            rows[role] |= each.named("seconds")
        verdict = make_verdict(
            rows, context._replace(features=validator.features.method, chance=originals.chance if originals else None)
        )
        self.best.mark(verdict["outcome"], bool(copies) or any("copy" in each["finding"] for each in verdict["faults"]))
        if self.best.cluster.is_main:
            self._previews(validator).conclude(sets, verdict)
        return verdict

    def _copies(self, samplers: dict[int, Sampler]) -> list[Fault]:
        """For a run whose verdict has too few samples to show copies."""
        if self.originals is None or (self.validator and self.validator.plan.samples >= COPY_CHECK):
            return []
        originals, teacher, bench = Originals(self.originals), self.bench.teacher.denoiser, self.bench

        def copies(sampler: Sampler) -> Estimate:
            batches = draw(sampler, teacher, range(COPY_CHECK), "copies", bench.limit)
            return originals.copies(torch.cat([sketch(teacher.clipped(x)) for x, _ in batches]))

        def faults() -> list[Fault]:
            found = [copying(steps, copies(sampler), originals.chance) for steps, sampler in samplers.items()]
            return [fault for fault in found if fault]

        return bench.cluster.decide(faults)

    def _able_to_ask(self, validator: Validator) -> Validator:
        """A run from before format 4 validates as it began, but its verdict needs sets that are drawn anew."""
        if validator.plan.asks:
            return validator
        conditioning = validator.teacher.conditioning
        changes = {
            "measure": "views",
            "asks": True,
            "mirrored": not conditioning,
            "keeping": keeping_passes(conditioning),
        }
        fresh = Validator(validator.bench, dataclasses.replace(validator.plan, **changes))  # type: ignore[arg-type]
        self._draw_rivals(fresh, None)
        return fresh

    def state_dict(self) -> tuple[dict[str, Any], dict[str, dict[str, Tensor]]]:
        """The part for JSON and the part for safetensors."""
        record: dict[str, Any] = {"validated_at": self._due_at, "extends": self.context.earlier}
        tensors = {} if self.originals is None else {"originals": {"values": self.originals}}
        if self.validator is None or not self.validator.rivals:
            return record, tensors
        figures, sets = self.validator.state_dict()
        return record | {"plan": dataclasses.asdict(self.validator.plan), "judge": figures}, tensors | {"judge": sets}

    def load_state_dict(self, record: dict[str, Any], tensors: dict[str, dict[str, Tensor]], progress: float) -> None:
        """`progress` is by the present budget, which may be larger than the stored one."""
        self.best.history, self.best.saved = record["history"], record["shipped"]
        self._due_at = min(record["validated_at"], progress)
        if (
            self.validator is not None
            and "judge" in record
            and record["plan"]["measure"] == self.validator.plan.measure
        ):
            self.validator.load_state_dict(record["judge"], tensors["judge"])


def _sampler(student: Student, steps: int | None = None) -> Sampler:
    return functools.partial(student.descend, steps=steps)
