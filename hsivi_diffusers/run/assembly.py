"""From options and a teacher to a run that is ready to train. This checks and measures, and writes nothing."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.distillation.calibration.inspection import Findings, inspect_dataset
from hsivi_diffusers.distillation.calibration.measuring import default_batch_sizes, time_a_pass
from hsivi_diffusers.distillation.calibration.sources import DataSamples, TeacherSamples
from hsivi_diffusers.distillation.recipes import Measurements, make_recipe, stored_recipe
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.hardware.precision import DTYPES, choose_precision
from hsivi_diffusers.metrics import features
from hsivi_diffusers.metrics.questions import keeping_passes
from hsivi_diffusers.metrics.solvers import candidates
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.best import BestWeights
from hsivi_diffusers.run.budget import Budget, Forecast
from hsivi_diffusers.run.checkpoints import read_checkpoint, restore
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.inputs import choice_of, open_dataset, values_of
from hsivi_diffusers.run.monitor import Monitor
from hsivi_diffusers.run.networks import make_training
from hsivi_diffusers.run.output import finished_verdict
from hsivi_diffusers.run.plan import Plan, make_plan
from hsivi_diffusers.run.preparing import Preparer
from hsivi_diffusers.run.rehearsal import rehearse
from hsivi_diffusers.run.state import Run
from hsivi_diffusers.run.validator import Bench, Validator
from hsivi_diffusers.run.verdict import Context
from hsivi_diffusers.sampling.network import Classes
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.samplers import scheduler_config, steps_text
from hsivi_diffusers.teacher.adapter import Teacher, load_teacher
from hsivi_diffusers.teacher.autocast import precision_for, set_precision
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.usage import Usage
from hsivi_diffusers.teacher.value_range import measure_range

__all__ = ["assemble"]

Record = dict[str, Any]
FEWEST_ROWS = 40  # A fifth is held out, and validation needs 8.
# A run that can pay for fewer samples than this on DINOv2 takes the views, if they allow twice as many.
WORTH_IT = 24


def assemble(
    config: DistillConfig,
    source: Any,
    cluster: Cluster,
    resumed: Path | None,
    started: float,
    objects: Mapping[str, Any] | None = None,
) -> tuple[Run, Budget]:
    """`objects` holds the options that were given in memory."""
    clock, console, budget = Clock(cluster, started), Console(cluster, config.quiet), Budget.of(config)
    checkpoint, values = resumed and read_checkpoint(resumed), values_of(config, objects or {})
    stored = checkpoint.record if checkpoint else {}
    if resumed and (classes := scheduler_config(resumed / "best").get("classes")):
        values["classes"] = Classes(**classes)
    teacher = _load_teacher(config, values, source, cluster, console, stored)
    dataset, denoiser = _dataset_of(config, values, teacher, console, stored), teacher.denoiser

    inputs = _fingerprints(teacher, dataset, stored)
    _settle_range(config, teacher, dataset, cluster, console, resumed)
    if not stored:
        cluster.decide(lambda: rehearse(config, teacher))
    known, forecast, again = _size_up(config, denoiser, cluster, clock, console, stored)
    console.say(None if stored else str(forecast))
    # Without a backward pass, twice the training batch fits in memory with room to spare.
    sampling, step = BatchLimit(2 * known.batch_size, console.say), 2 * known.batch_size * cluster.size
    preparer = Preparer(config, cluster, clock, console, teacher, sampling, step)
    findings = _inspect(dataset, preparer, forecast, stored)
    data = DataSamples(denoiser, dataset, findings.labels) if dataset and not findings.unusable else None
    samples = data or TeacherSamples(denoiser)
    again = functools.cache(again)
    setting = preparer.as_stored(samples, checkpoint) if checkpoint else preparer.anew(samples, known, forecast, again)
    recipe, shift, student, views, reference = setting
    originals = checkpoint.tensors.get("originals", {}).get("values") if checkpoint else None
    if dataset and originals is None:
        originals = preparer.originals(dataset)
    training = make_training(
        config, denoiser, student, recipe, views, reference, cluster, BatchLimit(known.batch_size, console.say)
    )

    bench = Bench(teacher, shift, cluster, clock, sampling, step, config.seed)
    validator = _validator(
        config, bench, console, stored, lambda: (forecast if stored else again()).passes * cluster.size
    )
    classes, earlier = denoiser.conditioning.classes, finished_verdict(resumed) if resumed else None
    is_extended = earlier and budget.progress(stored["cost"]["updates"], stored["cost"]["seconds"]) < 1
    context = Context(
        title=classes.title if classes else str,
        has_prior=reference.prior is not None,
        doubts=[*teacher.doubts, *findings.doubts],
        earlier=earlier if is_extended else stored.get("extends"),
    )
    private = layout.OLD_PRIOR if stored.get("prior_shows_rows") else None
    best = BestWeights(config.folder, training.ema, teacher, cluster, private, originals is not None)
    monitor = Monitor(best, validator, console, bool(config.num_validation_images), data, originals, context, bench)
    record = data.dataset.record | {"doubts": list(findings.doubts)} if data else None
    run = Run(config, cluster, clock, console, teacher, shift, record, inputs, training, monitor)
    return run, restore(run, budget, checkpoint) if checkpoint else budget


def _size_up(
    config: DistillConfig, teacher: Denoiser, cluster: Cluster, clock: Clock, console: Console, stored: Record
) -> tuple[Measurements, Forecast, Callable[[], Forecast]]:
    """The batch, what the budget allows with it, and a way to ask that again. The teacher is not yet sampled."""
    budget, (largest, smallest) = Budget.of(config), cluster.decide(lambda: default_batch_sizes(teacher))
    recipe = stored_recipe(stored) if stored else make_recipe(Measurements(largest), config)
    batch, passes = recipe.batch_size, config.gradient_accumulation_steps * recipe.passes(config.num_steps)
    patience = min(0.5, budget.share(0.005) or 0.5)
    timed = functools.partial(time_a_pass, teacher, BatchLimit(batch, console.say), clock, cluster, patience)
    forecast = Forecast(budget, batch * passes, timed(), clock.seconds)
    if not stored and config.recipe == "fast" and config.train_batch_size is None:
        batch = forecast.fitting_batch(largest, smallest)
    first = dataclasses.replace(forecast, update_passes=batch * passes)

    def again() -> Forecast:
        return first if budget.seconds is None else dataclasses.replace(first, pass_seconds=timed())

    kernels = sum(weight.numel() for weight in teacher.parameters() if weight.ndim == 4)
    return (
        Measurements(batch, cluster.size, first.updates, convolutional=2 * kernels > teacher.cost.weights),
        first,
        again,
    )


def _validator(
    config: DistillConfig, bench: Bench, console: Console, stored: Record, passes: Callable[[], float]
) -> Validator | None:
    """On DINOv2 if the samples are pictures, the run can pay for it and it can be had. Otherwise on the views."""
    teacher, cluster, shape = bench.teacher.denoiser, bench.cluster, bench.teacher.space.image_shape

    def plan_on(name: str) -> Plan | None:
        describing = teacher.cost.passes_in(features.FEATURES[name].flops) / teacher.passes
        describing += 2 * (name != "views" and bench.teacher.decoder is not None)
        keeping = keeping_passes(teacher.conditioning) / teacher.passes
        base = Plan(0, 0, 0, 0, 0, name, not teacher.conditioning, True, describing, keeping)
        solvers = len(candidates(teacher, config.num_steps))
        return make_plan(passes() / teacher.passes, config.step_counts, solvers, config.num_validation_images, base)

    plan, reason = Plan(**stored["plan"]) if "plan" in stored else None, None
    if plan is None and config.validation_features != "views":
        is_asked = config.validation_features is not None
        if not teacher.pictures:
            reason = "the samples are no pictures"
        else:
            plan = plan_on("dinov2-112" if max(shape[1:]) <= 128 else "dinov2")
            count, on_views = (each.samples if each else 0 for each in (plan, plan_on("views")))
            if not is_asked and count < min(WORTH_IT, on_views / 2):
                plan, reason = None, "the run is too short to pay for DINOv2"
    extract = None
    if plan is not None and plan.measure.startswith("dinov2"):
        try:
            extract = features.load_extractor(
                plan.measure, cluster.device, DTYPES[choose_precision(cluster.device, 384)]
            )
        except HSIVIError:
            if config.validation_features and not stored:
                raise
        if cluster.largest(extract is None)[0]:
            plan, extract, reason = None, None, "DINOv2 cannot be downloaded"
    if (plan := plan or plan_on("views")) is None:
        return None
    validator = Validator(bench, plan, extract)
    console.say(f"Validation is on {validator.features.method}{f', since {reason}' if reason else ''}.")
    return validator


def _settle_range(
    config: DistillConfig,
    teacher: Teacher,
    dataset: Dataset | None,
    cluster: Cluster,
    console: Console,
    resumed: Path | None,
) -> None:
    """Decide whether the samples are pictures, and whether they are bounded."""
    denoiser, said = teacher.denoiser, config.pictures
    stored = scheduler_config(resumed / "best") if resumed else {}
    if stored.get("pictures") is not None:
        denoiser.pictures, denoiser.clip = stored["pictures"], stored["clip"]
    else:
        if teacher.decoder is not None or (
            said is None and (config.image_range or (dataset and dataset.rows.are_pictures))
        ):
            said = True
        autocast, denoiser.autocast = denoiser.autocast, None
        denoiser.pictures, denoiser.clip, note = cluster.decide(lambda: measure_range(denoiser, said))
        denoiser.autocast = autocast
        console.say(note)
    if dataset:
        dataset.space = teacher.space


def _fingerprints(teacher: Teacher, dataset: Dataset | None, stored: Record) -> dict[str, str]:
    """Of all that the run is given besides its teacher. A resumed run must be given the same."""
    conditioning = teacher.denoiser.conditioning
    nulls = {name: null if null is None else null.tolist() for name, null in sorted(conditioning.nulls.items())}
    parts = {
        "dataset": dataset and (dataset.record["fingerprint"], dataset.labels_in_use),
        "conditions": (conditioning.conditions and conditioning.conditions.fingerprint, conditioning.given_labels),
        "null_condition": nulls,
    }
    fingerprints = {name: hashlib.sha256(ascii(part).encode()).hexdigest()[:16] for name, part in parts.items()}
    for name, fingerprint in stored.get("inputs", {}).items():
        if fingerprint != fingerprints[name]:
            raise HSIVIError(
                f"Cannot resume: --{name} is not what the run began with. Give it the very same, or start a new run "
                "from this sampler with --init_from."
            )
    return fingerprints


def _load_teacher(
    config: DistillConfig, values: Record, source: Any, cluster: Cluster, console: Console, stored: Record
) -> Teacher:
    if cluster.device.type == "cpu":
        use_all_cores()
    usage = Usage(**{name: value for name, value in values.items() if name in Usage._fields})
    teacher = load_teacher(source, usage, cluster.device, choice_of(config, "--conditions"))
    teacher.require_conditions()
    teacher.levels(config.num_steps)
    conditions, network = teacher.denoiser.conditioning.conditions, teacher.denoiser.network
    if conditions is not None and len(conditions) < 2:
        raise HSIVIError("One condition cannot serve both training and validation. Set --conditions to several.")
    if config.gradient_checkpointing and not getattr(
        network, "_supports_gradient_checkpointing", hasattr(network, "enable_gradient_checkpointing")
    ):
        raise HSIVIError(
            f"A {type(network).__name__} has no enable_gradient_checkpointing. Leave --gradient_checkpointing out."
        )
    if stored and stored["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(f"Cannot resume: --teacher is not the run's, {stored['teacher']['name']}.")
    console.say(
        f"Distilling {teacher.origin.name} into {steps_text(config.step_counts)} with the {config.recipe} recipe, on "
        f"{cluster.size} × {device_name(cluster.device)}."
    )
    console.say("\n".join([*teacher.notes, *([str(conditions)] if conditions else [])]))
    console.warn(" ".join(teacher.doubts))
    asked, launcher = config.mixed_precision, cluster.accelerator.mixed_precision
    set_precision(
        teacher.denoiser, cluster.decide(lambda: precision_for(teacher.denoiser, asked, console.say, launcher))
    )
    return teacher


def _dataset_of(
    config: DistillConfig, values: Record, teacher: Teacher, console: Console, stored: Record
) -> Dataset | None:
    dataset = None
    if config.dataset is not None:
        dataset = open_dataset(config, values["dataset"], teacher, console.say, FEWEST_ROWS)
        console.say(str(dataset))
    began = stored.get("dataset")
    is_same = bool(began or stored.get("config", {}).get("dataset")) == bool(dataset) and (
        not began or not dataset or began["fingerprint"] in (None, dataset.record["fingerprint"])
    )
    if stored and not is_same:
        raise HSIVIError(
            f"Cannot resume with other images: the run began with {began['name'] if began else 'no data set'}. Give it "
            "the very same, or start a new run from this sampler with --init_from."
        )
    return dataset


def _inspect(dataset: Dataset | None, preparer: Preparer, forecast: Forecast, stored: Record) -> Findings:
    """Ask the teacher about the data set, tell the user, and give the teacher's classes their names."""
    teacher, console, findings = preparer.teacher.denoiser, preparer.console, Findings()
    if dataset is not None:
        findings = preparer.cluster.decide(
            lambda: inspect_dataset(teacher, dataset, forecast.passes, preparer.limit, preparer.timer)
        )
    if stored:  # Training goes on as it began, whatever is found this time.
        findings = findings._replace(
            unusable=None if stored["dataset"] or not dataset else "the run began without it",
            doubts=(stored["dataset"] or {}).get("doubts", findings.doubts),
        )
    console.say("\n".join(findings.notes))
    console.warn(
        findings.unusable
        and f"--dataset is not used, since {findings.unusable}. The reference is the teacher's own samples."
    )
    console.warn(" ".join(findings.doubts))
    if (classes := teacher.conditioning.classes) and not classes.names:
        found = [findings.names.get(label, str(label)) for label in classes.labels] if findings.names else []
        names = stored.get("class_names", found)
        teacher.conditioning = dataclasses.replace(teacher.conditioning, classes=classes._replace(names=names))
    return findings
