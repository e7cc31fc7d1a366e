"""The fastest precision and memory layout for a network, and torch's global settings while we run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from hsivi_diffusers.hardware.devices import capacity

DTYPES = {"no": None, "fp16": torch.float16, "bf16": torch.bfloat16}
MOST_BF16_VALUES = 5000  # Beyond that, its rounding errors reach the floor of the gap between critic and teacher.


def has_bf16(device: torch.device) -> bool:
    """In hardware. Autocast emulates it elsewhere without a word, more slowly than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    cpuinfo = Path("/proc/cpuinfo")
    return device.type == "cpu" and cpuinfo.is_file() and "avx512_bf16" in cpuinfo.read_text()


def rounding_error(dtype: torch.dtype | None) -> float:
    """The mean square error of a UNet's noise estimate: 7e-6 in bf16 and 1e-7 in fp16 for `google/ddpm-cifar10-32`."""
    return torch.finfo(dtype).eps ** 2 / 8 if dtype else 0


def choose_precision(device: torch.device, width: int, launcher: str = "no", values: int = 0) -> str:
    """For a network whose narrowest block has `width` channels. A launcher says "no" also when it was not asked.

    A narrow network gains little time from half precision, and the rounding of its few weights shifts its images'
    brightness. The more `values` a sample has, the smaller each one's share of the gap that training must see.
    """
    if launcher in ("fp16", "bf16"):
        return launcher
    if width < 32:
        return "no"
    if has_bf16(device) and values <= MOST_BF16_VALUES:
        return "bf16"
    return "fp16" if device.type == "cuda" and capacity(device).half_flops > capacity(device).flops else "no"


def choose_layout(network: nn.Module, device: torch.device, precision: str) -> None:
    """Channels-last speeds up convolutions, but except on CUDA it slows group norms too thin to vectorise."""
    norms = [module for module in network.modules() if isinstance(module, nn.GroupNorm)]
    thinnest = min((norm.num_channels // norm.num_groups for norm in norms), default=0)
    helps_convolutions = device.type == "cpu" or precision != "no"
    if helps_convolutions and (device.type == "cuda" or thinnest >= 4):
        network.to(memory_format=torch.channels_last)


@contextmanager
def tf32(device: torch.device) -> Iterator[None]:
    """Let CUDA use TF32 for matrix products in this block, as it does for convolutions unasked.

    That is safe for the networks, whose schedule arithmetic is elementwise, and statistics are taken on the CPU.
    """
    try:
        before = torch.get_float32_matmul_precision() if device.type == "cuda" else None
    except RuntimeError:  # The user has made a choice through torch's per-backend settings, which stands.
        before = None
    if before == "highest":
        torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        if before == "highest":
            torch.set_float32_matmul_precision(before)


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def standard_torch() -> Iterator[None]:
    """For the length of the block, gradients are on, and new floats are float32."""
    with torch.inference_mode(False), torch.enable_grad(), _default_dtype(torch.float32):
        yield


class _CopyingInferenceTensors(TorchFunctionMode):
    """Data that were made in inference mode cannot enter a gradient, but their copies can."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs or {}))
        return func(*args, **kwargs)


def as_its_caller_runs_it(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A user's function for use within `standard_torch`, which keeps the default type that is in force now."""
    dtype = torch.get_default_dtype()
    mode = _CopyingInferenceTensors if torch.is_inference_mode_enabled() else nullcontext

    def call(x: Tensor) -> Tensor:
        with _default_dtype(dtype), mode():
            return function(x)

    return call
