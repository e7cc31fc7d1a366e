"""`evaluate`: check all that can be checked, and only then load torch and measure."""

import os
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hub.card import read_card, update_card
from hsivi_diffusers.hub.report import evaluation_table
from hsivi_diffusers.messages import say
from hsivi_diffusers.options.data import IN_MEMORY
from hsivi_diffusers.options.declaring import parse_options, set_objects_aside
from hsivi_diffusers.options.evaluate import EvaluateConfig
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record, read_record, set_aside, write_record
from hsivi_diffusers.storage.samplers import chosen_steps, locate_sampler, scheduler_config
from hsivi_diffusers.teacher.source import locate

__all__ = ["command", "evaluate"]


def evaluate(sampler: Any, *, teacher: Any = None, **options: Any) -> dict[str, Any]:
    """Measure a sampler beside its teacher's stock solvers, put the table in its card, and return `evaluation.json`.

    Rows are kept as they end, so the same call goes on where an interrupted one stopped. A call with another seed or
    step count adds its rows to the table.

    Args:
        sampler: A sampler's folder, or a loaded pipeline, for which nothing is written.
        teacher: Anything that `distill` takes. By default, the one that the sampler came from.
        options: Any other flag of `hsivi evaluate`, such as `dataset="uoft-cs/cifar10"` or `teacher_steps=[20, 50]`.
            Data may be objects, as for `distill`. `features` may be a function from a batch to one row for each
            sample. It is given pictures (N, C, H, W) in uint8, and other samples as they are.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    objects = set_objects_aside(EvaluateConfig, options, IN_MEMORY)
    options |= {"features": None} if "features" in objects else {}
    config, folder = EvaluateConfig(**parse_options(EvaluateConfig, options)), None
    if isinstance(sampler, str | os.PathLike):
        if not (folder := Path(sampler).expanduser()).is_dir():
            raise HSIVIError(f"There is no folder {folder}. For a repo, first run: hf download REPO_ID --local-dir DIR")
        stored, run = scheduler_config(locate_sampler(folder)), optional_record(folder / layout.RUN)
    elif hasattr(getattr(sampler, "scheduler", None), "condition_noise"):
        stored, run = sampler.scheduler.config, getattr(sampler, "_run", None) or {}
    else:
        raise HSIVIError(f"The sampler cannot be a {type(sampler).__name__}. Give its folder, or an HSIVIPipeline.")
    steps, source = (
        chosen_steps(stored, config.num_inference_steps or ()),
        _find_teacher(folder, run.get("teacher", {}), teacher),
    )
    earlier = optional_record(folder / layout.EVALUATION) if folder else {}

    from hsivi_diffusers.run.evaluation import measure

    evaluation = measure(folder or sampler, run, source, config, objects, steps, earlier)
    say(f"\n{evaluation_table(evaluation)}")
    if folder is None:
        if any("copy" in fault["finding"] for fault in evaluation["answers"]["faults"]):
            sampler.scheduler.register_to_config(private=layout.COPIES)
        return evaluation
    if any(row not in evaluation["rows"] for row in earlier.get("rows", ())):
        set_aside(folder, [layout.EVALUATION], f"replaced-{len([*folder.glob(f'{layout.LOGS}/replaced-*')]) + 1}")
    write_record(folder / layout.EVALUATION, evaluation)
    update_card(folder)
    say(f"\nWrote {folder / layout.EVALUATION} and {folder / layout.CARD}.")
    return read_record(folder / layout.EVALUATION)


command = evaluate


def _find_teacher(folder: Path | None, origin: dict[str, Any], given: Any) -> Any:
    card = folder and read_card(folder / layout.CARD)
    source = given if given is not None else origin.get("source") or (card and card.data.get("base_model"))
    if given is not None and not isinstance(given, str | os.PathLike):
        return given
    if not isinstance(source, str | os.PathLike):
        raise HSIVIError(
            f"{folder or 'The pipeline'} does not say where its teacher is, and the table needs it. Add --teacher."
        )
    try:
        return locate(source, None if given else origin.get("revision"), origin.get("variant"))
    except HSIVIError as error:
        raise HSIVIError(f"Cannot load the teacher: {error} If it has moved, set --teacher.") from error
