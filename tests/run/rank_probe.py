"""Runs `training/train_hsivi.py` under a launcher, and notes what each process drew, ended with and wrote.

With AGAIN, it then resumes that checkpoint in a second folder.

With SKEWED, time is made by updates alone. The second process starts later, and its clock runs at another speed.
"""

import os
import runpy
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from hsivi_diffusers.commands import distill
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.hardware import clock
from hsivi_diffusers.run import assembly, loop

OUTPUT, RANK = os.environ["PROBED_OUTPUT"], int(os.environ["RANK"])
train, update, writes = loop._train_and_conclude, JointTraining.update, []


def note_writes(event, arguments):
    if event in ("os.rename", "os.mkdir") and OUTPUT in str(arguments[0]):
        writes.append(arguments[0])


def train_and_report(run, budget, callback):
    train(run, budget, callback)
    networks = {name: getattr(run.training, name).parameters() for name in ("student", "critic")}
    networks["moments"] = run.training.moments.buffers()
    flat = {name: torch.cat([weight.flatten().float() for weight in weights]) for name, weights in networks.items()}
    counts = {"updates": torch.tensor(run.training.updates), "writes": torch.tensor(len(writes))}
    save_file(flat | counts | {"x": run.training.chains.batches[0].x}, f"{run.folder}-{RANK}.safetensors")


if "SKEWED" in os.environ:
    ticks, loop.CHECKPOINT_SECONDS = [], 5
    JointTraining.update = lambda *arguments: ticks.append(1) or update(*arguments)
    # The first process is ahead for 6 updates, and behind from then on.
    clock.now, distill.now = (lambda: 2.0 * len(ticks)) if RANK else (lambda: 6.0 + len(ticks)), lambda: 0
    assembly.time_a_pass = lambda *_: 0.005
loop._train_and_conclude = train_and_report
sys.addaudithook(note_writes)
runs = [sys.argv[1:]]
if "AGAIN" in os.environ:
    runs.append([f"--resume_from_checkpoint={OUTPUT}/{os.environ['AGAIN']}", f"--output_dir={OUTPUT}-again"])
for sys.argv[1:] in runs:
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(Path(__file__).parents[2] / "training" / "train_hsivi.py"), run_name="__main__")
