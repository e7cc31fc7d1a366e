"""A checkpoint: `state.json`, one safetensors file for each part of the run, and the best sampler so far."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from safetensors.torch import load_file, save_file
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.run.budget import Budget
from hsivi_diffusers.run.output import STATE, prune_checkpoints
from hsivi_diffusers.run.state import Run
from hsivi_diffusers.sampling.community import untied
from hsivi_diffusers.storage.files import atomic, merge_into, read_record, write_record
from hsivi_diffusers.storage.upgrade import upgrade_tensors
from hsivi_diffusers.storage.weights import check_weights, find_weights

__all__ = ["Checkpoint", "read_checkpoint", "restore", "restore_best", "save_checkpoint"]

BEST = "best"


class Checkpoint(NamedTuple):
    record: dict[str, Any]
    tensors: dict[str, dict[str, Tensor]]


def save_checkpoint(run: Run, budget: Budget) -> None:
    """The best sampler is copied from the output folder."""
    record, tensors = run.monitor.state_dict()
    record |= run.record("running") | {"shift": run.shift, "overflowed": run.training.overflowed}
    record["clock"] = {"opening": budget.opening, "closing": budget.closing}
    tensors |= run.training.state_dict(run.cluster.gather)
    if not run.cluster.is_main:
        return
    with atomic(run.folder / f"checkpoint-{run.training.updates}") as draft:
        for component in ("unet", "scheduler"):
            shutil.copytree(run.folder / component, draft / BEST / component)
        for name, part in tensors.items():
            save_file(untied(part), draft / f"{name}.safetensors")
        write_record(draft / STATE, record | {"parts": list(tensors)})
    if keep := run.config.checkpoints_total_limit or (None if run.config.checkpointing_steps else 2):
        prune_checkpoints(run.folder, keep)


def read_checkpoint(folder: Path) -> Checkpoint:
    record = read_record(folder / STATE)
    files = {name: folder / f"{name}.safetensors" for name in record["parts"]}
    find_weights(folder / BEST / "unet", None)
    for file in files.values():
        if not file.is_file():
            raise HSIVIError(f"{file} is missing. Set --resume_from_checkpoint to an earlier checkpoint.")
        check_weights(file)
    return Checkpoint(record, upgrade_tensors({name: load_file(file) for name, file in files.items()}, record))


def restore(run: Run, budget: Budget, checkpoint: Checkpoint) -> Budget:
    """Fill a newly assembled run, and return its budget with the stored one's opening and closing."""
    record, tensors = checkpoint
    run.training.load_state_dict(tensors, run.cluster.rank)
    run.training.setbacks = record["cost"].get("setbacks", 0)
    if record.get("overflowed") and run.teacher.denoiser.precision == "fp16":
        run.training.leave_fp16()
    if run.training.updates == 0:
        return budget  # It stopped while preparing, so the clock and validation start afresh.
    run.clock.add(record["cost"]["seconds"])
    budget = dataclasses.replace(budget, **record["clock"])
    run.monitor.load_state_dict(record, tensors, budget.progress(run.training.updates, run.clock.seconds))
    return budget


def restore_best(checkpoint: Path, folder: Path) -> None:
    with merge_into(folder) as draft:
        shutil.copytree(checkpoint / BEST, draft, dirs_exist_ok=True)
