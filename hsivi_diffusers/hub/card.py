"""The model card: rendered from the template, and afterwards refreshed around its owner's edits."""

import json
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hub.blocks import edits, refresh, seal
from hsivi_diffusers.hub.privacy import private_pictures
from hsivi_diffusers.hub.provenance import card_stamp, stamped, withdraw_stale_figures
from hsivi_diffusers.hub.report import as_text, evaluation_table
from hsivi_diffusers.messages import listed
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record, read_json, write_text
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint
from hsivi_diffusers.storage.samplers import sampler_status, scheduler_config, step_counts, steps_text
from hsivi_diffusers.storage.version import UNUSABLE

__all__ = ["owner_part", "read_card", "render_card", "update_card"]

SOURCE = "hsivi evaluate"  # Marks the results that are ours to replace.


def _template() -> Path:
    """A wheel carries the template beside this file, and a checkout at its top."""
    beside = Path(__file__).with_name("model_card_template.md")
    return beside if beside.is_file() else Path(__file__).parents[2] / beside.name


def _results(evaluation: dict[str, Any], task: str) -> list[EvalResult]:
    reference, student = evaluation["reference"], evaluation["rows"][0]
    titles = {key: evaluation["titles"].get(key, key.title()) for key in ("frechet", "kernel", "precision", "recall")}
    return [
        EvalResult(
            task_type=task,
            dataset_type=reference["id"],
            dataset_name=reference["name"],
            dataset_split=reference["split"],
            metric_type=name.lower().rpartition(" ")[2],
            metric_name=name,
            metric_config=SOURCE,
            metric_value=round(student[key], 4),
        )
        for key, name in titles.items()
        if student[key] is not None
    ]


class _Takes(NamedTuple):
    """What a stored sampler takes. `classes` holds each label's name, or nothing where only the labels are known."""

    classes: dict[int, str]
    conditions: list[str]
    draws_pictures: bool

    @classmethod
    def of(cls, folder: Path) -> "_Takes":
        scheduler, path = scheduler_config(folder), folder / "unet" / "config.json"
        network = read_json(path) if path.is_file() else {}
        labels = [
            label for label in range(network.get("num_class_embeds") or 0) if label != scheduler.get("null_class")
        ]
        classes: dict[str, Any] = scheduler.get("classes") or {"labels": labels, "names": []}
        conditions = scheduler.get("conditions") or ["condition"] * bool(scheduler.get("condition_channels"))
        channels = network.get("in_channels", 3) - scheduler.get("condition_channels", 0)
        shape = scheduler.get("sample_shape") or [
            channels,
            *[0] * (1 if network.get("_class_name") == "UNet1DModel" else 2),
        ]
        draws_pictures = (folder / "vqvae").is_dir() or scheduler.get(
            "pictures", len(shape) == 3 and shape[0] in (1, 3, 4)
        )
        return cls(
            {int(label): name for label, name in zip_longest(classes["labels"], classes["names"], fillvalue="")},
            list(conditions),
            draws_pictures,
        )

    @property
    def task(self) -> str:
        """The Hub has none for drawing a class."""
        if not self.draws_pictures or (self.classes and not self.conditions):
            return "other"
        if self.conditions:
            return "image-to-image" if self.conditions == ["condition"] else "other"
        return "unconditional-image-generation"

    def arguments(self, counts: range) -> str:
        """What a call needs, or can choose, besides a batch size."""
        named = ", ".join(f"{json.dumps(name)}: your_{name}" for name in self.conditions)
        needed = {
            f"num_inference_steps={counts[-1]}": len(counts) > 1,
            f"class_labels={next(iter(self.classes), None)}": self.classes,
            "condition=your_image" if self.conditions == ["condition"] else f"condition={{{named}}}": self.conditions,
            'output_type="latent"': not self.draws_pictures,
        }
        return "".join(f", {argument}" for argument, is_needed in needed.items() if is_needed)

    @property
    def class_list(self) -> str:
        if any(self.classes.values()):
            return listed([f"{as_text(name)} ({label})" for label, name in self.classes.items()], 100)
        return listed([*map(str, self.classes)], 20)


def render_card(folder: Path, repo_id: str | None = None, user_data: bool = False) -> ModelCard:
    """The card that the folder's records give. Their text enters the template as values, never as template."""
    run, evaluation = optional_record(folder / layout.RUN), optional_record(folder / layout.EVALUATION)
    teacher, counts = run["teacher"] if run else {}, step_counts(scheduler_config(folder))
    dataset = (run and run["dataset"]) or {}
    takes, withheld = _Takes.of(folder), [] if user_data else private_pictures(folder)
    title = f"HSIVI sampler, {steps_text(counts)}"
    data = ModelCardData(
        library_name="diffusers",
        pipeline_tag=takes.task,
        tags=["hsivi", "distillation", "few-step", *["class-conditional"] * bool(takes.classes)],
        base_model=teacher.get("repo_id"),
        datasets=[dataset["repo_id"]] if dataset.get("repo_id") else None,
        model_name=title if evaluation else None,
        eval_results=_results(evaluation, takes.task) or None if evaluation else None,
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
        arguments=takes.arguments(counts),
        classes=takes.class_list,
        custom=scheduler_config(folder).get("custom_components", []),
        has_samples=(folder / layout.SAMPLES).is_file() and layout.SAMPLES not in withheld,
        has_comparison=(folder / layout.COMPARISON).is_file() and layout.COMPARISON not in withheld,
        evaluation=evaluation and evaluation_table(evaluation),
        run=run,
        warning=UNUSABLE.get(sampler_status(folder)["outcome"]),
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
    folder: Path,
    repo_id: str | None = None,
    base: ModelCard | None = None,
    assumed: str | None = None,
    user_data: bool = False,
) -> None:
    """Write the folder's card: `base`, or else the one that is there, with its generated parts brought up to date.

    Figures of other weights are withdrawn. A card that names no weights is `assumed` to be of those, or else of these.
    """
    local, fingerprint = read_card(folder / layout.CARD), sampler_fingerprint(folder)
    card_of = (local and card_stamp(local.text)) or assumed or fingerprint
    withdraw_stale_figures(folder, fingerprint, card_of)
    fresh = render_card(folder, repo_id, user_data)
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
