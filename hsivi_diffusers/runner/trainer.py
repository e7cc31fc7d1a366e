"""The training loop, the same for both recipes: update, validate, checkpoint, and stop when the budget is spent."""

import dataclasses
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from hsivi_diffusers.errors import HSIVIError, Interrupted, WriteError
from hsivi_diffusers.hardware.memory import advice_on_memory
from hsivi_diffusers.hardware.precision import tf32
from hsivi_diffusers.runner import monitoring
from hsivi_diffusers.runner.assembly import assemble
from hsivi_diffusers.runner.checkpoints import restore_best, save_checkpoint
from hsivi_diffusers.runner.cluster import Cluster
from hsivi_diffusers.runner.config import DistillConfig
from hsivi_diffusers.runner.console import TrainingBar
from hsivi_diffusers.runner.output import checkpoints, make_way
from hsivi_diffusers.runner.precision import OVERFLOW, overflows
from hsivi_diffusers.runner.state import Run
from hsivi_diffusers.runner.verdict import verdict_text
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import write_record
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["train"]

CHECKPOINT_SECONDS = 300
OVERFLOW_CHECKS = 10  # Updates between them, since each waits for the device.
MEMORY_REMEDY = (
    "Even one sample at a time does not fit beside the four networks, whatever --train_batch_size is. Add "
    "--gradient_checkpointing, or use a device with more memory."
)


def train(config: DistillConfig, source: Any, checkpoint: Path | None, started: float) -> Teacher:
    """Returns the teacher, whose custom components a saved sampler cannot be loaded without."""
    folder = Path(config.output_dir).expanduser()
    cluster = Cluster(config.report_to, str(folder / layout.LOGS))
    try:
        with advice_on_memory(MEMORY_REMEDY), torch.inference_mode(False), torch.enable_grad(), tf32(cluster.device):
            run = assemble(config, source, cluster, checkpoint, started)
            cluster.wait()  # Nothing is written until every process has found the folder free.
            _open_folder(run, checkpoint)
            with run.clock.deferring_signals(), run.console.trackers(dataclasses.asdict(config)):
                _train_and_conclude(run)
    except WriteError as error:
        if not (kept := checkpoints(folder)):
            raise
        raise HSIVIError(f"{error} Then continue from {kept[max(kept)]}: --resume_from_checkpoint latest.") from error
    cluster.wait()
    return run.teacher


def _open_folder(run: Run, checkpoint: Path | None) -> None:
    if run.cluster.is_main:
        run.console.say(make_way(run.folder, checkpoint))
        write_record(run.folder / layout.RUN, run.record("running"))
        run.best.save()
        if checkpoint is not None:
            restore_best(checkpoint, run.folder)


def _train_and_conclude(run: Run) -> None:
    try:
        monitoring.prepare_validation(run)
        if run.training.updates == 0:
            run.budget.opening, run.budget.closing = run.clock.read(), run.budget.closing + 1
        _loop(run)
    except Interrupted as stop:
        save_checkpoint(run)
        if run.training.updates:
            monitoring.validate(run)  # After the checkpoint: an unbroken run would not have validated here.
        run.write_record("interrupted")
        raise Interrupted(
            f"Stopped after {run.training.updates} updates. {run.folder} holds the best sampler so far and a "
            "checkpoint: continue with --resume_from_checkpoint latest.",
            stop.signal,
        ) from None
    except HSIVIError as error:  # Such as a condition that cannot be read. Other processes would not join a checkpoint.
        if run.cluster.size == 1 and not isinstance(error, WriteError):
            save_checkpoint(run)
        raise
    monitoring.validate(run)
    save_checkpoint(run)  # For a larger budget to go on from.
    verdict = monitoring.conclude(run)
    minutes, text = run.clock.read() / 60, verdict_text(verdict)
    run.write_record("finished", verdict=verdict | {"text": text})
    run.console.say(f"\n{text}\n\nSaved in {run.folder}, after {minutes:.1f} minutes.")


def _loop(run: Run) -> None:
    training, clock, every = run.training, run.clock, run.config.checkpointing_steps
    saved_at = clock.read()
    with closing(TrainingBar(run.console, run.progress, training.updates)) as bar:
        while run.progress < 1:
            phase = training.update(run.progress, run.cluster.generator(run.config.seed, training.updates))
            if run.precision == "fp16" and training.updates % OVERFLOW_CHECKS == 0 and overflows(training):
                run.console.say(OVERFLOW)
                run.leave_fp16()
            clock.read()
            if run.progress < 1:
                monitoring.validate_if_due(run)
                if training.updates % every == 0 if every else clock.seconds - saved_at >= CHECKPOINT_SECONDS:
                    save_checkpoint(run)
                    saved_at = clock.seconds
                clock.stop_if_asked()
            bar.show(phase, run.progress, training.updates, monitoring.standing(run))
