"""Two CPU processes over gloo."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.models import RUN, flags, record, same, weights

TORCHRUN = ["torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1", "--master_port"]
ACCELERATE = ["accelerate.commands.launch", "--multi_gpu", "--num_processes=2", "--main_process_port"]


def launch(launcher, folder, options, **environment):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = Path(__file__).with_name("rank_probe.py")
    command = [sys.executable, "-m", *launcher, str(port), str(script), f"--output_dir={folder}", *flags(options)]
    environment |= {"PROBED_OUTPUT": str(folder), "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    subprocess.run(command, env=os.environ | environment, check=True, timeout=240)
    first, second = (load_file(f"{folder}-{rank}.safetensors") for rank in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in ("student", "critic", "updates"))
    assert not torch.isclose(first["x"], second["x"]).all()
    assert first["writes"] > 0 and second["writes"] == 0
    return first


def test_torchrun_trains_validates_and_resumes(teacher, tmp_path):
    unbroken = launch(TORCHRUN, tmp_path / "a", RUN | {"teacher": teacher, "checkpointing_steps": 8})
    resumed = launch(TORCHRUN, tmp_path / "b", {"resume_from_checkpoint": tmp_path / "a" / "checkpoint-8"})
    assert torch.equal(unbroken["student"], resumed["student"])
    assert same(weights(tmp_path / "a"), weights(tmp_path / "b"))


@pytest.mark.parametrize("clock_speed", ["0.5", "2"])
def test_processes_that_start_apart_and_run_at_different_speeds_take_every_timed_branch_together(
    clock_speed, teacher, tmp_path
):
    """The budget, the size of validation, when it is due and when a checkpoint is, all go by the clock."""
    options = {
        "teacher": teacher,
        "num_steps": 2,
        "max_minutes": 0.4,
        "train_batch_size": 16,
        "checkpoints_total_limit": 99,
    }
    assert launch(ACCELERATE, tmp_path / "out", options, SKEWED=clock_speed)["updates"] > 0
    assert len(list(tmp_path.glob("out/checkpoint-*"))) > 2 and len(record(tmp_path / "out")["history"]) >= 2
