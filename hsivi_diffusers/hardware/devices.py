"""Which device there is, how much it can do, the batch that suits it, and what to do when its memory runs out."""

import ctypes
import gc
import math
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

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

    Samples do not depend on the parts that they are drawn in, and an update that is split only draws other noise. So
    each process can keep a limit of its own.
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


class Capacity(NamedTuple):
    """Round figures for choosing a batch: sustained FLOP/s in float32 and in half precision, and bytes of memory."""

    flops: float
    half_flops: float
    memory: float


def best_device() -> torch.device:
    """`ACCELERATE_TORCH_DEVICE` overrides it, as it does for training."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return torch.device(os.environ.get("ACCELERATE_TORCH_DEVICE") or accelerator or "cpu")


def capacity(device: torch.device) -> Capacity:
    """A CUDA device's follows from its multiprocessors, at about a third of a T4's peak for each. Any other
    accelerator counts as a small one.
    """
    if device.type == "mps" and torch.mps.is_available():
        return Capacity(2e12, 8e12, torch.mps.recommended_max_memory())
    if device.type != "cuda" or not torch.cuda.is_available():
        return Capacity(2e12, 8e12, 8e9)
    gpu = torch.cuda.get_device_properties(device)
    flops = 0.07e12 * gpu.multi_processor_count
    return Capacity(flops, 8 * flops if gpu.major >= 7 else flops, gpu.total_memory)  # Tensor cores came with Volta.


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def device_name(device: torch.device) -> str:
    if device.type == "cpu":
        return f"CPU, {torch.get_num_threads()} thread(s)"
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def use_all_cores() -> None:
    """Prepare this process to run networks on the CPU."""
    launched = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_WORLD_SIZE" in os.environ
    if launched and torch.get_num_threads() == 1:  # Launchers expect a GPU to do the work, and leave one thread.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        torch.set_num_threads(max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
    if platform.libc_ver()[0] == "glibc":
        # By default each activation goes back to the kernel when freed, and is faulted in again page by page.
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


# The host takes about 12 ms to dispatch a pass of the CIFAR-10 architecture, which calls 261 modules.
HOST_SECONDS_PER_MODULE = 0.0125 / 261
SMALLEST_BATCH, LARGEST = 4, 128
LEAST_FLOPS = 1e8  # However small a network is, a pass takes about as long as this much arithmetic.


@dataclass
class Cost:
    """Of one sample's forward pass: its arithmetic, the values that its modules put out, and their number of calls."""

    weights: int
    flops: int = 0
    activations: int = 0
    modules: int = 0

    def passes_in(self, flops: float) -> float:
        """How many passes take as long as this much arithmetic."""
        return flops / max(self.flops, LEAST_FLOPS)


@torch.no_grad()
def count_cost(network: nn.Module, forward: Callable[[], object]) -> Cost:
    """`forward` passes one sample through the network."""
    cost = Cost(sum(weight.numel() for weight in network.parameters()))

    def count(module: nn.Module, inputs: object, output: object) -> None:
        cost.modules += 1
        if isinstance(output, Tensor):
            cost.activations += output.numel()
            if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.Linear):
                cost.flops += 2 * output.numel() * math.prod(module.weight.shape[1:])

    with ExitStack() as hooks:
        for leaf in (module for module in network.modules() if not list(module.children())):
            hooks.enter_context(leaf.register_forward_hook(count))
        forward()
    return cost


def cpu_batch_size(shape: tuple[int, ...]) -> int:
    """A CPU's time grows with the batch, so a small one allows the most updates. Vectors and series cost little."""
    if len(shape) < 3:
        return min(max(2 ** int(math.log2(max(2048 / math.prod(shape), 1))), 16), 256)
    return max(SMALLEST_BATCH, min(16, 16 * 64**2 // math.prod(shape[1:])))


def accelerator_batch_size(cost: Cost, device: Capacity, half_precision: bool, least: int) -> int:
    """The power of two that the device works through while the host dispatches the update, and that fits in memory.

    Up to that size, more samples cost no time. It is below `least` only for want of memory.
    """
    flops = device.half_flops if half_precision else device.flops
    free = cost.modules * HOST_SECONDS_PER_MODULE * flops / max(cost.flops, 1)
    # Four networks, two gradients and Adam's moments, and then the activations of the student and of the critic,
    # and those of half the teacher.
    fits = (0.7 * device.memory - 10 * 4 * cost.weights) / (2.5 * 4 * cost.activations)
    return min(max(least, int(2 ** round(math.log2(max(free, 1))))), 2 ** math.floor(math.log2(max(fits, 1))), LARGEST)
