"""The work of `evaluate`: load, say what it will cost, measure row after row, and answer the verdict's questions."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.distillation.calibration.shift import MOST_SAMPLES, measure_shift
from hsivi_diffusers.distillation.calibration.sources import TeacherSamples
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.devices import best_device, device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit, advice_on_memory
from hsivi_diffusers.hardware.precision import DTYPES, choose_precision
from hsivi_diffusers.hardware.settings import standard_torch
from hsivi_diffusers.hub.report import questions_table, table_header, table_line
from hsivi_diffusers.messages import say, wrapped
from hsivi_diffusers.metrics import features as networks
from hsivi_diffusers.metrics.distances import KEPT_ROWS, Summary
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.metrics.features import FEATURES, Features, own_features, published_statistics
from hsivi_diffusers.metrics.questions import ASKED
from hsivi_diffusers.metrics.sets import Sampler, Sets, pipeline_sampler
from hsivi_diffusers.options.evaluate import EvaluateConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.run.evaluator import Evaluator, cached_summary, digest
from hsivi_diffusers.run.inputs import open_dataset, values_of
from hsivi_diffusers.run.restoring import originals_of, pipeline_of, teacher_of, trained_on
from hsivi_diffusers.run.verdict import Context, assess
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint
from hsivi_diffusers.storage.version import FORMAT_VERSION
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.autocast import precision_for, set_precision
from hsivi_diffusers.teacher.usage import Usage

__all__ = ["measure"]

Record = dict[str, Any]
FEWEST = 8
REFERENCE_STEPS, TEACHER_STEPS = 50, 20


class _Reference(NamedTuple):
    """`key` tells it from any other, and `passes` is what it still costs."""

    key: str
    description: Record
    summary: Callable[[], Summary]
    passes: int = 0
    notes: Sequence[str] = ()


@advice_on_memory("Lower --batch_size.")
@standard_torch()
def measure(
    sampler: Path | HSIVIPipeline,
    run: Record,
    source: Any,
    options: EvaluateConfig,
    objects: Mapping[str, Any],
    step_counts: list[int],
    earlier: Record,
) -> Record:
    """The content of `evaluation.json`, with the rows of an `earlier` one that still hold.

    All that can fail for want of something is tried before any sampling.
    """
    device, values = best_device(), values_of(options, objects)
    compared = min(options.num_samples, options.num_teacher_samples)
    if device.type == "cpu":
        use_all_cores()
    teacher, usage = teacher_of(sampler, run, source, options, objects, device)
    data = None if options.dataset is None else open_dataset(options, values["dataset"], teacher, say)
    if data:
        say(str(data))
    name, features = _choose_features(values["features"], teacher)
    notes = _sample_size_notes(options, features.width, len(data.rows) if data else None)
    set_precision(teacher.denoiser, precision := precision_for(teacher.denoiser, options.mixed_precision, say))
    autocast = DTYPES[choose_precision(device, features.width)] if features.flops else None
    extract = networks.load_extractor(name, device, autocast) if name in FEATURES else features.load(device, None)
    pipeline, folder = pipeline_of(sampler, teacher, precision), sampler if isinstance(sampler, Path) else None
    weights, denoiser = sampler_fingerprint(folder) if folder else None, teacher.denoiser

    conditioning, limit = denoiser.conditioning, BatchLimit(options.batch_size, say)
    given = conditioning.conditions and conditioning.conditions.stamp, conditioning.classes, conditioning.nulls
    used = usage._replace(conditions=None, null_condition=None)
    described = (FORMAT_VERSION, name, autocast) if name in FEATURES else None  # A user's function may have changed.
    identity = teacher.behaviour, denoiser.clip, used, given, precision, options.seed

    @functools.cache
    def shift() -> Shift:
        return measure_shift(denoiser, TeacherSamples(denoiser), min(compared // 2, MOST_SAMPLES), limit)[0]

    with tqdm(unit=" passes", unit_scale=True, leave=False, mininterval=1) as bar:
        rows_of = extract if features.on_pictures else lambda x, _: extract(x).flatten(1)
        sets = Sets(teacher, options.seed, limit, rows_of, features.on_pictures, shift, bool(conditioning), bar.update)
        known = trained_on(run, teacher) or data
        originals = functools.cache(lambda: originals_of(known, limit) if known else None)
        evaluator = Evaluator(sets, None, compared, min(compared, ASKED), originals)
        reference = (
            _data_reference(sets, data, features, described)
            if data
            else _teacher_reference(evaluator, described, identity)
        )
        speed = options.batch_size, device_name(device)
        evaluator.identity = described and digest(
            *described, *identity, reference.key, known and known.rows.stamp, *speed
        )

        counts = sorted({options.num_samples, *([] if options.baselines == "none" else [compared])})
        samplers = {steps: _sampler(pipeline, steps, precision) for steps in reversed(step_counts)}
        jobs = [
            evaluator.own_job(each, steps, counts, weights, folder and folder / layout.LOGS)
            for steps, each in samplers.items()
        ]
        jobs += evaluator.solver_jobs(options.baselines, options.solver_steps or [*step_counts, 2 * step_counts[-1]])
        shown = options.teacher_steps or [TEACHER_STEPS] * (options.baselines != "none" and data is not None)
        jobs += [evaluator.teacher_job(min(steps, len(denoiser.abar) - 1), compared) for steps in sorted({*shown})]
        # The questions need the teacher's own answers, also where the table has no row for it.
        unshown = [] if shown else [evaluator.teacher_job(min(TEACHER_STEPS, len(denoiser.abar) - 1), evaluator.asked)]

        bar.reset(reference.passes + sum(job.passes for job in (*jobs, *unshown)))
        say(f"This takes {bar.total:,} passes through the network. Each row is kept as it ends.\n")
        bar.set_description("Reference")
        summary, rows = reference.summary(), []
        titles = {key: getattr(features, key) for key in ("frechet", "kernel", "method")}
        say(table_header(titles, options.num_samples))
        for job in jobs:
            bar.set_description(job.label)
            for row in job.rows(summary):
                rows.append(row)
                say(table_line(row, options.num_samples))
        teachers = [row for job in unshown for row in job.rows(summary)]
    evaluation: Record = {
        "weights": weights,
        "features": name,
        "titles": titles,
        "num_samples": options.num_samples,
        "batch_size": limit.size,
        "seed": options.seed,
        "device": device_name(device) + ("" if precision == "no" else f", in {precision}"),
        "reference": reference.description | {"key": digest(used, given, *([reference.key] if data else []))},
        "notes": [*notes, *reference.notes, *_guidance_notes(usage)],
    }
    evaluation["rows"] = _merged(rows, evaluation, earlier)
    classes, chance = pipeline._signature.classes, found.chance if (found := originals()) else None
    context = Context(features.method, classes.title if classes else str, chance, bool(pipeline.scheduler.config.prior))
    return evaluation | {"answers": _answers([*teachers, *evaluation["rows"]], evaluation, evaluator.asked, context)}


def _choose_features(asked: Any, teacher: Teacher) -> tuple[str, Features]:
    shape = teacher.space.image_shape
    if callable(asked):
        return "custom", own_features(asked, teacher.denoiser.pictures)
    if not isinstance(asked, str | None):
        raise HSIVIError(f"features cannot be a {type(asked).__name__}. Give a name, or a function of a batch.")
    name = asked or ("inception" if teacher.denoiser.pictures else "views")
    if FEATURES[name].on_pictures and not teacher.denoiser.pictures:
        raise HSIVIError(f"Samples of shape {shape} are no pictures. Use --features views, or in Python a function.")
    return name, FEATURES[name]


def _sampler(pipeline: HSIVIPipeline, steps: int, precision: str) -> Sampler:
    """Through its pipeline, as users run it, in the same precision as its rivals."""
    return torch.autocast(pipeline.device.type, DTYPES[precision], enabled=precision != "no")(
        pipeline_sampler(pipeline, steps)
    )


def _teacher_reference(evaluator: Evaluator, described: tuple | None, identity: tuple) -> _Reference:
    count = evaluator.compared
    key, name = (
        digest("teacher", described, *identity, count),
        f"the teacher's own samples (SDE-DPM-Solver++, up to {REFERENCE_STEPS} steps)",
    )
    path = cache_folder() / f"reference-{key}.safetensors" if described else None

    def batches() -> Iterator[Tensor]:
        yield from evaluator.features(evaluator.many_steps(REFERENCE_STEPS), range(count), "reference")

    description = {"id": "teacher-samples", "name": f"{name}, not real data", "split": None, "count": count}
    passes = 0 if path and path.is_file() else count * REFERENCE_STEPS * evaluator.teacher.passes
    return _Reference(key, description, lambda: cached_summary(path, batches(), count), passes)


def _data_reference(sets: Sets, data: Dataset, features: Features, described: tuple | None) -> _Reference:
    rows, fitted, mode = data.rows, data.fitted, features.statistics
    published = published_statistics(rows.name, rows.split, fitted.shape, mode) if rows.on_hub and mode else None
    count = min(len(rows), KEPT_ROWS) if published else len(rows)
    space = None if fitted.rows.are_pictures and sets.on_pictures else sets.teacher.behaviour
    key = digest("data", rows.stamp, fitted.shape, fitted.preparation, fitted.levels, space, count, bool(published))

    def batches() -> Iterator[Tensor]:
        """In a fixed random order, since data sets are often sorted by class and only some of one may be used."""
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]
        with tqdm(desc="Real images", total=count, unit=" images", leave=False, mininterval=1) as bar:
            for indices in order.split(sets.limit.size):
                x = fitted.read(indices.tolist())
                yield sets.picture_features(x) if space is None else sets.features(data.samples(x, fitted), {})
                bar.update(len(indices))

    def summary() -> Summary:
        own = cached_summary(
            cache_folder() / f"reference-{digest(key, described)}.safetensors" if described else None, batches(), count
        )
        return own._replace(mean=published[0], covariance=published[1]) if published else own

    description = {
        "id": rows.name if rows.on_hub else "local-images",
        "name": rows.name,
        "split": rows.split,
        "count": len(rows),
    }
    return _Reference(
        key, description, summary, notes=["FID is against clean-fid's published statistics."] * bool(published)
    )


def _merged(rows: list[Record], evaluation: Record, earlier: Record) -> list[Record]:
    """With the earlier rows that are of the same weights, features and reference, and were not measured again."""

    def setting(record: Record) -> tuple:
        reference = record.get("reference", {})
        return (
            record.get("weights"),
            record.get("titles"),
            [reference.get(key) for key in ("id", "name", "split")],
            reference.get("key", evaluation["reference"]["key"]),
        )

    def key(row: Record) -> tuple:
        return row["sampler"], row["calls"], row["samples"], row["seed"]

    kept = (
        [row for row in earlier["rows"] if key(row) not in {*map(key, rows)}]
        if setting(earlier) == setting(evaluation)
        else []
    )

    def place(row: Record) -> tuple:
        kind = {"HSIVI": 0, "Teacher": 2}.get(row["sampler"], 1)
        return kind, row["calls"] * (1 if kind else -1), -row["samples"], row["seed"]

    return sorted([*rows, *kept], key=place)


def _answers(rows: list[Record], evaluation: Record, asked: int, context: Context) -> Record:
    """For this seed, beside the teacher at the most steps that it was measured at."""
    chosen: dict[str, Record] = {}
    for row in rows:
        if "answers" in row and row["seed"] == evaluation["seed"] and row["answers"]["asked"] == asked:
            figures = Estimate.of(row, "kernel").named("distance") | Estimate.of(row, "seconds").named("seconds")
            role = "teacher" if row["sampler"] == "Teacher" else f"student-{row['calls']}"
            chosen[role] = {"name": row["sampler"], "calls": row["calls"]} | figures | row["answers"]
    assessment = assess(chosen, context._replace(on_data=evaluation["reference"]["id"] != "teacher-samples"))
    message = " ".join(filter(None, [assessment.on_quality, assessment.on_faults]))
    table = questions_table(assessment.rows, f"{evaluation['titles']['kernel']}, as above")
    return {
        "recommended_steps": assessment.recommended and assessment.recommended["calls"],
        "faults": [fault._asdict() for fault in assessment.faults],
        "message": message,
        "rows": assessment.rows,
        "text": f"{table}\n\n{wrapped(f'The questions are asked of {asked} samples. {message}')}",
    }


def _guidance_notes(usage: Usage) -> list[str]:
    note = f"Every row has guidance scale {usage.guidance_scale:g}, for which a solver makes two passes in each step."
    return [] if usage.guidance_scale == 1 else [note]


def _sample_size_notes(options: EvaluateConfig, width: int, references: int | None) -> list[str]:
    notes, samples = [], options.num_samples
    if options.num_teacher_samples < FEWEST:
        raise HSIVIError(f"A covariance takes at least {FEWEST} samples. Raise --num_teacher_samples.")
    for count, what, remedy in (
        (samples, "samples", "Raise --num_samples"),
        (references, "reference images", "Add more"),
    ):
        if count is not None and count < FEWEST:
            raise HSIVIError(f"{count} {what} are too few for a covariance. {remedy}: {FEWEST} is the very least.")
        if count is not None and count <= width:
            notes.append(f"{count} {what} are too few for a covariance of {width} features.")
            print(f"Warning: {notes[-1]} {remedy}.", file=sys.stderr)
    notes.append("Fréchet distances, precision and recall depend on the number of samples. Compare equal counts.")
    if samples > KEPT_ROWS:
        notes.append(f"The kernel distance, precision and recall use at most {KEPT_ROWS:,} images of each side.")
    return notes
