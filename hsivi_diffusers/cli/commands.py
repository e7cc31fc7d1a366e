"""One function for each command. Each checks what it can before it imports torch."""

from pathlib import Path
from typing import Any

from hsivi_diffusers import layout
from hsivi_diffusers.distillation.config import parse_options
from hsivi_diffusers.distillation.config_file import read_config
from hsivi_diffusers.distillation.run import run
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.evaluation.report import evaluation_table
from hsivi_diffusers.files import read_record, write_record, write_text
from hsivi_diffusers.hub.card import read_card, update_card
from hsivi_diffusers.hub.push import push_folder
from hsivi_diffusers.stored import locate_sampler
from hsivi_diffusers.teacher.source import DEMO_TEACHER, locate

__all__ = ["demo", "distill", "evaluate", "push", "sample"]

DEMO = {"teacher": DEMO_TEACHER, "output_dir": "hsivi-demo", "max_minutes": 9.5}
SMALLER_BATCH = "Lower --batch_size."


def distill(config: str | None, **flags: Any) -> None:
    run((read_config(config) if config is not None else {}) | parse_options(flags))


def demo(**flags: Any) -> None:
    folder = run(DEMO | parse_options(flags))
    write_text(folder / layout.TABLE, read_record(folder / layout.RUN)["verdict"]["text"] + "\n")
    if (folder / layout.COMPARISON).is_file():
        print(f"Look at {folder / layout.COMPARISON}. The table is in {folder / layout.TABLE}.")


def sample(
    sampler: str,
    num_samples: int,
    output_dir: Path,
    grid: bool,
    class_labels: list[int] | None,
    overwrite_output_dir: bool,
    batch_size: int,
    seed: int,
) -> None:
    folder = locate_sampler(sampler)
    paths = [output_dir / name for name in (["grid.png"] if grid else [f"{i:05}.png" for i in range(num_samples)])]
    if not overwrite_output_dir and (taken := next((path for path in paths if path.exists()), None)):
        raise HSIVIError(f"{taken} exists. Choose another --output_dir, or add --overwrite_output_dir.")

    from hsivi_diffusers import hardware
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.sampling import pictures
    from hsivi_diffusers.sampling.stream import stream_images

    pipeline = HSIVIPipeline.from_pretrained(folder).to(hardware.best_device())
    output_dir.mkdir(parents=True, exist_ok=True)
    with hardware.advice_on_memory(SMALLER_BATCH):
        images = stream_images(pipeline, num_samples, batch_size, seed, class_labels)
        drawn = [pictures.grid(list(images))] if grid else map(pictures.to_pil, images)
        for picture, path in zip(drawn, paths, strict=True):
            picture.save(path)
    print(f"Wrote {paths[0]}." if len(paths) == 1 else f"Wrote {len(paths)} images to {output_dir}.")


def evaluate(sampler: Path, teacher: str | None, **options: Any) -> None:
    if not sampler.is_dir():
        raise HSIVIError(f"There is no folder {sampler}. For a repo, first run: hf download REPO_ID --local-dir DIR")
    if options["split"] and not options["dataset"]:
        raise HSIVIError("--split names a part of a data set. Add --dataset, or leave --split out.")
    card = read_card(locate_sampler(sampler) / layout.CARD)
    origin = read_record(sampler / layout.RUN)["teacher"] if (sampler / layout.RUN).is_file() else {}
    source = teacher or origin.get("source") or (card and card.data.get("base_model"))
    if not isinstance(source, str):
        raise HSIVIError(f"{sampler} does not say where its teacher is, and the table needs it. Add --teacher.")
    try:
        files = locate(source, None if teacher else origin.get("revision"), origin.get("variant"))
    except HSIVIError as error:
        raise HSIVIError(f"Cannot load the teacher: {error} If it has moved, set --teacher.") from error

    from hsivi_diffusers import hardware
    from hsivi_diffusers.evaluation.evaluate import evaluate
    from hsivi_diffusers.teacher.adapter import load_teacher

    loaded = load_teacher(files)
    if origin and origin["fingerprint"] != loaded.fingerprint():
        raise HSIVIError(f"{source} is not the model that {sampler} was distilled from. Set --teacher to that one.")
    with hardware.advice_on_memory(SMALLER_BATCH):
        evaluation = evaluate(sampler, loaded, **options)
    write_record(sampler / layout.EVALUATION, evaluation)
    update_card(sampler)
    print(f"{evaluation_table(evaluation)}\n\nWrote {sampler / layout.EVALUATION} and {sampler / layout.CARD}.")


def push(sampler: Path, repo_id: str, private: bool) -> None:
    print(f"Published at {push_folder(sampler, repo_id, private)}")
