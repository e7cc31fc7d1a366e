"""Torch's global settings, which belong to the program that calls us."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

__all__ = ["as_its_caller_runs_it", "standard_torch"]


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
    dtype, mode = (
        torch.get_default_dtype(),
        _CopyingInferenceTensors if torch.is_inference_mode_enabled() else nullcontext,
    )

    def call(x: Tensor) -> Tensor:
        with _default_dtype(dtype), mode():
            return function(x)

    return call
