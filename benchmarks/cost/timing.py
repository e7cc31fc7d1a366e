"""Timings that can be compared with each other."""

import statistics
import time
from collections.abc import Callable, Sequence

import torch

__all__ = ["race"]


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
