"""Runs `training/train_hsivi.py` under a launcher, and notes what each process drew, ended with and wrote."""

import os
import runpy
import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from hsivi_diffusers.distillation.trainer import Trainer

run, writes = Trainer.run, []


def note_writes(event, arguments):
    if event in ("os.rename", "os.mkdir") and os.environ["PROBED_OUTPUT"] in str(arguments[0]):
        writes.append(arguments[0])


def run_and_report(self):
    if self.cluster.rank == 1 and "SECONDS_LEFT" in os.environ:
        prepare = self._prepare_judge

        def prepare_and_skip_ahead():
            prepare()
            self.budget.seconds = self.budget.elapsed + float(os.environ["SECONDS_LEFT"])

        self._prepare_judge = prepare_and_skip_ahead
    run(self)
    flat = {
        name: torch.cat([w.flatten() for w in getattr(self.game, name).parameters()]) for name in ("student", "critic")
    }
    counts = {"updates": torch.tensor(self.game.updates), "writes": torch.tensor(len(writes))}
    save_file(
        flat | counts | {"x": self.game.chains[0].x}, f"{os.environ['PROBED_OUTPUT']}-{self.cluster.rank}.safetensors"
    )


Trainer.run = run_and_report
sys.addaudithook(note_writes)
runpy.run_path(str(Path(__file__).parents[2] / "training" / "train_hsivi.py"), run_name="__main__")
