"""The training loop, the same for both recipes: update, look, checkpoint, and stop when the budget is spent."""

import dataclasses
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from tqdm.auto import tqdm

from hsivi_diffusers import __version__, hardware, layout
from hsivi_diffusers.distillation.budget import Budget, stop_requests
from hsivi_diffusers.distillation.checkpoints import read_checkpoint, restore_best, write_checkpoint
from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.game import Game
from hsivi_diffusers.distillation.judge import Judge
from hsivi_diffusers.distillation.judge_plan import LIMIT, Plan, make_plan
from hsivi_diffusers.distillation.output import STATE, checkpoints, clear_output, prune_checkpoints
from hsivi_diffusers.distillation.recipes import CHOSEN, Paper, stored_recipe
from hsivi_diffusers.distillation.setup import make_game, seconds_per_pass
from hsivi_diffusers.distillation.shipping import Shipper
from hsivi_diffusers.errors import HSIVIError, Interrupted, first_line
from hsivi_diffusers.evaluation.solvers import candidates
from hsivi_diffusers.files import read_record, write_record
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.teacher.adapter import Teacher, load_teacher

__all__ = ["Trainer", "train"]

DEFAULT_MINUTES = 10
CHECKPOINT_SECONDS = 300
MEMORY_REMEDY = (
    "Lower --train_batch_size, and raise --gradient_accumulation_steps to make up for it; or add "
    "--gradient_checkpointing or --mixed_precision bf16."
)


def train(config: DistillConfig, source: Any, checkpoint: Path | None, started: float) -> None:
    folder = Path(config.output_dir).expanduser()
    cluster = Cluster(config.report_to, str(folder / layout.LOGS))
    try:
        with hardware.advice_on_memory(MEMORY_REMEDY), torch.enable_grad():
            Trainer(config, load_teacher(source), cluster, checkpoint, started).run()
    except (OSError, SafetensorError) as error:
        kept = checkpoints(folder)
        remedy = f"continue from {kept[max(kept)]} with --resume_from_checkpoint latest" if kept else "run again"
        raise HSIVIError(f"Cannot write to {folder} ({first_line(error)}). Make room, and {remedy}.") from error
    finally:
        for tracker in cluster.accelerator.trackers:
            tracker.finish()


class Trainer:
    """Building one checks its inputs and writes nothing; `run` does the rest."""

    def __init__(
        self, config: DistillConfig, teacher: Teacher, cluster: Cluster, checkpoint: Path | None, started: float
    ) -> None:
        self.config, self.cluster, self.checkpoint = config, cluster, checkpoint
        self.folder, self.fingerprint = Path(config.output_dir).expanduser(), teacher.fingerprint()
        self.teacher = teacher.to(cluster.device)
        self.precision = config.mixed_precision or hardware.choose_precision(
            cluster.device, min(teacher.denoiser.widths), cluster.accelerator.mixed_precision
        )
        if cluster.device.type == "cpu":
            hardware.use_all_cores()
        hardware.tune(teacher.denoiser, self.precision)
        resumed = None if checkpoint is None else stored_recipe(read_record(checkpoint / STATE))
        self.game: Game = make_game(config, teacher, cluster, resumed)
        self.shipper = Shipper(self.folder, teacher, self.game.ema, cluster)
        self.judge: Judge | None = None
        self.looked_at = 0.0

        updates, minutes = config.max_train_steps, config.max_minutes
        if updates is None and minutes is None:
            is_paper = config.recipe == "paper"
            updates, minutes = (Paper.ROUNDS * Paper.ROUND_LENGTH, None) if is_paper else (None, DEFAULT_MINUTES)
        self.budget = Budget(updates, None if minutes is None else 60 * minutes, started)
        if checkpoint is not None:
            self._restore(checkpoint)

    def run(self) -> None:
        self.cluster.wait()  # Nothing is written until every process has found the folder free.
        with stop_requests() as self.signals:
            self._open_folder()
            try:
                if self.game.updates == 0:
                    self._prepare_judge()
                self._train()
            except Interrupted:
                self._checkpoint()
                if self.game.updates:
                    self._look()  # After the checkpoint: an unbroken run would not have looked here.
                self._write_record("interrupted")
                raise
            self._look()
            verdict, text = self.shipper.conclude(self.judge)
            self._write_record("finished", verdict=verdict | {"text": text})
        self._say(f"\n{text}\n\nSaved in {self.folder}, after {self.budget.elapsed / 60:.1f} minutes.")
        self.cluster.wait()

    def _say(self, text: str) -> None:
        if self.cluster.is_main:
            tqdm.write(text)

    def _bar(self, **options: Any) -> tqdm:
        return tqdm(mininterval=1 if sys.stderr.isatty() else 10, disable=not self.cluster.is_main, **options)

    def _open_folder(self) -> None:
        if self.cluster.is_main:
            if self.checkpoint is None or self.checkpoint.resolve().parent != self.folder.resolve():
                clear_output(self.folder)
            elif (evaluation := self.folder / layout.EVALUATION).is_file():  # Of weights that are about to change.
                (self.folder / layout.LOGS).mkdir(exist_ok=True)
                evaluation.replace(self.folder / layout.LOGS / f"before-resuming-{layout.EVALUATION}")
            write_record(self.folder / layout.RUN, self._record("running"))
            self.shipper.ship()
            if self.checkpoint is not None:
                restore_best(self.checkpoint, self.folder)
        settings = {name: value for name, value in dataclasses.asdict(self.config).items() if value is not None}
        self.cluster.accelerator.init_trackers("hsivi", settings)
        self._say(
            f"Distilling {self.teacher.origin.name} into {self.config.num_steps} step(s) with the {self.config.recipe} "
            f"recipe, on {self.cluster.size} × {hardware.device_name(self.cluster.device)}."
        )

    def _agree(self, *values: float) -> list[float]:
        """The values as every process will see them. If any process was told to stop, all stop here."""
        signal, *agreed = self.cluster.largest(self.signals[0] if self.signals else 0, *values)
        if signal:
            raise Interrupted(
                f"Stopped after {self.game.updates} updates. {self.folder} holds the best sampler so far and a "
                "checkpoint: continue with --resume_from_checkpoint latest.",
                int(signal),
            )
        return agreed

    def _judge(self, plan: Plan) -> Judge:
        # Without a backward pass, twice the training batch fits in memory with room to spare.
        return Judge(self.teacher, plan, self.cluster, 2 * self.game.recipe.batch_size, self.config.seed)

    def _prepare_judge(self) -> None:
        """Size the judging to the budget. A budget in updates reads no clock, so that it gives the same run twice."""
        config, recipe, budget, size = self.config, self.game.recipe, self.budget, self.cluster.size
        passes = math.inf
        if budget.updates is not None:
            passes = budget.updates * recipe.batch_size * self.game.passes * size * recipe.passes(config.num_steps)
        if budget.seconds is not None and config.num_validation_images is None:
            pace, spent = self._agree(seconds_per_pass(self.teacher.denoiser, recipe.batch_size), budget.elapsed)
            passes = min(passes, (budget.seconds - spent) * size / pace)
        field = len(candidates(self.teacher.denoiser, config.num_steps))
        if plan := make_plan(passes, config.num_steps, field, config.num_validation_images):
            judge = self._judge(plan)
            with self._bar(desc="Sampling the teacher and the stock solvers", unit=" calls", leave=False) as bar:
                judge.prepare(config.num_steps, lambda calls: (bar.update(calls), self._agree()))
            self.judge, before = judge, judge.seconds
            self._look()
            budget.closing = 2.2 * (judge.seconds - before)  # The last look, and the verdict.
        budget.closing += 1
        budget.opening = budget.elapsed

    def _train(self) -> None:
        game, budget, every = self.game, self.budget, self.config.checkpointing_steps
        saved_at, first, busy = budget.elapsed, game.updates, 0.0
        style = "{desc}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        with self._bar(total=1, initial=budget.progress(first), bar_format=style) as bar:
            while True:
                progress, elapsed = self._agree(budget.progress(game.updates), budget.elapsed)
                if progress < 1 and self._look_is_due(progress):
                    self._look()
                due = game.updates % every == 0 if every else elapsed - saved_at >= CHECKPOINT_SECONDS
                if due and game.updates > first:
                    self._checkpoint()
                    saved_at = elapsed
                bar.update(max(progress - bar.n, 0))
                if progress >= 1:
                    return
                before = time.monotonic()
                phase = game.update(progress, self.cluster.generator(self.config.seed, game.updates))
                busy += time.monotonic() - before
                bar.set_description(phase.value, refresh=False)
                status = f"{game.updates} updates, {(game.updates - first) / busy:.2f} updates/s{self._standing()}"
                bar.set_postfix_str(status, refresh=False)

    def _standing(self) -> str:
        if self.judge is None:
            return ""
        last, kept = (look["distance"] or math.nan for look in (self.shipper.history[-1], self.shipper.shipped))
        return f", distance {last:.1f} (kept {kept:.1f}, stock {self.judge.rivals['solver'].distance:.1f})"

    def _look_is_due(self, progress: float) -> bool:
        if self.judge is None or int(progress * self.judge.plan.looks) <= int(self.looked_at * self.judge.plan.looks):
            return False
        self.looked_at = progress
        if self.budget.seconds is None or self.config.num_validation_images:
            return True
        # If judging has been slower than planned, this look makes way for the two that end the run.
        (needed,) = self.cluster.largest(self.judge.seconds + 1.5 * self.budget.closing)
        return needed <= LIMIT * self.budget.seconds

    def _look(self) -> None:
        self.shipper.look(self.judge, self.game.updates, self.budget.elapsed)

    def _record(self, status: str) -> dict[str, Any]:
        chosen = {option: getattr(self.game.recipe, field) for option, field in CHOSEN.items()}
        return {
            "status": status,
            "hsivi_diffusers": __version__,
            "config": dataclasses.asdict(self.config),
            "chosen": chosen | {"mixed_precision": self.precision},
            "recipe": dataclasses.asdict(self.game.recipe),
            "teacher": dataclasses.asdict(self.teacher.origin) | {"fingerprint": self.fingerprint},
            "cost": {
                "updates": self.game.updates,
                "dropped_gradients": sum(int(learner.dropped) for learner in self.game.learners.values()),
                "seconds": round(self.budget.elapsed, 1),
                "judging_seconds": round(self.judge.seconds, 1) if self.judge else 0,
                "device": hardware.device_name(self.cluster.device),
                "processes": self.cluster.size,
            },
            "history": self.shipper.history,
            "shipped": self.shipper.shipped,
        }

    def _write_record(self, status: str, **more: Any) -> None:
        if self.cluster.is_main:
            write_record(self.folder / layout.RUN, self._record(status) | more)
            update_card(self.folder)

    def _checkpoint(self) -> None:
        tensors, record = self.game.state_dict(self.cluster.gather), self._record("running")
        record["clock"] = {"opening": self.budget.opening, "closing": self.budget.closing, "looked_at": self.looked_at}
        if self.judge is not None:
            record["judge"], tensors["judge"] = self.judge.state_dict()
        if self.cluster.is_main:
            write_checkpoint(self.folder / f"checkpoint-{self.game.updates}", record, tensors)
            if keep := self.config.checkpoints_total_limit or (None if self.config.checkpointing_steps else 2):
                prune_checkpoints(self.folder, self.game.updates, keep)

    def _restore(self, checkpoint: Path) -> None:
        record = read_record(checkpoint / STATE)
        if record["teacher"]["fingerprint"] != self.fingerprint:
            raise HSIVIError(f"Cannot resume {checkpoint}: --teacher is not the run's, {record['teacher']['name']}.")
        tensors = read_checkpoint(checkpoint)
        self.game.load_state_dict(tensors, self.cluster.rank)
        if self.game.updates == 0:
            return  # It stopped while preparing, so the clock and the judge start afresh.
        self.shipper.history, self.shipper.shipped = record["history"], record["shipped"]
        self.budget.started -= record["cost"]["seconds"]
        self.budget.opening, self.budget.closing = record["clock"]["opening"], record["clock"]["closing"]
        self.looked_at = min(record["clock"]["looked_at"], self.budget.progress(self.game.updates))
        if "judge" in record:
            self.judge = self._judge(Plan(**record["judge"]["plan"]))
            self.judge.load_state_dict(record["judge"], tensors["judge"])
