"""Runs `training/train_hsivi.py` under a launcher, and notes what each process drew, ended with and wrote.

With SKEWED, the second process starts seconds later, is slower, and has a clock that runs at another speed.
"""

import os
import runpy
import sys
import time
from pathlib import Path

import torch
from safetensors.torch import save_file

from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.run import clock, trainer

OUTPUT, RANK = os.environ["PROBED_OUTPUT"], int(os.environ["RANK"])
train, update, writes = trainer._train_and_conclude, JointTraining.update, []


def note_writes(event, arguments):
    if event in ("os.rename", "os.mkdir") and OUTPUT in str(arguments[0]):
        writes.append(arguments[0])


def train_and_report(run):
    train(run)
    networks = {name: getattr(run.training, name).parameters() for name in ("student", "critic")}
    flat = {name: torch.cat([weight.flatten() for weight in weights]) for name, weights in networks.items()}
    counts = {"updates": torch.tensor(run.training.updates), "writes": torch.tensor(len(writes))}
    save_file(flat | counts | {"x": run.training.chains.batches[0].x}, f"{OUTPUT}-{RANK}.safetensors")


if "SKEWED" in os.environ:
    trainer.CHECKPOINT_SECONDS = 0.5
    if RANK == 1:
        time.sleep(3)
        clock.now = lambda: float(os.environ["SKEWED"]) * time.monotonic()
        JointTraining.update = lambda *arguments: time.sleep(0.02) or update(*arguments)
trainer._train_and_conclude = train_and_report
sys.addaudithook(note_writes)
runpy.run_path(str(Path(__file__).parents[2] / "training" / "train_hsivi.py"), run_name="__main__")
