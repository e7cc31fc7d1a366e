"""Runs `training/train_hsivi.py` under a launcher, and notes what each process drew, ended with and wrote.

With AGAIN, it then resumes that checkpoint in a second folder.

With SKEWED, time is made by updates alone. The second process starts later, and its clock runs at another speed.
"""

import os
import runpy
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from safetensors.torch import save_file

from hsivi_diffusers import Distiller, budget
from hsivi_diffusers.calibration import recipes
from hsivi_diffusers.training import request, run

OUTPUT, RANK = os.environ["PROBED_OUTPUT"], int(os.environ["RANK"])
conclude, step, writes = run._Run.conclude, Distiller.step, []


def note_writes(event, arguments):
    if event in ("os.rename", "os.mkdir") and OUTPUT in str(arguments[0]):
        writes.append(arguments[0])


def conclude_and_report(self):
    distiller, (critic, moments, _) = self.distiller, self.distiller.terms
    networks = {"student": distiller.student.parameters(), "critic": critic.parameters(), "moments": moments.buffers()}
    flat = {name: torch.cat([weight.flatten().float() for weight in weights]) for name, weights in networks.items()}
    counts = {"updates": torch.tensor(distiller.updates), "writes": torch.tensor(len(writes))}
    save_file(
        flat | counts | {"x": distiller.teacher.noise(2, distiller.cluster.generator(0))},
        f"{self.folder}-{RANK}.safetensors",
    )
    return conclude(self)


if "SKEWED" in os.environ:
    ticks, run.CHECKPOINT_SECONDS = [], 5
    Distiller.step = lambda *arguments: ticks.append(1) or step(*arguments)
    # The first process is ahead for 6 updates, and behind from then on.
    budget.now = (lambda: 2.0 * len(ticks)) if RANK else (lambda: 6.0 + len(ticks))
    request.budget = Mock(now=lambda: 0)
    recipes.time_a_pass = lambda *_: 0.015
run._Run.conclude = conclude_and_report
sys.addaudithook(note_writes)
runs = [sys.argv[1:]]
if "AGAIN" in os.environ:
    runs.append([f"--resume_from_checkpoint={OUTPUT}/{os.environ['AGAIN']}", f"--output_dir={OUTPUT}-again"])
for sys.argv[1:] in runs:
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(Path(__file__).parents[2] / "training" / "train_hsivi.py"), run_name="__main__")
