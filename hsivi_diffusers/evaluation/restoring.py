"""A stored sampler, with its teacher and its data as its run had them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import diffusers
import torch

from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError, say, without_bars
from hsivi_diffusers.hardware.precision import choose_layout
from hsivi_diffusers.hub.card import read_card
from hsivi_diffusers.options.commands import IN_MEMORY, DataOptions, EvaluateConfig
from hsivi_diffusers.options.declaring import declared
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.pipeline_hsivi import settings_of, stock_name
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import Record, read_json
from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import Teacher, load_teacher
from hsivi_diffusers.teachers.source import locate


def find_teacher(folder: Path | None, origin: Mapping[str, Any], given: Any) -> Any:
    """The one that is given, or else the one that the run's record or the card names."""
    if given is not None and not isinstance(given, str | os.PathLike):
        return given
    card = folder and read_card(folder / layout.CARD)
    source = given or origin.get("source") or (card and card.data.get("base_model"))
    if not isinstance(source, str | os.PathLike):
        raise HSIVIError(
            f"{folder or 'The pipeline'} does not say where its teacher is, and the table needs it. Add --teacher."
        )
    try:
        return locate(source, None if given else origin.get("revision"), origin.get("variant"))
    except HSIVIError as error:
        raise HSIVIError(f"Cannot load the teacher: {error} If it has moved, set --teacher.") from error


def _data_options(run: Record) -> DataOptions:
    return DataOptions(**{name: run.get("config", {}).get(name) for name in declared(DataOptions)})


def stored_usage(
    sampler: Path | HSIVIPipeline, run: Record, options: EvaluateConfig, objects: Mapping[str, Any]
) -> Usage:
    """How the sampler's teacher was used, on the conditions that its run held out unless others are given."""
    if isinstance(sampler, Path):
        stored, path = scheduler_config(sampler), sampler / "vqvae" / "config.json"
        decoder = read_json(path) if path.is_file() else {}
    else:
        stored, decoder = dict(sampler.scheduler.config), settings_of(sampler.vqvae) if sampler.vqvae else {}
    config, classes, preparation = run.get("config", {}), stored.get("classes"), stored.get("preparation") or {}
    names = "conditions", "null_condition"
    values = {name: objects.get(name, getattr(options, name) or config.get(name)) for name in names}
    if classes and not stored["conditions"] and not options.conditions:
        values["conditions"] = {classes["name"]: torch.tensor(classes["labels"])}
    if stored.get("null_class") is not None and not stored["conditions"] and not options.null_condition:
        values["null_condition"] = None
    if missing := [name for name, value in values.items() if isinstance(value, str) and value == IN_MEMORY]:
        raise HSIVIError(
            f"The sampler was distilled with its {missing[0]} in memory. Pass {missing[0]}= to evaluate too."
        )
    has_own_range = preparation.get("condition_range") == stored.get("image_range", ())
    return Usage(
        condition_first=stored.get("condition_first", False),
        guidance_scale=stored.get("guidance_scale", 1.0),
        null_class=stored.get("null_class"),
        latent_scale=decoder.get("scaling_factor"),
        sample_shape=stored["sample_shape"],
        image_range=stored["image_range"] if has_own_range else None,
        center_crop=preparation.get("center_crop", True),
        background=preparation.get("background"),
        hold_out=not options.conditions,
        sampler=stored,
        **values,
    )


def restore_teacher(source: Any, usage: Usage, run: Record, options: EvaluateConfig, device: torch.device) -> Teacher:
    choice = Choice.of(options if options.conditions else _data_options(run), "--conditions")
    teacher = load_teacher(source, usage, device, choice)
    if run and run["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(
            f"{teacher.origin.name} is not the model that the sampler was distilled from. Set --teacher to that."
        )
    teacher.require_conditions()
    return teacher


def load_sampler(folder: Path, teacher: Teacher) -> HSIVIPipeline:
    """From its files, on the teacher's device and in the teacher's memory layout."""
    with without_bars(diffusers.utils.logging):
        pipeline = HSIVIPipeline.from_pretrained(folder, **teacher.custom_components).to(teacher.denoiser.device)
    if stock_name(pipeline.unet):
        choose_layout(pipeline.unet, teacher.denoiser.device, teacher.denoiser.precision)
    return pipeline


def trained_on(run: Record, teacher: Teacher) -> Dataset | None:
    """The run's own data set, if it can still be read."""
    options = _data_options(run)
    if options.dataset in (None, IN_MEMORY):
        return None
    try:
        return teacher.open_dataset(options, options.dataset, say)
    except HSIVIError:
        say("The data set of the run cannot be read, so copies are looked for only in any that is given here.")
        return None
