"""A sampler, with its teacher and its data as its run had them, for an evaluation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.hardware.precision import choose_layout
from hsivi_diffusers.messages import say
from hsivi_diffusers.metrics.descriptors import sketch
from hsivi_diffusers.metrics.distances import KEPT_ROWS
from hsivi_diffusers.metrics.questions import Originals
from hsivi_diffusers.options.data import IN_MEMORY, DataOptions
from hsivi_diffusers.options.declaring import declared
from hsivi_diffusers.options.evaluate import EvaluateConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.run.inputs import choice_of, open_dataset
from hsivi_diffusers.sampling.network import Classes, stock_name
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.teacher.adapter import Teacher, load_teacher
from hsivi_diffusers.teacher.usage import Usage

__all__ = ["originals_of", "pipeline_of", "teacher_of", "trained_on"]

Record = dict[str, Any]


def teacher_of(
    sampler: Path | HSIVIPipeline,
    run: Record,
    source: Any,
    options: EvaluateConfig,
    objects: Mapping[str, Any],
    device: torch.device,
) -> tuple[Teacher, Usage]:
    """As the sampler was distilled from it, on the conditions that its run held out unless others are given."""
    if isinstance(sampler, Path):
        stored, path = scheduler_config(sampler), sampler / "vqvae" / "config.json"
        decoder = read_json(path) if path.is_file() else {}
    else:
        stored, decoder = dict(sampler.scheduler.config), sampler.vqvae.config if sampler.vqvae else {}
    config, classes, preparation = run.get("config", {}), stored.get("classes"), stored.get("preparation") or {}
    values = {
        name: objects.get(name, getattr(options, name) or config.get(name)) for name in ("conditions", "null_condition")
    }
    if classes and not stored["conditions"] and not options.conditions:
        values["conditions"] = {classes["name"]: torch.tensor(classes["labels"])}
    if stored.get("null_class") is not None and not stored.get("conditions") and not options.null_condition:
        values["null_condition"] = None
    if missing := [name for name, value in values.items() if isinstance(value, str) and value == IN_MEMORY]:
        raise HSIVIError(
            f"The sampler was distilled with its {missing[0]} in memory. Pass {missing[0]}= to evaluate too."
        )
    usage = Usage(
        condition_first=stored.get("condition_first", False),
        guidance_scale=stored.get("guidance_scale", 1.0),
        null_class=stored.get("null_class"),
        latent_scale=decoder.get("scaling_factor"),
        sample_shape=stored.get("sample_shape"),
        image_range=stored["image_range"]
        if preparation.get("condition_range") == stored.get("image_range", ()) and not decoder
        else None,
        center_crop=preparation.get("center_crop", True),
        background=preparation.get("background"),
        hold_out=not options.conditions,
        classes=classes and Classes(**classes),
        **values,
    )
    teacher = load_teacher(
        source, usage, device, choice_of(options if options.conditions else _data_options(run), "--conditions")
    )
    if run and run["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(
            f"{teacher.origin.name} is not the model that the sampler was distilled from. Set --teacher to that."
        )
    teacher.require_conditions()
    if stored.get("pictures") is not None:
        teacher.denoiser.pictures, teacher.denoiser.clip = stored["pictures"], stored["clip"]
    if conditions := teacher.denoiser.conditioning.conditions:
        say(str(conditions))
    return teacher, usage


def _data_options(run: Record) -> DataOptions:
    return DataOptions(**{name: run.get("config", {}).get(name) for name in declared(DataOptions)})


def trained_on(run: Record, teacher: Teacher) -> Dataset | None:
    """The run's own data set, if it is still to be had."""
    options = _data_options(run)
    if not options.dataset or options.dataset == IN_MEMORY:
        return None
    try:
        return open_dataset(options, options.dataset, teacher, say)
    except HSIVIError:
        say("The data set of the run cannot be read, so copies are looked for only in any that is given here.")
        return None


def originals_of(dataset: Dataset, limit: BatchLimit) -> Originals:
    """The rows that a run trains on, and for a small set all the others too."""
    rows = [*dataset.trained, *dataset.held_out][:KEPT_ROWS]
    return Originals(torch.cat([sketch(x) for x, _ in dataset.parts(rows, limit.size)]))


def pipeline_of(sampler: Path | HSIVIPipeline, teacher: Teacher, precision: str) -> HSIVIPipeline:
    """A pipeline that is given runs where it is, and is left as it is."""
    if not isinstance(sampler, Path):
        return sampler
    pipeline = HSIVIPipeline.from_pretrained(sampler, **teacher.custom_components).to(teacher.denoiser.device)
    if stock_name(pipeline.unet):
        choose_layout(pipeline.unet, teacher.denoiser.device, precision)
    return pipeline
