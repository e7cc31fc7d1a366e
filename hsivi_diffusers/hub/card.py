"""The model card: rendered from the template, and afterwards refreshed around its owner's edits."""

import json
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hub.blocks import edits, refresh, seal
from hsivi_diffusers.hub.provenance import card_stamp, stamped, withdraw_stale_figures
from hsivi_diffusers.hub.report import METRIC_NAMES, as_text, evaluation_table
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record, read_json, write_text
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint
from hsivi_diffusers.storage.samplers import scheduler_config, step_counts, steps_text

__all__ = ["owner_part", "read_card", "render_card", "update_card"]

TASK = "unconditional-image-generation"
SOURCE = "hsivi evaluate"  # Marks the results that are ours to replace.


def _template() -> Path:
    """A wheel carries the template beside this file, and a checkout at its top."""
    beside = Path(__file__).with_name("model_card_template.md")
    return beside if beside.is_file() else Path(__file__).parents[2] / beside.name


def _results(evaluation: dict[str, Any]) -> list[EvalResult]:
    reference, student = evaluation["reference"], evaluation["rows"][0]
    return [
        EvalResult(
            task_type=TASK,
            dataset_type=reference["id"],
            dataset_name=reference["name"],
            dataset_split=reference["split"],
            metric_type=name.lower(),
            metric_name=name,
            metric_config=SOURCE,
            metric_value=round(student[key], 4),
        )
        for key, name in METRIC_NAMES[evaluation["features"]].items()
        if student[key] is not None
    ]


def _example_arguments(folder: Path) -> str:
    """What a call of this sampler needs, or can choose, besides a batch size."""
    unet, scheduler = read_json(folder / "unet" / "config.json"), scheduler_config(folder)
    channels = unet.get("in_channels", 3) - scheduler.get("condition_channels", 0)
    counts = step_counts(folder)
    needed = {
        f"num_inference_steps={counts[-1]}": len(counts) > 1,
        f"class_labels={int(scheduler.get('null_class') == 0)}": unet.get("num_class_embeds"),
        "condition=your_image": scheduler.get("condition_channels"),
        'output_type="latent"': channels not in (1, 3, 4) and not (folder / "vqvae").is_dir(),
    }
    return "".join(f", {argument}" for argument, is_needed in needed.items() if is_needed)


def render_card(folder: Path, repo_id: str | None = None) -> ModelCard:
    """The card that the folder's records give. Their text enters the template as values, never as template."""
    run, evaluation = optional_record(folder / layout.RUN), optional_record(folder / layout.EVALUATION)
    teacher, counts = run["teacher"] if run else {}, step_counts(folder)
    dataset = (run and run["dataset"]) or {}
    title = f"HSIVI sampler, {steps_text(counts)}"
    data = ModelCardData(
        library_name="diffusers",
        pipeline_tag=TASK,
        tags=["hsivi", "distillation", "few-step"],
        base_model=teacher.get("repo_id"),
        datasets=[dataset["repo_id"]] if dataset.get("repo_id") else None,
        model_name=title if evaluation else None,
        eval_results=_results(evaluation) or None if evaluation else None,
        **teacher.get("license") or {},
    )
    card = ModelCard.from_template(
        data,
        template_path=str(_template()),
        title=title,
        counts=counts,
        teacher=as_text(teacher.get("name", "")),
        dataset=as_text(", split ".join(filter(None, [dataset.get("name"), dataset.get("split")]))),
        repo=json.dumps(repo_id or "path/to/this/folder"),
        arguments=_example_arguments(folder),
        custom=scheduler_config(folder).get("custom_components", []),
        has_samples=(folder / layout.SAMPLES).is_file(),
        has_comparison=(folder / layout.COMPARISON).is_file(),
        evaluation=evaluation and evaluation_table(evaluation),
        run=run,
    )
    card.text = seal(card.text) + "\n"
    return card


def read_card(path: Path) -> ModelCard | None:
    if not path.is_file():
        return None
    try:
        data = path.read_bytes()
        return ModelCard(data.decode(json.detect_encoding(data)).replace("\r\n", "\n"))
    except (ValueError, yaml.YAMLError) as error:
        raise HSIVIError(
            f"Cannot read the card {path} ({first_line(error)}). Save it as UTF-8, with valid YAML at its top."
        ) from error


def owner_part(card: ModelCard) -> str:
    """All of a card that refreshing leaves alone."""
    metadata = {key: value for key, value in card.data.to_dict().items() if key != "model-index"}
    return json.dumps(metadata, sort_keys=True, default=str) + edits(stamped(card.text, None))


def update_card(
    folder: Path, repo_id: str | None = None, base: ModelCard | None = None, assumed: str | None = None
) -> None:
    """Write the folder's card: `base`, or else the one that is there, with its generated parts brought up to date.

    Figures of other weights are withdrawn. A card that names no weights is `assumed` to be of those, or else of these.
    """
    local, fingerprint = read_card(folder / layout.CARD), sampler_fingerprint(folder)
    card_of = (local and card_stamp(local.text)) or assumed or fingerprint
    withdraw_stale_figures(folder, fingerprint, card_of)
    fresh = render_card(folder, repo_id)
    if local is not None:
        # A copy of a sampler has its card but not its run's record, and only a push knows the repo.
        kept = {"summary", "training"} if not (folder / layout.RUN).is_file() else set()
        kept = kept | (set() if repo_id else {"use"}) if card_of == fingerprint else set()
        fresh.text = refresh(fresh.text, refresh(local.text, fresh.text, keep=kept))
    card = base or local or fresh
    card.text = stamped(refresh(card.text, fresh.text), fingerprint)
    results = [result for result in card.data.get("eval_results") or [] if result.metric_config != SOURCE]
    results += fresh.data.get("eval_results") or []
    card.data["eval_results"] = results or None
    card.data["model_name"] = (card.data.get("model_name") or fresh.data.get("model_name")) if results else None
    for key, value in fresh.data.to_dict().items():
        if key != "model-index" and card.data.get(key) is None:
            card.data[key] = value
    write_text(folder / layout.CARD, str(card))
