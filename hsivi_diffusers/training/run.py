"""A whole run, top to bottom: calibrate, train until the budget is spent, judge, and publish."""

import copy
import dataclasses
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import diffusers

from hsivi_diffusers import launch
from hsivi_diffusers.errors import HSIVIError, Interrupted, WriteError, without_bars
from hsivi_diffusers.hardware.precision import standard_torch
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.hub.push import check_write_access, push_folder
from hsivi_diffusers.method.recipe import Phase
from hsivi_diffusers.method.terms import Term
from hsivi_diffusers.method.trainer import BACKING_OFF
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.scheduling_hsivi import HSIVIScheduler
from hsivi_diffusers.scoring.report import run_report
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.files import Record, write_bytes, write_record
from hsivi_diffusers.storage.samplers import STATUS, sampler_fingerprint, scheduler_config
from hsivi_diffusers.teachers.copies import load_stored
from hsivi_diffusers.teachers.loading import Teacher
from hsivi_diffusers.training.checkpoints import write_checkpoint
from hsivi_diffusers.training.console import TrainingBar
from hsivi_diffusers.training.distiller import Distiller
from hsivi_diffusers.training.folder import checkpoints, finished_verdict, holding, make_way, prune_checkpoints
from hsivi_diffusers.training.request import Request, make_request
from hsivi_diffusers.training.validation import Validation

Callback = Callable[[dict[str, Any]], object]

CHECKPOINT_SECONDS = 300
MOST_SETBACKS = 3
ETA_UPDATES = 9  # Joint updates that are timed for the estimate of the run's end.


def distill(
    teacher: Any = None,
    *,
    config: str | os.PathLike[str] | None = None,
    terms: Sequence[Term] | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> HSIVIPipeline:
    """Distil a teacher into a few-step sampler, save it in `output_dir`, and return it.

    Args:
        teacher: A folder, a Hub repo id, a loaded pipeline, or a `(network, scheduler)` pair. The network is one of
            Diffusers', or any module that is called as `network(x, timesteps, **conditions)`.
        config: A YAML or JSON file of options. Keywords override it.
        terms: Of the student's loss. By default, `default_terms()`.
        callback: Called after each update, with a dict of "updates", "seconds", "progress", "losses" and "history".
        options: Any flag of `hsivi distill`, such as `num_steps=2`, `quiet=True` or `output_dir="sampler"`. `dataset`
            may also be a tensor or a `Dataset`, and `conditions` and `null_condition` a dict of such, by name.
            `metric` may be a function of a `Draw`.

    Returns:
        The sampler, with the run's `verdict` and the `history` of its validations.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    request = make_request(teacher, config, **options)
    source, folder = run(request, terms, callback), request.config.folder
    if not (folder / layout.CARD).exists():  # On a machine that shares no disk with the first.
        return None  # type: ignore[return-value]
    with standard_torch(), without_bars(diffusers.utils.logging):
        return HSIVIPipeline.from_pretrained(folder, **source.custom_components).to("cpu")


def run(request: Request, terms: Sequence[Term] | None = None, callback: Callback | None = None) -> Teacher:
    """Returns the teacher as it was loaded."""
    config, folder, is_main = request.config, request.config.folder, launch.rank() == 0
    request.check_output()
    repo_id = None
    if config.push_to_hub and is_main:
        name = config.hub_model_id or folder.resolve().name
        repo_id = check_write_access(name, config.hub_private_repo, request.privacy()["had_user_data"])

    with holding(folder) if is_main else nullcontext(), _advice_on_writing(folder):
        request.check_output()  # Another run may have ended there since.
        distiller = Distiller(request, terms=terms)
        ownership.check_free(folder, distiller.source.license_files, "Choose another --output_dir.")
        console, clock = distiller.console, distiller.clock
        with distiller.settings():
            state = _Run(distiller, Validation(distiller), request.checkpoint)
            with clock.deferring_signals(), console.trackers(dataclasses.asdict(config), folder / layout.LOGS):
                state.train(callback)
                verdict = state.conclude()
        console.say(f"\n{verdict['text']}\n\nSaved in {folder}, after {clock.seconds / 60:.1f} minutes.")
        distiller.cluster.wait()

    if repo_id is not None:
        private = config.hub_private_repo
        address = push_folder(folder, repo_id, private, user_data=config.push_user_data, tell=console.say)
        console.say(f"Published at {address}")
    return distiller.source


class _Run:
    """The loop around a `Distiller`, and what it writes into the output folder."""

    def __init__(self, distiller: Distiller, validation: Validation, checkpoint: Path | None) -> None:
        self.distiller, self.validation, self.budget = distiller, validation, distiller.budget
        self.config, self.folder, self.clock = distiller.config, distiller.config.folder, distiller.clock
        stored = distiller.resumed.record if distiller.resumed else {}
        if distiller.updates and "clock" in stored:
            self.clock.add(stored["cost"]["seconds"])
            self.budget = dataclasses.replace(self.budget, **stored["clock"])
        finished = finished_verdict(checkpoint) if checkpoint else None
        self.extends = finished if finished and self.progress < 1 else stored.get("extends")

        distiller.cluster.wait()  # Nothing is written until every process has found the folder free.
        if distiller.cluster.is_main:
            checkpoint = make_way(self.folder, checkpoint, distiller.console.say)
            write_record(self.folder / layout.RUN, self._record("running"))
            for name, content in distiller.source.license_files.items():
                write_bytes(self.folder / name, content)
            validation.save(self._stored_best(checkpoint / layout.BEST) if checkpoint else distiller.ema_pipeline())

    def _stored_best(self, best: Path) -> HSIVIPipeline:
        """With the status of a run that has not ended."""
        pipeline = self.distiller.pipeline()
        status = {name: pipeline.scheduler.config[name] for name in STATUS}
        scheduler = HSIVIScheduler.from_config(scheduler_config(best) | status)
        return HSIVIPipeline(load_stored(pipeline.unet, best), scheduler, pipeline.vqvae)

    @property
    def progress(self) -> float:
        """A run makes one update even if calibration has used up its budget."""
        share = self.budget.progress(self.distiller.updates, self.clock.seconds)
        return share if self.distiller.updates else min(share, 0.5)

    def train(self, callback: Callback | None) -> None:
        """If it is stopped, or a condition cannot be read, it first saves what it has done."""
        distiller, validation = self.distiller, self.validation
        try:
            ending = validation.begin()
            if distiller.updates == 0:
                saving = min(1, 0.05 * (self.budget.seconds or 0))
                self.budget = dataclasses.replace(self.budget, opening=self.clock.read(), closing=ending + saving)
            self._loop(callback)
        except Interrupted as stop:
            self._save_checkpoint()
            validation.validate()  # After the checkpoint: an unbroken run would not have validated here.
            self._report("interrupted")
            raise Interrupted(
                f"Stopped after {distiller.updates} updates. {self.folder} holds the best sampler so far and a "
                "checkpoint: continue with --resume_from_checkpoint latest.",
                stop.signal,
            ) from None
        except HSIVIError as error:
            if distiller.cluster.size == 1 and not isinstance(error, WriteError):  # Others would not join in.
                self._save_checkpoint()
            raise

    def _loop(self, callback: Callback | None) -> None:
        distiller, validation, clock = self.distiller, self.validation, self.clock
        every = self.config.checkpointing_steps
        saved_at, timed = clock.read(), list[float]()
        with closing(TrainingBar(distiller.console, self.progress, distiller.updates)) as bar:
            while self.progress < 1:
                before = clock.read()
                losses = distiller.step(self.progress)
                clock.read()
                distiller.console.log(distiller.updates, {f"loss/{name}": loss for name, loss in losses.items()})
                if distiller.phase is Phase.BOTH and len(timed) < ETA_UPDATES:
                    timed.append(max(clock.seconds - before, 1e-6))
                    if len(timed) == ETA_UPDATES:
                        outlook = self.budget.outlook(distiller.updates, clock.seconds, statistics.median(timed))
                        distiller.console.say(outlook)

                if self.progress < 1:
                    has_diverged = validation.validate_if_due(self.progress, self.budget.closing)
                    if has_diverged and not self._go_back():
                        return
                    is_due = distiller.updates % every == 0 if every else clock.seconds - saved_at >= CHECKPOINT_SECONDS
                    if is_due:
                        self._save_checkpoint()
                        saved_at = clock.seconds
                    clock.stop_if_asked()

                bar.show(distiller.phase, self.progress, distiller.updates, validation.standing())
                if callback is not None and distiller.cluster.is_main:
                    state = {"updates": distiller.updates, "seconds": clock.seconds, "progress": self.progress}
                    floats = {name: float(loss) for name, loss in losses.items()}
                    callback(state | {"losses": floats, "history": copy.deepcopy(validation.history)})

    def _go_back(self) -> bool:
        """After a divergence. Returns whether training is worth going on with."""
        distiller = self.distiller
        saved = self.validation.saved_pipeline()
        plans = [saved.scheduler.layers(steps).plan for steps in self.config.step_counts]
        distiller.go_back(saved.unet.state_dict(), plans)
        goes_on = distiller.setbacks < MOST_SETBACKS
        going_back = f"goes back to its best weights, at {BACKING_OFF**distiller.setbacks:.2g} of its learning rates"
        action = going_back if goes_on else "stops, since lower learning rates have not helped"
        distiller.console.warn(f"Training has diverged by update {distiller.updates}, and {action}.")
        return goes_on

    def conclude(self) -> Record:
        self.validation.validate()
        self._save_checkpoint()  # For a larger budget to go on from.
        verdict = self.validation.conclude(None if self.validation.has_new_metric else self.extends)
        verdict["text"] = run_report(verdict)
        self._report("finished", verdict=verdict)
        return verdict

    def _record(self, status: str) -> Record:
        record = self.distiller.record()
        record["cost"]["judging_seconds"] = round(self.validation.seconds, 1)
        return record | {"status": status, "history": self.validation.history, "shipped": self.validation.saved}

    def _report(self, status: str, **more: Any) -> None:
        if self.distiller.cluster.is_main:
            record = self._record(status) | more | {"weights": sampler_fingerprint(self.folder)}
            write_record(self.folder / layout.RUN, record)
            update_card(self.folder)

    def _save_checkpoint(self) -> None:
        (record, parts), (validated, sets) = self.distiller.checkpoint(), self.validation.checkpoint()
        record |= validated | self._record("running") | {"extends": self.extends}
        record["clock"] = {"opening": self.budget.opening, "closing": self.budget.closing}
        if self.distiller.cluster.is_main:
            path = self.folder / f"checkpoint-{self.distiller.updates}"
            write_checkpoint(path, record, parts | {"validation": sets}, best=self.folder)
            if keep := self.config.checkpoints_total_limit or (None if self.config.checkpointing_steps else 2):
                prune_checkpoints(self.folder, keep)


@contextmanager
def _advice_on_writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except WriteError as error:
        if not (kept := checkpoints(folder)):
            raise
        raise HSIVIError(f"{error} Then continue from {kept[max(kept)]}: --resume_from_checkpoint latest.") from error
