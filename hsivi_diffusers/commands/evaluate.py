"""`evaluate`: check all that can be checked, and only then load torch and measure."""

import os
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hub.card import read_card, update_card
from hsivi_diffusers.hub.report import evaluation_table
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.evaluate import EvaluateConfig
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record, read_record, write_record
from hsivi_diffusers.storage.samplers import chosen_steps, locate_sampler
from hsivi_diffusers.teacher.source import locate

__all__ = ["command", "evaluate"]


def evaluate(sampler: str | os.PathLike[str], *, teacher: Any = None, **options: Any) -> dict[str, Any]:
    """Measure a sampler beside its teacher's stock solvers, put the table in its card, and return `evaluation.json`.

    Rows are kept as they end, so the same call goes on where an interrupted one stopped.

    Args:
        sampler: A sampler's folder.
        teacher: Anything that `distill` takes. By default, the one that the sampler came from.
        options: Any other flag of `hsivi evaluate`, such as `dataset="uoft-cs/cifar10"` or `features="dinov2"`.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    folder, config = Path(sampler).expanduser(), EvaluateConfig(**parse_options(EvaluateConfig, options))
    if not folder.is_dir():
        raise HSIVIError(f"There is no folder {folder}. For a repo, first run: hf download REPO_ID --local-dir DIR")
    steps = chosen_steps(locate_sampler(folder), config.num_inference_steps or ())
    run = optional_record(folder / layout.RUN)
    source = _find_teacher(folder, run.get("teacher", {}), teacher)

    from hsivi_diffusers.run.evaluation import measure

    evaluation = measure(folder, run, source, config, steps)
    write_record(folder / layout.EVALUATION, evaluation)
    update_card(folder)
    print(f"\n{evaluation_table(evaluation)}\n\nWrote {folder / layout.EVALUATION} and {folder / layout.CARD}.")
    return read_record(folder / layout.EVALUATION)


command = evaluate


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
