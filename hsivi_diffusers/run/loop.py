"""The training loop, the same for both recipes: update, validate, checkpoint, and stop when the budget is spent."""

import dataclasses
import statistics
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

from hsivi_diffusers.distillation.joint import BACKING_OFF
from hsivi_diffusers.distillation.recipes import Phase
from hsivi_diffusers.errors import HSIVIError, Interrupted, WriteError
from hsivi_diffusers.hardware.cluster import open_cluster
from hsivi_diffusers.hardware.memory import advice_on_memory, no_swapping
from hsivi_diffusers.hardware.precision import tf32
from hsivi_diffusers.hardware.settings import standard_torch
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.assembly import assemble
from hsivi_diffusers.run.budget import Budget
from hsivi_diffusers.run.checkpoints import restore_best, save_checkpoint
from hsivi_diffusers.run.console import TrainingBar
from hsivi_diffusers.run.output import checkpoints, make_way
from hsivi_diffusers.run.state import Run
from hsivi_diffusers.run.verdict import verdict_text
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import write_bytes, write_record
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.autocast import OVERFLOW

__all__ = ["Callback", "train"]

Callback = Callable[[dict[str, Any]], object]

CHECKPOINT_SECONDS = 300
MOST_SETBACKS = 3
MOST_CLOSING = 0.25  # Of a budget. On a machine that has slowed further, the verdict draws fewer samples.
TIMED_UPDATES = 9  # The first joint ones, by which the forecast is mended.
OVERFLOW_CHECKS = 10  # Updates between them, since each waits for the device.
MEMORY_REMEDY = (
    "Even one sample at a time does not fit beside the four networks, whatever --train_batch_size is. Add "
    "--gradient_checkpointing, or use a device with more memory."
)


def train(
    config: DistillConfig,
    source: Any,
    checkpoint: Path | None,
    started: float,
    objects: Mapping[str, Any],
    callback: Callback | None,
) -> Teacher:
    """Returns the teacher, whose custom components a saved sampler cannot be loaded without."""
    with standard_torch(), open_cluster(config.report_to, str(config.folder / layout.LOGS)) as cluster:
        try:
            with (
                advice_on_memory(MEMORY_REMEDY),
                tf32(cluster.device),
                no_swapping(cluster.device),
                _compiler_settings(config),
            ):
                run, budget = assemble(config, source, cluster, checkpoint, started, objects)
                cluster.wait()  # Nothing is written until every process has found the folder free.
                if cluster.is_main:
                    _open_folder(run, checkpoint)
                with run.clock.deferring_signals(), run.console.trackers(dataclasses.asdict(config)):
                    _train_and_conclude(run, budget, callback)
        except WriteError as error:
            if not (kept := checkpoints(config.folder)):
                raise
            remedy = f"Then continue from {kept[max(kept)]}: --resume_from_checkpoint latest."
            raise HSIVIError(f"{error} {remedy}") from error
        cluster.wait()
    return run.teacher


def _compiler_settings(config: DistillConfig) -> AbstractContextManager:
    """Score matching goes back through the critic twice, which a compiled pass that reuses its buffers refuses."""
    if not config.compile:
        return nullcontext()
    from torch._functorch import config as functorch

    return functorch.patch(donated_buffer=False)


def _open_folder(run: Run, checkpoint: Path | None) -> None:
    checkpoint = make_way(run.folder, checkpoint, run.console.say)
    write_record(run.folder / layout.RUN, run.record("running"))
    run.monitor.best.save()
    if checkpoint is not None:
        restore_best(checkpoint, run.folder)
    for name, content in run.teacher.license_files.items():
        write_bytes(run.folder / name, content)
    if (run.folder / layout.CARD).exists():  # It has figures of weights that are about to change.
        update_card(run.folder)


def _report(run: Run, status: str, **more: Any) -> None:
    if run.cluster.is_main:
        write_record(run.folder / layout.RUN, run.record(status) | more | {"weights": sampler_fingerprint(run.folder)})
        update_card(run.folder)


def _train_and_conclude(run: Run, budget: Budget, callback: Callback | None) -> None:
    training, clock, monitor = run.training, run.clock, run.monitor
    has_trained = budget.progress(training.updates, clock.seconds) < 1
    try:
        closing = monitor.prepare(budget, training.updates)
        if training.updates == 0:
            budget = dataclasses.replace(
                budget, opening=clock.read(), closing=closing + min(1, budget.share(0.05) or 1)
            )
        _loop(run, budget, callback)
    except Interrupted as stop:
        save_checkpoint(run, budget)
        if training.updates:  # After the checkpoint: an unbroken run would not have validated here.
            monitor.validate(training.updates, clock.seconds)
        _report(run, "interrupted")
        raise Interrupted(
            f"Stopped after {training.updates} updates. {run.folder} holds the best sampler so far and a "
            "checkpoint: continue with --resume_from_checkpoint latest.",
            stop.signal,
        ) from None
    except HSIVIError as error:  # Such as a condition that cannot be read. Other processes would not join a checkpoint.
        if run.cluster.size == 1 and not isinstance(error, WriteError):
            save_checkpoint(run, budget)
        raise
    monitor.validate(training.updates, clock.seconds)
    save_checkpoint(run, budget)  # For a larger budget to go on from.
    verdict = monitor.conclude(training.setbacks, budget.seconds if has_trained else None)
    minutes, text = clock.read() / 60, verdict_text(verdict)
    _report(run, "finished", verdict=verdict | {"text": text})
    run.console.say(f"\n{text}\n\nSaved in {run.folder}, after {minutes:.1f} minutes.")


def _loop(run: Run, planned: Budget, callback: Callback | None) -> None:
    training, clock, every, budget = run.training, run.clock, run.config.checkpointing_steps, planned
    saved_at, recent, usual = clock.read(), deque[float](maxlen=TIMED_UPDATES), None

    def progress() -> float:
        """Even a budget that preparing has used up gets one update."""
        share = budget.progress(training.updates, clock.seconds)
        return share if training.updates else min(share, 0.5)

    with closing(TrainingBar(run.console, progress(), training.updates)) as bar:
        while progress() < 1:
            before = clock.read()
            phase = training.update(progress(), run.cluster.generator(run.config.seed, training.updates))
            if training.updates % OVERFLOW_CHECKS == 0 and training.keeps_overflowing():
                run.console.say(OVERFLOW)
                training.leave_fp16()
            clock.read()
            recent.extend([clock.seconds - before] * (phase in (Phase.BOTH, Phase.STUDENT)))
            if len(recent) == TIMED_UPDATES:
                each = max(statistics.median(recent), 1e-6)
                if usual is None and phase is Phase.BOTH:
                    run.console.say(budget.outlook(training.updates, clock.seconds, each))
                usual = usual or each
                needed = min(planned.closing * each / usual, planned.share(MOST_CLOSING) or 0)
                budget = dataclasses.replace(planned, closing=max(planned.closing, needed))
            if progress() < 1:
                if run.monitor.validate_if_due(budget, training.updates, clock.seconds) and not _go_back(run):
                    return
                if training.updates % every == 0 if every else clock.seconds - saved_at >= CHECKPOINT_SECONDS:
                    save_checkpoint(run, planned)
                    saved_at = clock.seconds
                clock.stop_if_asked()
            bar.show(phase, progress(), training.updates, run.monitor.standing())
            if callback is not None and run.cluster.is_main:
                state = {"updates": training.updates, "seconds": clock.seconds, "progress": progress()}
                callback(state | {"history": [dict(entry) for entry in run.monitor.best.history]})


def _go_back(run: Run) -> bool:
    """After a divergence. Returns whether training is worth going on with."""
    training = run.training
    with run.monitor.best.loaded() as student:
        saved = {name: weight.to("cpu", copy=True) for name, weight in student.state_dict().items()}
    training.go_back(saved)
    goes_on = training.setbacks < MOST_SETBACKS
    going_back = f"goes back to its best weights, at {BACKING_OFF**training.setbacks:.2g} of its learning rates"
    action = going_back if goes_on else "stops, since lower learning rates have not helped"
    run.console.warn(f"Training has diverged by update {training.updates}, and {action}.")
    return goes_on
