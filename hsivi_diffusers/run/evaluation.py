"""The work of `evaluate`: load, say what it will cost, and measure row after row."""

import hashlib
import sys
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from hsivi_diffusers.data.images import load_images
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.devices import best_device, device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit, advice_on_memory
from hsivi_diffusers.hardware.precision import DTYPES, choose_layout, choose_precision
from hsivi_diffusers.hardware.settings import standard_torch
from hsivi_diffusers.hub.report import table_header, table_line
from hsivi_diffusers.metrics.distances import KEPT_ROWS
from hsivi_diffusers.metrics.features import WIDTHS, load_extractor
from hsivi_diffusers.metrics.sets import Sampler, pipeline_sampler
from hsivi_diffusers.options.evaluate import EvaluateConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.run.bench import Bench, digest
from hsivi_diffusers.run.references import DataReference, TeacherReference
from hsivi_diffusers.run.table import FEWEST, Job, own_job, solver_jobs, teacher_job
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint
from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.storage.version import FORMAT_VERSION
from hsivi_diffusers.teacher.adapter import Teacher, Usage, load_teacher
from hsivi_diffusers.teacher.autocast import precision_for, set_precision

__all__ = ["measure"]


@advice_on_memory("Lower --batch_size.")
@standard_torch()
def measure(
    folder: Path, run: dict[str, Any], source: Any, options: EvaluateConfig, step_counts: list[int]
) -> dict[str, Any]:
    """The content of `evaluation.json`. All that can fail for want of something is tried before any sampling."""
    device, compared = best_device(), min(options.num_samples, options.num_teacher_samples)
    data = None if options.dataset is None else load_images(options.dataset, options.split)
    notes = _sample_size_notes(options, None if data is None else len(data))
    if device.type == "cpu":
        use_all_cores()
    teacher, usage = _load_teacher(folder, run, source, options, device)
    precision = precision_for(teacher.denoiser, options.mixed_precision, print)
    set_precision(teacher.denoiser, precision)
    is_dinov2 = options.features == "dinov2"
    extractor = options.features, DTYPES[choose_precision(device, WIDTHS["dinov2"])] if is_dinov2 else None
    extract = load_extractor(extractor[0], device, extractor[1])
    samplers = _load_samplers(folder, teacher, precision, step_counts)

    conditions = teacher.denoiser.conditioning.conditions
    used = usage._replace(conditions=conditions.fingerprint if conditions else None)
    identity = FORMAT_VERSION, teacher.behaviour, teacher.denoiser.clip, used, precision, *extractor, options.seed
    with tqdm(unit=" passes", unit_scale=True, leave=False, mininterval=1) as bar:
        bench = Bench(teacher, extract, BatchLimit(options.batch_size, tqdm.write), options.seed, bar.update)
        reference = (
            TeacherReference(bench, identity, compared) if data is None else DataReference(bench, extractor, data)
        )
        shared = digest(*identity, reference.key, options.batch_size, device_name(device))  # Those two for the speed.
        jobs, weights = list[Job](), _sampler_digest(folder)
        counts = sorted({options.num_samples, *([] if options.baselines == "none" else [compared])})
        for steps, sampler in samplers.items():
            path = folder / layout.LOGS / f"evaluation-{digest(shared, counts, steps, weights)}.json"
            jobs.append(own_job(bench, sampler, steps, counts, path))
        jobs += solver_jobs(bench, options.baselines, step_counts, compared, shared)
        jobs += [teacher_job(bench, compared, shared)] * (options.baselines != "none" and data is not None)

        bar.reset(reference.passes + sum(job.passes for job in jobs))
        tqdm.write(f"This takes {bar.total:,} passes through the UNet. Each row is kept as it ends.\n")
        bar.set_description("Reference")
        summary, rows = reference.summary(), []
        tqdm.write(table_header(options.features, options.num_samples))
        for job in jobs:
            bar.set_description(job.label)
            for row in job.rows(summary):
                rows.append(row)
                tqdm.write(table_line(row, options.num_samples))
    return {
        "weights": sampler_fingerprint(folder),
        "features": options.features,
        "num_samples": options.num_samples,
        "batch_size": bench.limit.size,
        "seed": options.seed,
        "device": device_name(device) + ("" if precision == "no" else f", in {precision}"),
        "reference": reference.description,
        "rows": rows,
        "notes": notes + reference.notes + _guidance_notes(usage),
    }


def _load_teacher(
    folder: Path, run: dict[str, Any], source: Any, options: EvaluateConfig, device: torch.device
) -> tuple[Teacher, Usage]:
    """As the sampler was distilled from it."""
    stored, decoder = scheduler_config(folder), folder / "vqvae" / "config.json"
    usage = Usage(
        options.conditions or run.get("config", {}).get("conditions"),
        stored.get("condition_first", False),
        stored.get("guidance_scale", 1.0),
        stored.get("null_class"),
        read_json(decoder).get("scaling_factor") if decoder.is_file() else None,
        hold_out=not options.conditions,
    )
    teacher = load_teacher(source, usage, device)
    if run and run["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(
            f"{teacher.origin.name} is not the model that {folder} was distilled from. Set --teacher to that."
        )
    teacher.require_conditions()
    return teacher, usage


def _load_samplers(folder: Path, teacher: Teacher, precision: str, counts: list[int]) -> dict[int, Sampler]:
    """By steps, the most first: through its pipeline, as users run it, in the same precision as its rivals."""
    denoiser = teacher.denoiser
    pipeline = HSIVIPipeline.from_pretrained(folder, **teacher.custom_components(folder)).to(denoiser.device)
    choose_layout(pipeline.unet, denoiser.device, precision)
    autocast = torch.autocast(denoiser.device.type, DTYPES[precision], enabled=precision != "no")
    return {steps: autocast(pipeline_sampler(pipeline, steps)) for steps in reversed(counts)}


def _sampler_digest(folder: Path) -> list[str]:
    digests = []
    for path in sorted([*folder.glob("*/*.safetensors"), folder / "scheduler" / "scheduler_config.json"]):
        if path.parent.name in layout.PIPELINE:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests


def _guidance_notes(usage: Usage) -> list[str]:
    note = f"Every row has guidance scale {usage.guidance_scale:g}, for which a solver makes two passes in each step."
    return [] if usage.guidance_scale == 1 else [note]


def _sample_size_notes(options: EvaluateConfig, references: int | None) -> list[str]:
    notes, samples, width = [], options.num_samples, WIDTHS[options.features]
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
