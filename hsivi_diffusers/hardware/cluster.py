"""The processes of a run, one or many, and how they agree.

Processes start at different times and run at different speeds. One that decided anything by its own clock would sooner
or later enter a collective operation alone, and hang. So every such decision is made here, for all of them.
"""

import atexit
import hashlib
import math
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState, PartialState
from torch import Tensor

from hsivi_diffusers import budget, launch
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.errors import Interrupted

Value = TypeVar("Value")
# The others wait while one process measures a large teacher. If it dies, their connection to it breaks at once.
PATIENCE = timedelta(days=7)


class Cluster:
    """One process's device, and its place among the others.

    No network is wrapped in DistributedDataParallel: an update backpropagates through one network into another, which
    its reducer does not allow. Each optimizer averages its own gradients through `average_` instead.
    """

    def __init__(self, device: torch.device, rank: int = 0, size: int = 1) -> None:
        self.device, self.rank, self.size, self.is_main = device, rank, size, rank == 0
        # Decisions travel between hosts over gloo, so that agreeing never waits for a GPU.
        self._control: Any = dist.new_group(backend="gloo", timeout=PATIENCE) if size > 1 else None

    @classmethod
    def launched(cls) -> Self:
        """The processes that `accelerate launch` or `torchrun` started, or else this one alone."""
        had_group = dist.is_available() and dist.is_initialized()
        with own_accelerator() as accelerator:
            device = torch.device("cpu") if accelerator.device.type == "cpu" else accelerator.device
            cluster = cls(device, accelerator.process_index, accelerator.num_processes)
        if cluster.size > 1 and not had_group:
            atexit.register(_leave_group)
        return cluster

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
            self.wait()  # The devices' own group would time out.
            for tensor in tensors:
                shared = tensor.detach().contiguous()
                dist.broadcast(shared, 0)
                tensor.detach().copy_(shared)

    def is_over(self, allowance: Allowance) -> bool:
        """Whether its deadline has passed for any process."""
        return allowance.deadline is not None and bool(self.largest(allowance.is_over())[0])

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's rows, in order of rank, on the CPU."""
        if self.size == 1:
            return tensor.cpu()
        self.wait()  # The devices' own group would time out.
        own = tensor.to(self.device).contiguous()
        parts = [torch.empty_like(own) for _ in range(self.size)]
        dist.all_gather(parts, own)
        return torch.cat(parts).cpu()

    def in_rounds(
        self,
        work: Callable[[range], Mapping[Any, Tensor]],
        numbers: range,
        fewest: int,
        limit: int,
        allowance: Allowance,
    ) -> Iterator[dict[Any, Tensor]]:
        """The rows that `work` gives for these numbers: the `fewest` anyway, and more while the allowance has time.

        Each process works on its share of a round, of up to `limit` numbers. Shares have one even length, so the last
        may run past the end.
        """
        most = max(fewest, limit * self.size)
        size = most if allowance.deadline is None else fewest
        while numbers and size > 0:
            some, numbers, started = numbers[:size], numbers[size:], budget.now()
            own = some
            if self.size > 1:
                length = 2 * math.ceil(len(some) / self.size / 2)
                own = range(some.start + self.rank * length, some.start + (self.rank + 1) * length)
            yield {key: self.gather(rows)[: len(some)] for key, rows in work(own).items()}
            if allowance.deadline is not None:
                fitting = len(some) * allowance.repeats_left(started)
                size = int(min(most, -self.largest(-fitting)[0])) // 2 * 2


@contextmanager
def own_accelerator(**options: Any) -> Iterator[Accelerator]:
    """Accelerate's state is global, and is left as it was found. A process group stays, since it starts only once."""
    states = [kind._shared_state for kind in (PartialState, AcceleratorState, GradientState)]
    before = [dict(state) for state in states]
    launched_on_cpus = launch.process_count() > 1 and not torch.accelerator.is_available()
    try:
        yield Accelerator(cpu=launched_on_cpus, **options)
    finally:
        for state, content in zip(states, before, strict=True):
            state.clear()
            state.update(content)


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class Clock:
    """The age of a run, which every process reads alike. It also tells them all of a request to stop.

    Attributes:
        seconds: The run's age at the last reading: the greatest by any process's account.
    """

    def __init__(self, cluster: Cluster, started: float) -> None:
        self._cluster, self._started, self._signal, self._agreed_signal = cluster, started, 0, 0
        self.seconds = 0.0

    def read(self) -> float:
        """Every process must call this together."""
        self.seconds, signal_number = self._cluster.largest(budget.now() - self._started, self._signal)
        self._agreed_signal = int(signal_number)
        return self.seconds

    def stop_if_asked(self) -> None:
        """If any process had been told to stop at the last reading, all of them stop here."""
        if self._agreed_signal:
            raise Interrupted("Stopped.", self._agreed_signal)

    def add(self, seconds: float) -> None:
        """Count the time that the run had spent before it was resumed."""
        self._started -= seconds
        self.seconds += seconds

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Keep the first Ctrl-C or SIGTERM for `stop_if_asked` to act on. A later Ctrl-C is obeyed at once."""
        first = 0.0

        def note(number: int, frame: object) -> None:
            nonlocal first
            if not self._signal:
                self._signal, first = number, budget.now()
            elif number == signal.SIGINT and budget.now() - first > 1:  # A launcher passes the same keystroke on.
                raise KeyboardInterrupt

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
