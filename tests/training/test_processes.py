"""Two CPU processes over gloo."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from hsivi_diffusers.hardware import cluster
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
    return probed(folder)


def probed(folder):
    first, second = (load_file(f"{folder}-{rank}.safetensors") for rank in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in ("student", "critic", "moments", "updates"))
    assert not torch.isclose(first["x"], second["x"]).all()
    assert first["writes"] > 0 and second["writes"] == 0
    return first


def test_torchrun_trains_on_a_data_set_validates_and_resumes(teacher, tmp_path):
    np.save(array := tmp_path / "data.npy", np.random.default_rng(0).uniform(-1, 1, (50, 1, 8, 8)))
    options = RUN | {"teacher": teacher, "checkpointing_steps": 8, "dataset": array}
    unbroken, resumed = launch(TORCHRUN, tmp_path / "a", options, AGAIN="checkpoint-8"), probed(tmp_path / "a-again")
    assert torch.equal(unbroken["student"], resumed["student"])
    assert same(weights(tmp_path / "a"), weights(tmp_path / "a-again"))


def test_processes_whose_clocks_disagree_take_every_timed_branch_together(teacher, tmp_path):
    """The batch, the budget, the size of validation, when it is due and when a checkpoint is, all go by the clock."""
    options = {"teacher": teacher, "num_steps": 2, "max_minutes": 0.5, "checkpoints_total_limit": 99}
    assert launch(ACCELERATE, tmp_path / "out", options, SKEWED="")["updates"] in (14, 15)  # By the faster clock.
    assert len(list(tmp_path.glob("out/checkpoint-*"))) > 2 and len(record(tmp_path / "out")["history"]) >= 2


def test_waiting_for_the_first_process_has_no_time_limit_that_a_teacher_could_reach(monkeypatch):
    monkeypatch.setattr(cluster, "dist", dist := Mock())
    (processes := cluster.Cluster(torch.device("cpu"), rank=1, size=2)).decide(pytest.fail)
    processes.gather(torch.zeros(1))
    processes.broadcast_([])
    assert dist.all_reduce.call_count == 2
    groups = [call.call_args.kwargs["group"] for call in (dist.broadcast_object_list, dist.all_reduce)]
    assert groups == [dist.new_group.return_value] * 2 and dist.new_group.call_args.kwargs["timeout"].days >= 1
