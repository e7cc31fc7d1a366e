"""Drawing many samples, one batch in memory at a time. Every set of samples in the package is drawn this way."""

import random
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from hsivi_diffusers.hardware.memory import BatchLimit

__all__ = ["in_batches", "sample_seeds"]

Batch = TypeVar("Batch")


def sample_seeds(seed: int | str, count: int) -> list[int]:
    """Those of the first samples of the set that `seed` names."""
    stream = random.Random(seed)
    return [stream.getrandbits(63) for _ in range(count)]


def in_batches(
    draw: Callable[[range, list[torch.Generator]], Batch], numbers: range, seed: int | str, limit: BatchLimit
) -> Iterator[Batch]:
    """`draw(some numbers, their generators)`, for the samples with these numbers in the set that `seed` names.

    Each sample has a generator of its own, on the CPU. So its noise does not depend on the batch size, the device or
    the number of processes, and two samplers that are given one seed start from the same noise.
    """
    seeds = sample_seeds(seed, numbers.stop)

    def attempt(size: int) -> tuple[Batch, range]:
        generators = [torch.Generator().manual_seed(seeds[number]) for number in numbers[:size]]
        return draw(numbers[:size], generators), numbers[size:]

    while numbers:
        batch, numbers = limit.run(attempt)
        yield batch
