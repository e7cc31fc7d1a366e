"""Two CPU processes over gloo."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

from tests.models import QUICK, RUN, flags, same, weights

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


def test_torchrun_trains_judges_and_resumes(teacher, tmp_path):
    unbroken = launch(TORCHRUN, tmp_path / "a", RUN | {"teacher": teacher, "checkpointing_steps": 8})
    resumed = launch(TORCHRUN, tmp_path / "b", {"resume_from_checkpoint": tmp_path / "a" / "checkpoint-8"})
    assert torch.equal(unbroken["student"], resumed["student"])
    assert same(weights(tmp_path / "a"), weights(tmp_path / "b"))


def test_accelerate_processes_agree_on_when_time_is_up(teacher, tmp_path):
    """By the first process's clock there are ten minutes left, and by the second's a few seconds."""
    options = QUICK | {"teacher": teacher, "max_train_steps": 10**6, "max_minutes": 10, "num_validation_images": 0}
    assert 0 < launch(ACCELERATE, tmp_path / "out", options, SECONDS_LEFT="4")["updates"] < 10**6
