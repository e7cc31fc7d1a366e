"""`evaluate`: check all that can be checked, and only then load torch and measure."""

import os
from pathlib import Path
from typing import Any, Literal

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.evaluation.report import BASELINES, METRIC_NAMES, evaluation_table
from hsivi_diffusers.hub.card import read_card, update_card
from hsivi_diffusers.runner.config import option_type
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import read_record, write_record
from hsivi_diffusers.storage.samplers import locate_sampler, step_counts
from hsivi_diffusers.teacher.source import locate

__all__ = ["evaluate"]


def evaluate(
    sampler: str | os.PathLike[str],
    *,
    dataset: str | os.PathLike[str] | None = None,
    split: str | None = None,
    features: Literal["inception", "dinov2"] = "inception",
    num_samples: int = 50_000,
    baselines: Literal["none", "best", "all"] = "best",
    teacher: Any = None,
    conditions: str | os.PathLike[str] | None = None,
    mixed_precision: Literal["no", "fp16", "bf16"] | None = None,
    batch_size: int = 32,
    seed: int = 0,
    num_inference_steps: int | None = None,
) -> dict[str, Any]:
    """Measure a sampler beside its teacher's stock solvers, put the table in its card, and return `evaluation.json`.

    Rows are kept as they end, so the same call goes on where an interrupted one stopped.

    Args:
        sampler: A sampler's folder.
        dataset: A Hub data set, a folder or a zip of real images. By default, the teacher's own samples.
        split: A split of the data set, or a subfolder.
        features: Only "inception" gives a FID.
        num_samples: For the sampler's own row. Rows that are compared have at most 10,000 each.
        baselines: No stock solver, the best one, or the best setting of each, at the same steps and at twice as many.
        teacher: Anything that `distill` takes. By default, the one that the sampler came from.
        conditions: For a network that takes them. By default, those that the run held out from training.
        mixed_precision: Of the UNet, in every row. By default, as in training.
        batch_size: It is halved if it does not fit in memory.
        seed: The seed of all noise.
        num_inference_steps: By default, each number that the sampler takes gets a row.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    folder = Path(sampler).expanduser()
    _check_choice("features", features, tuple(METRIC_NAMES))
    _check_choice("baselines", baselines, BASELINES)
    _check_choice("mixed_precision", mixed_precision or "no", option_type("mixed_precision")[1])
    for name, count, least in (("num_samples", num_samples, 1), ("batch_size", batch_size, 1), ("seed", seed, 0)):
        if not hasattr(count, "__index__") or count < least:
            raise HSIVIError(f"{name} cannot be {count!r}. Set --{name} to a whole number of at least {least}.")
    if not folder.is_dir():
        raise HSIVIError(f"There is no folder {folder}. For a repo, first run: hf download REPO_ID --local-dir DIR")
    if split and not dataset:
        raise HSIVIError("--split names a part of a data set. Add --dataset, or leave --split out.")
    steps = step_counts(locate_sampler(folder), num_inference_steps)
    run = read_record(folder / layout.RUN) if (folder / layout.RUN).is_file() else {}
    source = _find_teacher(folder, run.get("teacher", {}), teacher)

    from hsivi_diffusers.runner.measuring import Request, measure

    counts = int(num_samples), int(batch_size), int(seed)
    evaluation = measure(
        folder, run, source, Request(dataset, split, features, baselines, conditions, mixed_precision, *counts, steps)
    )
    write_record(folder / layout.EVALUATION, evaluation)
    update_card(folder)
    print(f"\n{evaluation_table(evaluation)}\n\nWrote {folder / layout.EVALUATION} and {folder / layout.CARD}.")
    return read_record(folder / layout.EVALUATION)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise HSIVIError(f"{name} cannot be {value!r}. Set --{name} to one of: {', '.join(choices)}.")


def _find_teacher(folder: Path, origin: dict[str, Any], given: Any) -> Any:
    card = read_card(folder / layout.CARD)
    source = given if given is not None else origin.get("source") or (card and card.data.get("base_model"))
    if given is not None and not isinstance(given, str | os.PathLike):
        return given
    if not isinstance(source, str | os.PathLike):
        raise HSIVIError(f"{folder} does not say where its teacher is, and the table needs it. Add --teacher.")
    try:
        return locate(source, None if given else origin.get("revision"), origin.get("variant"))
    except HSIVIError as error:
        raise HSIVIError(f"Cannot load the teacher: {error} If it has moved, set --teacher.") from error
