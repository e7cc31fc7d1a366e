"""Timings that can be compared with each other, and the peak of memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence

import torch

__all__ = ["peak_bytes", "race"]


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - started


def race(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The median seconds of each, after a round to warm up. They take turns, so that a slow spell hits all alike."""
    rounds = [[_seconds(work) for work in works] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated()
    if device.type == "mps":
        return torch.mps.driver_allocated_memory()  # It keeps what it has once taken.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
