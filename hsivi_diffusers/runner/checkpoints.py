"""A checkpoint: `state.json`, one safetensors file for each part of the run, and the best sampler so far."""

import shutil
from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.runner.output import STATE, prune_checkpoints
from hsivi_diffusers.runner.state import Run
from hsivi_diffusers.runner.validation_plan import Plan
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, merge_into, read_record, write_record
from hsivi_diffusers.storage.weights import check_weights

__all__ = ["restore", "restore_best", "save_checkpoint"]

BEST = "best"


def save_checkpoint(run: Run) -> None:
    """The best sampler is copied from the output folder."""
    tensors, record = run.training.state_dict(run.cluster.gather), run.record("running")
    record["clock"] = {"opening": run.budget.opening, "closing": run.budget.closing, "looked_at": run.validated_at}
    record |= {"shift": run.shift, "overflowed": run.overflowed}
    if run.validator is not None:
        record["judge"], tensors["judge"] = run.validator.state_dict()
    if not run.cluster.is_main:
        return
    with atomic(run.folder / f"checkpoint-{run.training.updates}") as draft:
        for component in ("unet", "scheduler"):
            shutil.copytree(run.folder / component, draft / BEST / component)
        for name, part in tensors.items():
            save_file({key: value.cpu().contiguous() for key, value in part.items()}, draft / f"{name}.safetensors")
        write_record(draft / STATE, record | {"parts": list(tensors)})
    if keep := run.config.checkpoints_total_limit or (None if run.config.checkpointing_steps else 2):
        prune_checkpoints(run.folder, run.training.updates, keep)


def _read_tensors(checkpoint: Path, parts: list[str]) -> dict[str, dict[str, Tensor]]:
    files = {name: checkpoint / f"{name}.safetensors" for name in parts}
    for file in (*files.values(), checkpoint / BEST / layout.UNET_WEIGHTS):
        if not file.is_file():
            raise HSIVIError(f"{file} is missing. Set --resume_from_checkpoint to an earlier checkpoint.")
        check_weights(file)
    return {name: load_file(file) for name, file in files.items()}


def restore(run: Run, checkpoint: Path) -> None:
    """Fill a newly assembled run. A checkpoint of format 1 leaves it with a plan of validation, but no validator."""
    record = read_record(checkpoint / STATE)
    tensors = _read_tensors(checkpoint, record["parts"])
    run.training.load_state_dict(tensors, run.cluster.rank)
    if record.get("overflowed") and run.precision == "fp16":
        run.leave_fp16()
    if run.training.updates == 0:
        return  # It stopped while preparing, so the clock and validation start afresh.
    run.best.history, run.best.saved = record["history"], record["shipped"]
    run.clock.add(record["cost"]["seconds"])
    run.budget.opening, run.budget.closing = record["clock"]["opening"], record["clock"]["closing"]
    run.validated_at = min(record["clock"]["looked_at"], run.progress)
    if "judge" in record and record["format_version"] == 1:
        plan = record["judge"]["plan"]
        run.plan = Plan(plan["reference_steps"], plan["samples"], plan["looks"], plan["solvers"], plan["search"])
    elif "judge" in record:
        run.validator = run.new_validator(Plan(**record["judge"]["plan"]))
        run.validator.load_state_dict(record["judge"], tensors["judge"])


def restore_best(checkpoint: Path, folder: Path) -> None:
    with merge_into(folder) as draft:
        shutil.copytree(checkpoint / BEST, draft, dirs_exist_ok=True)
