"""The fastest way to run a teacher on a device.

These are rules, drawn from `benchmarks/update_cost.py`. Timing the alternatives at the start of each run would let
two runs with one seed end in different weights.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["DTYPES", "advice_on_memory", "best_device", "choose_precision", "device_name", "tune", "use_all_cores"]

DTYPES = {"no": None, "fp16": torch.float16, "bf16": torch.bfloat16}


def best_device() -> torch.device:
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return accelerator or torch.device("cpu")


def _has_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    cpuinfo = Path("/proc/cpuinfo")
    return device.type == "cpu" and cpuinfo.is_file() and "avx512_bf16" in cpuinfo.read_text()


def choose_precision(device: torch.device, width: int, launcher: str = "no") -> str:
    """For a network whose narrowest block has `width` channels. A launcher says "no" also when it was not asked.

    A narrow network gains little time from bf16, and the rounding of its few weights shifts its images' brightness.
    """
    if launcher in ("fp16", "bf16"):
        return launcher
    return "bf16" if width >= 32 and _has_bf16(device) else "no"


def tune(teacher: Denoiser, precision: str) -> None:
    """Set the precision and the memory layout, which copies of the teacher inherit."""
    teacher.autocast = DTYPES[precision]
    # Channels-last speeds up convolutions, but on a CPU it slows group norms whose groups are too thin to vectorise.
    norms = [module for module in teacher.modules() if isinstance(module, torch.nn.GroupNorm)]
    thinnest = min((norm.num_channels // norm.num_groups for norm in norms), default=0)
    if teacher.autocast is not None and (teacher.device.type == "cuda" or thinnest >= 4):
        teacher.to(memory_format=torch.channels_last)


def use_all_cores() -> None:
    """Prepare this process to train on the CPU."""
    launched = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_WORLD_SIZE" in os.environ
    if launched and torch.get_num_threads() == 1:  # Launchers expect a GPU to do the work, and leave one thread.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        torch.set_num_threads(max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
    if platform.libc_ver()[0] == "glibc":
        # By default each activation goes back to the kernel when freed, and is faulted in again page by page.
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


def device_name(device: torch.device) -> str:
    if device.type == "cpu":
        return f"CPU, {torch.get_num_threads()} thread(s)"
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


@contextmanager
def advice_on_memory(remedy: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        signs = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in str(error) for sign in signs):
            raise HSIVIError(f"Out of memory. {remedy}") from error
        raise
