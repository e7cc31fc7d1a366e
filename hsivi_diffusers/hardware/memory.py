"""Running out of memory: go on with smaller batches while that is possible, and give advice when it is not."""

import gc
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from hsivi_diffusers.errors import HSIVIError, first_line

Result = TypeVar("Result")
SIGNS = (
    *("out of memory", "can't allocate memory", "not enough memory", "bad_alloc", "Invalid buffer size"),
    # cuDNN and cuBLAS, when there is no room for a workspace.
    *("unable to find an engine", "Unable to find a valid cuDNN algorithm"),
    *("STATUS_ALLOC_FAILED", "ALLOCATION_FAILED", "CUDNN_STATUS_NOT_SUPPORTED"),
)
MPS_WATERMARK = 1.7  # Torch's default limit, as a multiple of the memory that a Mac's GPU can have without swapping.


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in str(error) for sign in SIGNS)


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
            raise HSIVIError(f"Out of memory ({first_line(error)}). {remedy}") from error
        raise


@contextmanager
def no_swapping(device: torch.device) -> Iterator[None]:
    """Make a Mac raise an error where it would swap, so that a batch is halved. A limit of the user's own stands."""
    limited = device.type == "mps" and torch.mps.is_available() and "PYTORCH_MPS_HIGH_WATERMARK_RATIO" not in os.environ
    if limited:
        torch.mps.set_per_process_memory_fraction(1.0)
    try:
        yield
    finally:
        if limited:
            torch.mps.set_per_process_memory_fraction(MPS_WATERMARK)
