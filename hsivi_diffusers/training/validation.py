"""Validation is a small evaluation. During a run it chooses the weights to save, and at the end it judges them."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import flattened, nested
from hsivi_diffusers.budget import SHARES, Allowance
from hsivi_diffusers.errors import HSIVIError, steps_of
from hsivi_diffusers.evaluation.diagnostics import COPY_CHECK, DIAGNOSED, Originals, diagnosis_passes, read_originals
from hsivi_diffusers.evaluation.evaluator import FEWEST, Contender, Evaluator, SampleSet
from hsivi_diffusers.evaluation.features import FEATURES, Extractor
from hsivi_diffusers.evaluation.restoring import load_sampler
from hsivi_diffusers.evaluation.views import describe, sketch
from hsivi_diffusers.hardware.precision import DTYPES, choose_precision
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.hub.privacy import mark_copies
from hsivi_diffusers.method.recipe import Phase
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.scheduling_hsivi import HSIVIScheduler
from hsivi_diffusers.scoring.report import verdict_record
from hsivi_diffusers.scoring.scores import Estimate, Role, Score
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.files import Record, merge_into
from hsivi_diffusers.storage.samplers import scheduler_config, set_status
from hsivi_diffusers.teachers.solvers import candidates, search_cost
from hsivi_diffusers.training.distiller import Distiller
from hsivi_diffusers.training.previews import log_preview, save_previews

PLANNED = 0.7  # Of validation's allowance, since a pass does not always take the same time.
MOST = 1024  # Samples in a set.
WORTH_DINOV2 = 24  # A run with fewer samples than this on DINOv2 takes the views, if they allow twice as many.
CHECKS = 4  # Of a run that does not validate: it sees whether its student has diverged, and saves it if not.
RUNAWAY = 3  # A student has diverged if its noise estimates are this many times the size of a teacher's.
PREVIEWS, PREVIEWED_VECTORS = 48, 1024
WORSE = 1.5  # A student has diverged if it is surely this many times as far off as the saved one.


class Plan(NamedTuple):
    """The size of a run's validation.

    Args:
        features: Their name.
        samples: In every set, the teacher's too, so that all of them hold the same classes. 0 for no validation.
        validations: How often the student is validated, evenly over the run and last at its end.
        solvers, search: How many settings of the stock solvers are tried, on how many samples at first.
    """

    features: str
    samples: int = 0
    validations: int = 0
    solvers: int = 0
    search: int = 0


class Costs(NamedTuple):
    """The passes of each part of a plan."""

    baseline: float
    validation: float
    student: float
    solver: float
    search: float
    later_validations: float


def plan_of_size(features: str, samples: int, validations: int | None = None) -> Plan:
    return Plan(
        features,
        samples,
        validations=validations or (2 if samples < 32 else 4),
        solvers=min(28, samples, max(10, samples // 8)),
        search=max(4, samples // 16),
    )


def is_best(distance: Estimate, untrained: Estimate, lowest: Estimate, floor: float) -> bool:
    """Whether weights are not worse than the untrained student's, nor clearly worse than the lowest distance so far.

    Of weights that chance cannot tell apart, the later are kept: the lowest distance owes more to its luck with the few
    samples drawn than to its weights. `floor` is what chance alone adds to a distance.
    """
    return not distance.above(untrained, errors=1) and distance.value < lowest.value + 2 * max(floor, lowest.error)


class Validation:
    """It keeps the best weights of the student's EMA in the output folder, which so is loadable throughout the run.

    They live on disk alone: a copy in memory would be a fifth network.

    Attributes:
        history: Each validation's "updates", "seconds", "distance" and "distance_error".
        saved: The entry whose weights are in the folder. Its distance is None if it was not validated.
        seconds: The time that validation has taken.
        has_new_metric: Whether a resumed run's metric is not the one that it had.
    """

    def __init__(self, distiller: Distiller) -> None:
        self.distiller, self.folder, self.counts = distiller, distiller.config.folder, distiller.config.step_counts
        self.cluster, self.console, self.clock = distiller.cluster, distiller.console, distiller.clock
        stored, parts = (distiller.resumed.record, distiller.resumed.parts) if distiller.resumed else ({}, {})
        self.history: list[Record] = stored.get("history", [])
        self.saved: Record = stored.get("shipped", {"updates": distiller.updates, "seconds": 0.0, "distance": None})
        self.seconds: float = stored.get("cost", {}).get("judging_seconds", 0.0)
        self.has_new_metric = False
        self._due_at: float = stored.get("validated_at", 0.0)  # The progress at which a validation was last due.

        self.plan, extract = self._choose_plan(Plan(**stored["plan"]) if "plan" in stored else None)
        previews = PREVIEWED_VECTORS if len(distiller.teacher.shape) == 1 else PREVIEWS
        self.evaluator = Evaluator(
            distiller.source,
            FEATURES[self.plan.features],
            extract,
            distiller.shift,
            distiller.seed,
            self.cluster,
            distiller.sampling,
            previews=previews,
            metric=distiller.metric,
        )
        sets = nested(parts.get("validation", {}))
        self.originals = sets["originals"]["values"] if "originals" in sets else None
        if self.originals is None and distiller.dataset:
            self.originals = read_originals(distiller.dataset, self.cluster, distiller.budget.allowance("originals"))
        # The distances of the untrained student and of the best, as long as the reference stays the same.
        self._untrained = self._lowest = Estimate(math.inf)
        if "teachers" in sets and stored["titles"] == self.evaluator.titles:
            self.evaluator.teachers = SampleSet.load(sets["teachers"])
            self.evaluator.reference = SampleSet.load(sets["real"]) if "real" in sets else self.evaluator.teachers
            replicates = tuple(stored.get("untrained_replicates", ()))
            self._untrained = Estimate.load(stored, "untrained")._replace(replicates=replicates)
            self._lowest = Estimate.load(stored, "lowest")

    @property
    def _validated_counts(self) -> list[int]:
        """The fewest steps, which need the weights, and the most, where the plans alone may be hard to beat."""
        return sorted({self.counts[0], self.counts[-1]})

    def _costs(self, plan: Plan) -> Costs:
        teacher, features, most = self.distiller.teacher, FEATURES[plan.features], self.counts[-1]
        describing = teacher.cost.passes_in(features.flops) + (2 if features.on_pictures and teacher.latent else 0)
        diagnosing = min(plan.samples, DIAGNOSED) * diagnosis_passes(teacher.conditioning)
        each_solved = most * teacher.passes + describing
        drawn = plan.samples * (2 if self.distiller.metric else 1)  # A metric draws samples of its own.
        validation = sum(drawn * steps + plan.samples * describing for steps in self._validated_counts)
        return Costs(
            baseline=drawn * self.distiller.store.sampler.passes + 3 * plan.samples * describing + diagnosing,
            validation=validation,
            student=drawn * sum(self.counts) + len(self.counts) * (plan.samples * describing + diagnosing),
            solver=drawn * each_solved + diagnosing,
            search=search_cost(plan.solvers, plan.search) * each_solved,
            later_validations=plan.validations * validation,
        )

    def _largest_plan(self, features: str) -> Plan:
        asked = self.distiller.config.num_validation_images
        if asked is not None:
            return plan_of_size(features, asked) if asked else Plan(features)
        plans = [plan_of_size(features, samples) for samples in range(FEWEST, MOST + 1, 4)]
        plans += [plan_of_size(features, MOST, validations) for validations in range(5, 51)]
        passes = PLANNED * self.distiller.budget.allowance("validation", self.cluster.size).passes
        fitting = (plan for plan in reversed(plans) if sum(self._costs(plan)) <= passes)
        return next(fitting, Plan(features))

    def _preferred_plan(self, on_views: Plan) -> tuple[Plan, str | None]:
        """On DINOv2 if the samples are pictures and the run is long enough. Otherwise on the views, and why."""
        asked = self.distiller.config.validation_features
        if asked == "views":
            return on_views, None
        if not self.distiller.teacher.pictures:
            return on_views, "the samples are no pictures"
        plan = self._largest_plan("dinov2-112" if max(self.distiller.source.space.image_shape) <= 128 else "dinov2")
        if not plan.samples or (not asked and plan.samples < min(WORTH_DINOV2, on_views.samples / 2)):
            return on_views, "the run is too short for DINOv2"
        return plan, None

    def _choose_plan(self, stored: Plan | None) -> tuple[Plan, Extractor]:
        """The stored one, or else the preferred one. Either falls back on the views if DINOv2 cannot be had."""
        on_views = self._largest_plan("views")
        plan, reason = (stored, None) if stored and stored.samples else self._preferred_plan(on_views)
        device, extract = self.cluster.device, None
        try:
            extract = FEATURES[plan.features].load(device, DTYPES[choose_precision(device, 384)])
        except HSIVIError:
            if self.distiller.config.validation_features and not stored:
                raise
        if self.cluster.largest(extract is None)[0] or extract is None:
            plan, extract, reason = on_views, describe, "DINOv2 cannot be downloaded"
        if plan.samples and self.distiller.metric:
            self.console.say(f"Validation is by the metric, {self.distiller.metric.name}.")
        elif plan.samples:
            since = f", since {reason}" if reason else ""
            self.console.say(f"Validation is on {FEATURES[plan.features].method}{since}.")
        return plan, extract

    def _allowance(self, passes: float) -> Allowance:
        """For the part of the plan that takes these passes. A size that the user has set is never cut short."""
        if self.distiller.config.num_validation_images:
            return Allowance()
        return self.distiller.budget.allowance("validation", part=passes / sum(self._costs(self.plan)))

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = self.clock.read()
        yield
        self.seconds += self.clock.read() - started

    @property
    def _has_data(self) -> bool:
        return self.distiller.data is not None and self.distiller.data.held_out_count > 0

    def _teacher(self) -> Contender:
        return Contender.of_teacher(self.distiller.store.sampler)

    def begin(self) -> float:
        """Draw the reference and measure the saved weights, unless that is done. Returns the seconds the end needs."""
        evaluator, plan, distiller = self.evaluator, self.plan, self.distiller
        if evaluator.reference.size and evaluator.metric:
            self._notice_new_metric()
        if not plan.samples or evaluator.reference.size:
            return 0
        costs, has_data = self._costs(plan), self._has_data
        with self._timed(), self.console.bar(desc="Sampling the teacher", total=plan.samples, leave=False) as bar:

            def after_round(samples: int) -> None:
                bar.update(min(samples, plan.samples - bar.n))
                self.clock.read()
                self.clock.stop_if_asked()

            evaluator.after_round = after_round
            purpose = "verdict" if has_data else "reference"
            teacher, allowance = self._teacher(), self._allowance(costs.baseline)
            (teachers,) = evaluator.draw(teacher, plan.samples, purpose, allowance, diagnose=True).values()
            self.plan = plan._replace(samples=teachers.size, search=max(4, plan.search * teachers.size // plan.samples))
            evaluator.teachers = teachers
            evaluator.reference = self._held_out(self._allowance(costs.baseline / 2)) if has_data else teachers
            evaluator.after_round = lambda samples: None

        before, costs = self.seconds, self._costs(self.plan)
        distance = self._measure(self.saved_pipeline() if distiller.resumed else distiller.ema_pipeline())
        self._untrained = self._lowest = distance
        self.saved = self.saved | distance.record("distance")
        if self.saved["updates"]:  # An earlier launch measured the untrained student, against another reference.
            self._untrained = Estimate(math.inf)
        elif not self.history:
            self.history.append(self.saved)
        left = sum(costs) - costs.later_validations - costs.baseline / (2 if self.distiller.metric else 1)
        return 1.2 * (self.seconds - before) * left / costs.validation

    def _notice_new_metric(self) -> None:
        """A function may have changed under its name. Figures of the earlier one then say nothing of later weights."""
        distance = self._measure(self.saved_pipeline(), log=False)
        if not math.isclose(distance.value, Estimate.load(self.saved, "distance").value, rel_tol=1e-2, abs_tol=1e-9):
            self.console.say("The metric is not the one that the run had, so the saved weights are measured anew.")
            self.has_new_metric, self._untrained, self._lowest = True, Estimate(math.inf), distance
            self.saved = self.saved | distance.record("distance")
            self.history = [self.saved]

    def _held_out(self, allowance: Allowance) -> SampleSet:
        data, evaluator, samples = self.distiller.data, self.evaluator, SampleSet()
        assert data is not None

        def describe_rows(numbers: range) -> dict[tuple[int, str], Tensor]:
            x, labels = data.held_out(numbers)
            x = evaluator.denoiser.clipped(x)
            rows = {"features": evaluator.features_of(x), "preview": x}
            rows |= {"values": sketch(x), "group": torch.tensor(labels)}
            return {(0, name): each for name, each in rows.items()}

        # More would hardly lessen a set's sampling error, and a network's features are costly.
        count = min(data.held_out_count, (2 if evaluator.features.flops else 8) * self.plan.samples)
        evaluator.extend({0: samples}, describe_rows, count, allowance)
        return samples

    def _measure(self, pipeline: HSIVIPipeline, log: bool = True) -> Estimate:
        """Its mean distance at the validated counts. Its first samples at the most steps go into the log."""
        distiller, evaluator = self.distiller, self.evaluator
        sets = {count: SampleSet() for count in self._validated_counts}
        steps, samples = self.counts[-1], sets[self.counts[-1]]
        with self._timed():
            student = Contender.of_pipeline(pipeline, list(sets), distiller.teacher.autocast)
            distances = [evaluator.distance(student, *each, self.plan.samples, "validation") for each in sets.items()]
            distance = Estimate.mean(distances)
            if not samples.size:
                evaluator.draw(student, min(self.plan.samples, evaluator.previews), "validation", sets={steps: samples})
        if self.cluster.is_main and log:
            picture = log_preview(self.folder, evaluator, samples, distiller.updates)
            self.console.log(distiller.updates, {"distance": distance.value}, picture)
        return distance

    @functools.cached_property
    def _floor(self) -> float:
        return self.evaluator.floor(self.plan.samples).value

    @torch.no_grad()
    def _has_run_away(self) -> bool:
        """For a run that does not validate."""
        teacher = self.distiller.teacher
        (x, conditions), timesteps = teacher.blank(2), torch.full((2,), len(teacher.abar) // 2, device=teacher.device)
        networks = self.distiller.ema.denoiser, teacher
        own, teachers = (float(each(x, timesteps, conditions).square().mean().sqrt()) for each in networks)
        return bool(self.cluster.largest(not own <= RUNAWAY * max(teachers, 1))[0])

    def validate(self) -> None:
        """Measure the student, and save it if it is the best so far. Without a plan, it is unless it has run away."""
        distiller = self.distiller
        if any(entry["updates"] == distiller.updates for entry in [self.saved, *self.history[-1:]]):
            return
        entry: Record = {"updates": distiller.updates, "seconds": round(self.clock.seconds, 1), "distance": None}
        is_better = all(weight.isfinite().all() for weight in distiller.ema.parameters())
        if self.plan.samples:
            distance = self._measure(distiller.ema_pipeline())
            is_better = is_better and is_best(distance, self._untrained, self._lowest, self._floor)
            self._lowest = min(self._lowest, distance)
            entry |= distance.record("distance")
            self.history.append(entry)
        elif self._has_run_away():
            is_better = False
        if is_better:
            self.saved = entry
            self.save(distiller.ema_pipeline())

    def validate_if_due(self, progress: float, closing: float) -> bool:
        """Returns whether it found that training has diverged. `closing` is the seconds that the end will need."""
        count, seconds = self.plan.validations or CHECKS, self.distiller.budget.seconds
        is_due = int(progress * count) > int(self._due_at * count)
        ends_plans = self.distiller.phase is Phase.PLANS and progress >= self.distiller.recipe.warmup.ratio
        self._due_at = progress
        # If validation has been slower than planned, this one makes way for the end of the run.
        is_late = seconds is not None and self.seconds + closing > SHARES["validation"] * seconds
        if not ends_plans and (not is_due or (is_late and not self.distiller.config.num_validation_images)):
            return False
        self.validate()
        if not self.plan.samples:
            return self.saved["updates"] != self.distiller.updates
        last, saved = (Estimate.load(entry, "distance") for entry in (self.history[-1], self.saved))
        return last.above(saved, 3, max((WORSE - 1) * abs(saved.value), 2 * self._floor)) or last.value == math.inf

    def standing(self) -> str:
        """For the progress bar."""
        if not self.history or not self.plan.samples:
            return ""
        last, best = (Estimate.load(entry, "distance").value for entry in (self.history[-1], self.saved))
        return f", {self.evaluator.titles['distance']} {last:.3g} (saved {best:.3g})"

    def save(self, pipeline: HSIVIPipeline) -> None:
        if self.cluster.is_main:
            with merge_into(self.folder) as draft:
                pipeline.save_pretrained(draft)
                saved = {self.folder / file.relative_to(draft) for file in ownership.pipeline_files(draft)}
            ownership.delete(set(ownership.pipeline_files(self.folder)) - saved, within=self.folder)
            if (self.folder / layout.CARD).exists():  # Its figures are of the weights that were there.
                update_card(self.folder)

    def saved_pipeline(self) -> HSIVIPipeline:
        """The sampler as it loads from its files. Only the first process reads those."""
        source, config = self.distiller.source, self.cluster.decide(lambda: scheduler_config(self.folder))
        if self.cluster.is_main:
            pipeline = load_sampler(self.folder, source)
        else:
            network = source.denoiser.trainable_copy().network
            pipeline = HSIVIPipeline(network, HSIVIScheduler.from_config(config), source.decoder)
        self.cluster.broadcast_(pipeline.unet.state_dict().values())
        return pipeline

    def conclude(self, earlier: Record | None) -> Record:
        """Judge the saved sampler, and note the verdict in its files. `earlier` is the verdict of an extended run."""
        distiller, evaluator = self.distiller, self.evaluator
        evaluator.originals = None if self.originals is None else Originals(self.originals)
        student = Contender.of_pipeline(self.saved_pipeline(), self.counts, distiller.teacher.autocast)
        warnings = [*distiller.warnings, *distiller.findings.warnings]
        with self._timed():
            scores, sets = self._judge(student) if self.plan.samples else (self._look_for_copies(student), {})
        verdict = Verdict(scores, self.counts[-1], warnings, evaluator.titles.get("metric"))
        record = verdict_record(verdict, list(self._remarks(verdict, earlier)))
        if self.cluster.is_main:
            status = {"warning": layout.WARNINGS.get(verdict.outcome), "recommended_steps": record["recommended_steps"]}
            set_status(self.folder, private=distiller.private, unchecked_rows=None, **status)
            if verdict.copies:
                mark_copies(self.folder)
            if sets:
                save_previews(self.folder, evaluator, verdict, sets, distiller.private in layout.MAY_COPY)
        rows = {_row_key(score, self.counts[-1]): score.record() for score in scores if self.plan.samples}
        samples = min((score.samples for score in verdict.of("student")), default=0)
        return record | {"samples": samples, "titles": evaluator.titles, "rows": rows}

    def _judge(self, student: Contender) -> tuple[list[Score], dict[tuple[Role, int], SampleSet]]:
        """The student is drawn on fresh noise, since the distance that picked its weights out of several flatters them.

        A stock solver is drawn only where it decides: at the count to recommend, and if that is no gain, at the fewest.
        """
        evaluator, plan, costs = self.evaluator, self.plan, self._costs(self.plan)
        drawn = evaluator.draw(student, plan.samples, "verdict", self._allowance(costs.student), diagnose=True)
        count = drawn[self.counts[-1]].size
        if evaluator.originals:
            evaluator.draw(student, COPY_CHECK, "verdict", diagnose=True, sets=drawn)
        teacher = self._teacher()
        scores = [evaluator.score(teacher, teacher.steps[0], evaluator.teachers, count)]
        scores += [evaluator.score(student, steps, samples, count) for steps, samples in drawn.items()]
        scores += evaluator.real_scores(count)
        sets: dict[tuple[Role, int], SampleSet] = {("student", steps): samples for steps, samples in drawn.items()}
        sets["teacher", teacher.steps[0]] = evaluator.teachers

        verdict = Verdict(scores, self.counts[-1])
        deciding = [verdict.candidate.steps, verdict.sound[0].steps] if verdict.candidate else [self.counts[-1]]
        for steps in dict.fromkeys(deciding):
            field = candidates(evaluator.denoiser, steps)[: plan.solvers]
            best = evaluator.best_solver(field, plan.search, self._allowance(costs.search))
            solver = Contender.of_solver(best, evaluator.denoiser)
            sets["solver", steps] = evaluator.draw(solver, count, "verdict", diagnose=True)[steps]
            scores.append(evaluator.score(solver, steps, sets["solver", steps]))
            if Verdict(scores, self.counts[-1]).outcome != "no gain":
                break
        return scores, sets

    def _look_for_copies(self, student: Contender) -> list[Score]:
        """A run with data does that, even if it validates nothing."""
        if (originals := self.evaluator.originals) is None:
            return []
        scores = []
        for steps, samples in self.evaluator.draw(student, COPY_CHECK, "verdict", diagnose=True).items():
            values = samples.rows["values"]
            distance = Estimate(0 if values.isfinite().all() else math.inf)  # Only whether it is finite is known.
            copies = self.cluster.decide(functools.partial(originals.copies, values))
            score = Score(role="student", sampler=student.name, steps=steps, samples=COPY_CHECK, distance=distance)
            scores.append(dataclasses.replace(score, copies=copies, copies_by_chance=originals.chance))
        return scores

    def _remarks(self, verdict: Verdict, earlier: Record | None) -> Iterator[str]:
        """On how the saved sampler came about."""
        if verdict.outcome == "unjudged":
            yield "Not judged: the run was too short to validate, or was told not to."
            yield "Look at its samples with hsivi sample --grid, or give it a larger budget."
        if setbacks := self.distiller.setbacks:
            times = {1: "once", 2: "twice"}.get(setbacks, f"{setbacks} times")
            yield f"Training diverged {times}, and went back to its best weights at a lower learning rate."
        if warning := self.distiller.gradient_warning():
            yield warning
        if not self.saved["updates"]:
            remedy = "Lower --learning_rate" if setbacks else "A larger budget or a lower --learning_rate may help"
            yield f"Training never beat the untrained student, so that is what is saved. {remedy}."
        if earlier and self.plan.samples:
            now = verdict.recommended or verdict.of("student")[-1]
            then = Verdict([*map(Score.load, earlier["rows"].values())], self.counts[-1]).at("student", now.steps)
            if then is None or earlier["titles"] != self.evaluator.titles:
                yield "The run was extended, but its earlier verdict has no figure to compare with."
                return
            effect = "made no clear difference"
            if now.distance.above(then.distance):
                effect = "did harm"
            elif then.distance.above(now.distance):
                effect = "helped"
            change = f"the distance went from {then.distance.value:.3g} to {now.distance.value:.3g}"
            yield f"The extension {effect}: at {steps_of(now.steps)}, {change}."

    def checkpoint(self) -> tuple[Record, dict[str, Tensor]]:
        """Its part of `state.json`, and its tensors."""
        record: Record = {"plan": self.plan._asdict(), "validated_at": self._due_at, "titles": self.evaluator.titles}
        record |= self._untrained.record("untrained") | self._lowest.record("lowest")
        record["untrained_replicates"] = self._untrained.replicates
        evaluator, sets = self.evaluator, {} if self.originals is None else {"originals": {"values": self.originals}}
        if evaluator.reference.size:
            sets["teachers"] = evaluator.teachers.state_dict()
            if evaluator.reference is not evaluator.teachers:
                sets["real"] = evaluator.reference.state_dict()
        return record, flattened(sets)


def _row_key(score: Score, most_steps: int) -> str:
    """Such as "student" at the most steps, and "student-2" at fewer."""
    role = "data" if score.role == "real" else score.role
    return f"{role}-{score.steps}" if score.role in ("student", "solver") and score.steps != most_steps else role
