"""The processes of a run, one or many, and how they agree."""

import atexit
import hashlib
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError

__all__ = ["Cluster"]

Value = TypeVar("Value")


class Cluster:
    """Accelerate's devices and process group.

    No network is wrapped in DistributedDataParallel: an update backpropagates through one network into another, which
    its reducer does not allow. Each optimizer averages its own gradients through `average_` instead.
    """

    def __init__(self, report_to: str | None = None, logging_dir: str | None = None) -> None:
        trackers = [name.strip() for name in (report_to or "none").split(",") if name.strip() != "none"]
        installed = [str(name) for name in get_available_trackers()]
        if missing := [name for name in trackers if name not in (*installed, "all")]:
            raise HSIVIError(
                f"--report_to names {missing[0]}, which is not an installed tracker. Install it with pip, or choose "
                f"from: {', '.join([*installed, 'none'])}."
            )
        launched_on_cpus = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not torch.accelerator.is_available()
        self.accelerator = Accelerator(cpu=launched_on_cpus, log_with=trackers or None, project_dir=logging_dir)
        self.size: int = self.accelerator.num_processes
        self.rank: int = self.accelerator.process_index
        self.is_main = self.rank == 0
        self.device = torch.device("cpu") if self.accelerator.device.type == "cpu" else self.accelerator.device
        # Decisions travel between hosts over gloo, so that agreeing never waits for a GPU.
        self._control: Any = dist.new_group(backend="gloo") if self.size > 1 else None
        atexit.register(self.accelerator.state.destroy_process_group)

    def generator(self, *purpose: object) -> torch.Generator:
        """Noise that depends only on its purpose and the process, so that a checkpoint needs no random state."""
        digest = hashlib.sha256(repr((self.rank, *purpose)).encode()).digest()
        return torch.Generator(self.device).manual_seed(int.from_bytes(digest[:7]))

    def decide(self, choose: Callable[[], Value]) -> Value:
        """What the first process chooses, for all. Devices differ, in rounding too, and so would their choices."""
        choice: list[Any] = [choose() if self.is_main else None]
        if self.size > 1:
            dist.broadcast_object_list(choice, 0, group=self._control)
        return choice[0]

    def largest(self, *values: float) -> list[float]:
        """Each value's maximum over the processes."""
        shared = torch.tensor(values, dtype=torch.float64)
        if self.size > 1:
            dist.all_reduce(shared, dist.ReduceOp.MAX, group=self._control)
        return shared.tolist()

    def wait(self) -> None:
        self.largest(0)

    def average_(self, tensor: Tensor) -> None:
        if self.size > 1:
            dist.all_reduce(tensor.div_(self.size))

    def broadcast_(self, tensors: Iterable[Tensor]) -> None:
        """Give every process the first one's values."""
        if self.size > 1:
            for tensor in tensors:
                shared = tensor.detach().contiguous()
                dist.broadcast(shared, 0)
                tensor.detach().copy_(shared)

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's rows, in order of rank, on the CPU."""
        return (tensor if self.size == 1 else self.accelerator.gather(tensor.to(self.device).contiguous())).cpu()
