"""Which device there is, and how much it can do."""

import ctypes
import os
import platform
from typing import NamedTuple

import torch

__all__ = ["Capacity", "best_device", "capacity", "device_name", "use_all_cores", "widest_float"]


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
