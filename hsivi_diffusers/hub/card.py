"""The model card. Its marked blocks are rendered from the template and replaced whole, and all else is its owner's.

Figures belong to weights, so the card and each record name the fingerprint of the sampler that they are of.
"""

import json
import re
import zlib
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData

from hsivi_diffusers.errors import HSIVIError, first_line, listed, say, steps_of
from hsivi_diffusers.hub.privacy import private_pictures
from hsivi_diffusers.scoring.report import as_text, evaluation_report, run_report
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import Record, optional_record, set_aside, write_bytes, write_text
from hsivi_diffusers.storage.migrations import upgrade_card
from hsivi_diffusers.storage.samplers import sampler_fingerprint, scheduler_config, step_counts, steps_text

SOURCE = "hsivi evaluate"  # Marks the results in the metadata that are ours to replace.
NO_REPO = "path/to/this/folder"
_BLOCK = re.compile(r"<!-- hsivi:(?P<name>\w+) -->\n.*?<!-- /hsivi:(?P=name) -->", re.DOTALL)
_STAMP = re.compile(r"\n*<!-- hsivi-weights (\w+) -->")


def _template() -> Path:
    """A wheel carries the template beside this file, and a checkout at its top."""
    beside = Path(__file__).with_name("model_card_template.md")
    return beside if beside.is_file() else Path(__file__).parents[2] / beside.name


def _task(scheduler: Record) -> str:
    """The Hub has none for drawing a class."""
    if scheduler["pictures"] and list(scheduler["conditions"]) == ["condition"]:
        return "image-to-image"
    is_plain = scheduler["pictures"] and not scheduler["conditions"] and not scheduler["classes"]
    return "unconditional-image-generation" if is_plain else "other"


def _arguments(scheduler: Record, steps: int) -> str:
    """Of the card's call to the pipeline."""
    arguments, conditions = ["batch_size=4"], list(scheduler["conditions"])
    if len(step_counts(scheduler)) > 1:
        arguments.append(f"num_inference_steps={steps}")
    if scheduler["classes"]:
        arguments.append(f"class_labels={scheduler['classes']['labels'][0]}")
    if conditions == ["condition"]:
        arguments.append("condition=your_image")
    elif conditions:
        named = [f"{json.dumps(name)}: your_{re.sub(r'[^a-zA-Z0-9]', '_', name)}" for name in conditions]
        arguments.append(f"condition={{{', '.join(named)}}}")
    if not scheduler["pictures"]:
        arguments.append('output_type="latent"')
    return ", ".join(arguments)


def _class_list(classes: Record | None) -> str:
    if classes and classes["names"]:
        pairs = zip(classes["labels"], classes["names"], strict=True)
        return listed([f"{as_text(name)} ({label})" for label, name in pairs], 100)
    return listed([*map(str, classes["labels"])], 20) if classes else ""


def _results(evaluation: Record, task: str, steps: int) -> list[EvalResult]:
    """The sampler's figures at this many steps, from its row with the most samples."""
    if evaluation["verdict"].get("outcome") == "doubtful":
        return []
    row: Record = next((row for row in evaluation["rows"] if (row["role"], row["steps"]) == ("student", steps)), {})
    keys = ("frechet", "distance", "precision", "recall")
    references: dict[str, Any] = dict.fromkeys(keys, evaluation["reference"])
    if file := evaluation.get("statistics"):
        references["frechet"] = {"id": "statistics-file", "name": f"the statistics in {file}", "split": None}
    titles = {key: evaluation["titles"].get(key, key.title()) for key in references}
    return [
        EvalResult(
            task_type=task,
            dataset_type=references[key]["id"],
            dataset_name=references[key]["name"],
            dataset_split=references[key]["split"],
            metric_type=name.lower().removeprefix("clean ").removeprefix("legacy ").replace(" ", "_"),
            metric_name=f"{name} at {steps_of(steps)}",
            metric_config=SOURCE,
            metric_value=round(row[key], 4),
        )
        for key, name in titles.items()
        if row.get(key) is not None
    ]


def render_card(
    folder: Path, repo_id: str | None = None, user_data: bool = False, teacher: Record | None = None
) -> ModelCard:
    """The card that the folder's records give. Their text enters the template as values, never as template.

    Its table is the evaluation's if there is one, and otherwise the run's. Whichever has more samples recommends the
    steps.

    Args:
        teacher: Its origin, for a folder that has no record of a run.
    """
    run, evaluation = optional_record(folder / layout.RUN), optional_record(folder / layout.EVALUATION)
    scheduler, dataset, verdict = scheduler_config(folder), run.get("dataset") or {}, run.get("verdict")
    teacher = run.get("teacher") or teacher or {}
    results, recommended = run_report(verdict) if verdict else "", None
    if evaluation and verdict and verdict["samples"] > evaluation["num_samples"]:
        results = f"{evaluation_report(evaluation)}\n\nThe run's own verdict has more samples, and stands.\n\n{results}"
    elif evaluation:
        results, recommended = evaluation_report(evaluation), evaluation["verdict"]["recommended_steps"]
    steps = recommended or scheduler.get("recommended_steps") or step_counts(scheduler)[-1]
    withheld = [] if user_data else private_pictures(folder)
    pictures = [name for name in (layout.SAMPLES, layout.COMPARISON) if (folder / name).is_file()]
    title = f"HSIVI sampler, {steps_text(step_counts(scheduler))}"
    data = ModelCardData(
        library_name="diffusers",
        pipeline_tag=_task(scheduler),
        tags=["hsivi", "distillation", "few-step", *(["class-conditional"] if scheduler["classes"] else [])],
        base_model=teacher.get("repo_id"),
        datasets=[dataset["repo_id"]] if dataset.get("repo_id") else None,
        model_name=title if evaluation else None,
        eval_results=_results(evaluation, _task(scheduler), steps) or None if evaluation else None,
        inference={"parameters": {"num_inference_steps": steps}},
        **teacher.get("license") or {},
    )
    return ModelCard.from_template(
        data,
        template_path=str(_template()),
        title=title,
        steps=steps_text(step_counts(scheduler)),
        warning=scheduler.get("warning"),
        teacher=as_text(teacher.get("name", "")),
        dataset=as_text(", split ".join(filter(None, [dataset.get("name"), dataset.get("split")]))),
        repo=json.dumps(repo_id or NO_REPO),
        is_on_hub=bool(repo_id),
        arguments=_arguments(scheduler, steps),
        classes=_class_list(scheduler["classes"]),
        custom=scheduler.get("custom_components", []),
        pictures=[name for name in pictures if name not in withheld],
        results=results,
        is_evaluated=bool(evaluation),
        run=run,
    )


def read_card(path: Path) -> ModelCard | None:
    if not path.is_file():
        return None
    try:
        return ModelCard(upgrade_card(path.read_text("utf-8-sig")))
    except (ValueError, yaml.YAMLError) as error:
        raise HSIVIError(
            f"Cannot read the card {path} ({first_line(error)}). Save it as UTF-8, with valid YAML at its top."
        ) from error


def card_stamp(card: ModelCard) -> str | None:
    """The fingerprint of the weights that its figures are of."""
    return match[1] if (match := _STAMP.search(card.text)) else None


def owner_part(card: ModelCard) -> str:
    """All of a card that refreshing leaves alone."""
    metadata = {key: value for key, value in card.data.to_dict().items() if key not in ("model-index", "inference")}
    text = _STAMP.sub("", _BLOCK.sub("", card.text))
    return json.dumps(metadata, sort_keys=True, default=str) + " ".join(text.split())


def _blocks(card: ModelCard) -> dict[str, str]:
    return {block["name"]: block[0] for block in _BLOCK.finditer(card.text)}


def withdraw_stale_figures(folder: Path, fingerprint: str, card_of: str, with_card: bool = False) -> None:
    """Move into the logs whatever is of other weights. A file that names none is of the same weights as the card.

    Args:
        with_card: Whether the card goes too, since it is not about to be brought up to date.
    """

    def is_stale(name: str) -> bool:
        record = optional_record(folder / name)
        return record.get("status") != "running" and record.get("weights", card_of) != fingerprint

    stale = [layout.CARD] if with_card else []
    if is_stale(layout.EVALUATION):
        stale.append(layout.EVALUATION)
    if is_stale(layout.RUN):
        stale += [layout.RUN, layout.TABLE, layout.SAMPLES, layout.COMPARISON]
    if stale := [name for name in stale if (folder / name).is_file()]:
        set_aside(folder, stale, f"of-weights-{card_of}")
        say(f"These were of other weights, and are now in {folder / layout.LOGS}: {', '.join(stale)}.")


def update_card(
    folder: Path,
    repo_id: str | None = None,
    base: ModelCard | None = None,
    assumed: str | None = None,
    user_data: bool = False,
    teacher: Record | None = None,
) -> None:
    """Write the folder's card: `base`, or else the one that is there, with its blocks and results brought up to date.

    Figures of other weights are withdrawn. A card that names no weights is `assumed` to be of those, or else of these.
    """
    path, fingerprint = folder / layout.CARD, sampler_fingerprint(folder)
    local = read_card(path)
    card_of = (local and card_stamp(local)) or assumed or fingerprint
    withdraw_stale_figures(folder, fingerprint, card_of)
    own_blocks = _blocks(local) if local else {}
    if repo_id is None and (named := re.search(r'from_pretrained\("([\w.-]+/[\w.-]+)"', own_blocks.get("use", ""))):
        repo_id = named[1]
    fresh = render_card(folder, repo_id, user_data, teacher)
    blocks = _blocks(fresh)
    if card_of == fingerprint and not (folder / layout.RUN).is_file():  # A copy has the card, but not the run's record.
        kept = ["summary", "training"]
        if not (folder / layout.EVALUATION).is_file():
            kept.append("evaluation")
        blocks |= {name: own_blocks[name] for name in kept if name in own_blocks}

    card = base or local or fresh
    # A block that was deleted stays deleted, but results always need their place, and a foreign card needs all.
    present = _blocks(card)
    missing = [block for name, block in blocks.items() if name not in present and (name == "evaluation" or not present)]
    text = _BLOCK.sub(lambda block: blocks.get(block["name"], block[0]), _STAMP.sub("", card.text))
    card.text = "\n\n".join([text.rstrip(), *missing, f"<!-- hsivi-weights {fingerprint} -->\n"])

    results = [result for result in card.data.get("eval_results") or [] if result.metric_config != SOURCE]
    results += fresh.data.get("eval_results") or []
    card.data["eval_results"] = results or None
    card.data["model_name"] = (card.data.get("model_name") or fresh.data.get("model_name")) if results else None
    for key, value in fresh.data.to_dict().items():
        is_ours = key == "inference" and isinstance(card.data.get(key), dict)
        if key != "model-index" and (is_ours or card.data.get(key) is None):
            card.data[key] = value
    if any(blocks.get(name, block) != block for name, block in own_blocks.items()):  # In case that held an edit.
        write_bytes(folder / layout.LOGS / f"card-{zlib.crc32(path.read_bytes()):08x}.md", path.read_bytes())
    write_text(path, str(card))
