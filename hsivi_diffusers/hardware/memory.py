"""Running out of memory: go on with smaller batches while that is possible, and give advice when it is not."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from hsivi_diffusers.errors import HSIVIError

__all__ = ["BatchLimit", "advice_on_memory", "is_out_of_memory"]

Result = TypeVar("Result")


def is_out_of_memory(error: BaseException) -> bool:
    signs = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc", "Invalid buffer size")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in str(error) for sign in signs)


class BatchLimit:
    """How many samples go through a network at once. It halves each time that they do not fit.

    Work that is split this way gives the same result in any parts, so each process can keep a limit of its own.
    """

    def __init__(self, size: int, say: Callable[[str], object] = lambda text: None) -> None:
        self.size, self._say = size, say

    def run(self, work: Callable[[int], Result]) -> Result:
        """`work(size)`, which must be safe to start again."""
        while True:
            try:
                return work(self.size)
            except (MemoryError, RuntimeError) as error:
                if self.size == 1 or not is_out_of_memory(error):
                    raise
            gc.collect()  # Outside the handler, whose traceback holds on to the failed attempt's tensors.
            self._say(f"Out of memory with {self.size} samples at once. Going on with {math.ceil(self.size / 2)}.")
            self.size = math.ceil(self.size / 2)


@contextmanager
def advice_on_memory(remedy: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise HSIVIError(f"Out of memory. {remedy}") from error
        raise
