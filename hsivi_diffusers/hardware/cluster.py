"""The processes of a run, one or many, and how they agree."""

import atexit
import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState, PartialState
from accelerate.tracking import get_available_trackers
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError

__all__ = ["Cluster", "open_cluster"]

Value = TypeVar("Value")
# The others wait while one process measures a large teacher. If it dies, their connection to it breaks at once.
PATIENCE = timedelta(days=7)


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
        self._control: Any = dist.new_group(backend="gloo", timeout=PATIENCE) if self.size > 1 else None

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
            self.wait()  # Patiently, unlike the devices' own group.
            for tensor in tensors:
                shared = tensor.detach().contiguous()
                dist.broadcast(shared, 0)
                tensor.detach().copy_(shared)

    def share(self, numbers: range, multiple: int = 1) -> range:
        """This process's part of a set. All parts have one length, a `multiple`, so the last may run past the end."""
        length = math.ceil(len(numbers) / self.size / multiple) * multiple
        return range(first := numbers.start + self.rank * length, first + length)

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's rows, in order of rank, on the CPU."""
        self.wait()  # Patiently, unlike the devices' own group.
        return (tensor if self.size == 1 else self.accelerator.gather(tensor.to(self.device).contiguous())).cpu()


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def open_cluster(report_to: str | None, logging_dir: str) -> Iterator[Cluster]:
    """Accelerate's state is global, and is left as it was found. A process group stays, since it starts only once."""
    states = [kind._shared_state for kind in (PartialState, AcceleratorState, GradientState)]
    before, had_group = [dict(state) for state in states], dist.is_available() and dist.is_initialized()
    try:
        cluster = Cluster(report_to, logging_dir)
        if cluster.size > 1 and not had_group:
            atexit.register(_leave_group)
        yield cluster
    finally:
        for state, content in zip(states, before, strict=True):
            state.clear()
            state.update(content)
