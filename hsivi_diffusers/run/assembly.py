"""From options and a teacher to a run that is ready to train. This checks and measures, and writes nothing."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.calibration.dataset import Dataset, open_dataset
from hsivi_diffusers.distillation.calibration.measuring import default_batch_sizes, measure_teacher, time_a_pass
from hsivi_diffusers.distillation.calibration.pretrained import load_pretrained
from hsivi_diffusers.distillation.calibration.reference import Reference, fit_reference, stored_reference
from hsivi_diffusers.distillation.calibration.shift import measure_shift, schedule_note
from hsivi_diffusers.distillation.calibration.sources import Source, TeacherSamples
from hsivi_diffusers.distillation.recipes import Measurements, Recipe, make_recipe, stored_recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.distillation.views import View, make_views
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.solvers import candidates
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.best import BestWeights
from hsivi_diffusers.run.budget import Budget, Forecast
from hsivi_diffusers.run.checkpoints import Checkpoint, read_checkpoint, restore
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.monitor import Monitor
from hsivi_diffusers.run.networks import make_student, make_training
from hsivi_diffusers.run.plan import Plan, make_plan
from hsivi_diffusers.run.state import Run
from hsivi_diffusers.run.validator import Validator
from hsivi_diffusers.storage.samplers import steps_text
from hsivi_diffusers.teacher.adapter import Teacher, Usage, load_teacher
from hsivi_diffusers.teacher.autocast import precision_for, set_precision
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["assemble"]

Record = dict[str, Any]


class _Setting(NamedTuple):
    """What a new run measures, and a resumed one takes from its checkpoint."""

    recipe: Recipe
    shift: Shift
    student: Student
    views: Mapping[str, View]
    reference: Reference


class _Fitter(NamedTuple):
    """`source` gives clean samples, `limit.size` at a time."""

    config: DistillConfig
    cluster: Cluster
    console: Console
    teacher: Teacher
    source: Source
    limit: BatchLimit

    def anew(self, known: Measurements, forecast: Forecast) -> _Setting:
        config, cluster, console, teacher, source, limit = self
        console.say(str(forecast))
        measured = cluster.decide(lambda: measure_teacher(teacher, source, config, known, forecast.passes, limit))
        console.say(schedule_note(teacher.denoiser, measured.shift))
        pretrained = load_pretrained(teacher.denoiser, cluster, console.say) if measured.pretrained else None
        recipe = make_recipe(measured._replace(pretrained=pretrained is not None), config)
        console.say(recipe.note)
        student = make_student(config, teacher, recipe)
        views = make_views(teacher.denoiser, student, measured.shift, pretrained)
        numbers = cluster.share(range(measured.references), multiple=2)
        batches = source.batches(numbers, measured.shift, f"{config.seed} training", limit)
        bar = console.bar(iterable=batches, desc="Reference", total=math.ceil(len(numbers) / limit.size), leave=False)
        reference = fit_reference(bar, student, views, recipe, cluster, limit, cluster.generator(config.seed))
        return _Setting(recipe, measured.shift, student, views, reference)

    def as_stored(self, checkpoint: Checkpoint) -> _Setting:
        config, cluster, console, teacher, source, limit = self
        recipe, factors = stored_recipe(checkpoint.record), checkpoint.record["shift"]
        factors = factors or cluster.decide(lambda: measure_shift(teacher.denoiser, source, 16, limit)[0])
        wanted = "pretrained" in recipe.view_weights
        pretrained = load_pretrained(teacher.denoiser, cluster, console.say) if wanted else None
        shift, student = Shift(*factors), make_student(config, teacher, recipe, fresh=False)
        views = make_views(teacher.denoiser, student, shift, pretrained)
        return _Setting(recipe, shift, student, views, stored_reference(checkpoint.tensors))


def assemble(
    config: DistillConfig, source: Any, cluster: Cluster, resumed: Path | None, started: float
) -> tuple[Run, Budget]:
    clock, console, budget = Clock(cluster, started), Console(cluster), Budget.of(config)
    checkpoint = resumed and read_checkpoint(resumed)
    stored = checkpoint.record if checkpoint else {}
    teacher = _load_teacher(config, source, cluster, console, stored)
    dataset, denoiser = _load_dataset(config, teacher, console, stored), teacher.denoiser

    known, forecast = _size_up(config, denoiser, cluster, clock, console, stored)
    limit = BatchLimit(known.batch_size, console.say)
    # Without a backward pass, twice the training batch fits in memory with room to spare.
    sampling = BatchLimit(2 * known.batch_size, console.say)
    fitter = _Fitter(config, cluster, console, teacher, dataset or TeacherSamples(denoiser), sampling)
    setting = fitter.as_stored(checkpoint) if checkpoint else fitter.anew(known, forecast)
    recipe, shift, student, views, reference = setting
    training = make_training(config, denoiser, student, recipe, views, reference, cluster, limit)

    plan = Plan(**stored["plan"]) if "plan" in stored else _plan(config, denoiser, forecast.passes * cluster.size)
    validator = Validator(denoiser, shift, plan, cluster, clock, sampling, config.seed) if plan else None
    best = BestWeights(config.folder, training.ema, teacher.decoder, cluster)
    monitor = Monitor(teacher, best, validator, console, insists=bool(config.num_validation_images))
    run = Run(config, cluster, clock, console, teacher, shift, dataset, training, monitor)
    return run, restore(run, budget, checkpoint) if checkpoint else budget


def _size_up(
    config: DistillConfig, teacher: Denoiser, cluster: Cluster, clock: Clock, console: Console, stored: Record
) -> tuple[Measurements, Forecast]:
    """The batch, and what the budget buys with it. Both are known before the teacher is sampled."""
    largest, smallest = cluster.decide(lambda: default_batch_sizes(teacher))
    recipe = stored_recipe(stored) if stored else make_recipe(Measurements(largest), config)
    batch, passes = recipe.batch_size, config.gradient_accumulation_steps * recipe.passes(config.num_steps)
    seconds = time_a_pass(teacher, BatchLimit(batch, console.say), clock, cluster)
    forecast = functools.partial(Forecast, Budget.of(config), pass_seconds=seconds, spent=clock.seconds)
    if not stored and config.recipe == "fast" and config.train_batch_size is None:
        batch = forecast(batch * passes).fitting_batch(largest, smallest)
    outlook = forecast(batch * passes)
    return Measurements(batch, cluster.size, outlook.updates), outlook


def _plan(config: DistillConfig, teacher: Denoiser, passes: float) -> Plan | None:
    solvers = len(candidates(teacher, config.num_steps))
    return make_plan(passes / teacher.passes, config.step_counts, solvers, config.num_validation_images)


def _load_teacher(config: DistillConfig, source: Any, cluster: Cluster, console: Console, stored: Record) -> Teacher:
    if cluster.device.type == "cpu":
        use_all_cores()
    usage = Usage(**{name: value for name, value in vars(config).items() if name in Usage._fields})
    teacher = load_teacher(source, usage, cluster.device)
    teacher.require_conditions()
    teacher.levels(config.num_steps)
    if (conditions := teacher.denoiser.conditioning.conditions) is not None and len(conditions) < 2:
        raise HSIVIError("One condition cannot serve both training and validation. Set --conditions to several.")
    if stored and stored["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(f"Cannot resume: --teacher is not the run's, {stored['teacher']['name']}.")
    console.say(
        f"Distilling {teacher.origin.name} into {steps_text(config.step_counts)} with the {config.recipe} recipe, on "
        f"{cluster.size} × {device_name(cluster.device)}."
    )
    console.say("\n".join(teacher.notes))
    asked, launcher = config.mixed_precision, cluster.accelerator.mixed_precision
    set_precision(
        teacher.denoiser, cluster.decide(lambda: precision_for(teacher.denoiser, asked, console.say, launcher))
    )
    return teacher


def _load_dataset(config: DistillConfig, teacher: Teacher, console: Console, stored: Record) -> Dataset | None:
    dataset = None if config.dataset is None else open_dataset(config.dataset, config.split, teacher, console.say)
    if stored and (stored["dataset"] or {}).get("fingerprint") != (dataset and dataset.record["fingerprint"]):
        began = stored["dataset"]["name"] if stored["dataset"] else "no data set"
        raise HSIVIError(
            f"Cannot resume with other images: the run began with {began}. Give it the very same, or start a new run "
            "from this sampler with --init_from."
        )
    return dataset
