"""A clamp to train through."""

from typing import Any

import torch
from torch import Tensor

__all__ = ["Saturate"]


class Saturate(torch.autograd.Function):
    """A clamp to ±bound, past which a value still gets any gradient that would bring it back."""

    @staticmethod
    def forward(context: Any, x: Tensor, bound: Tensor) -> Tensor:
        context.save_for_backward(x - (clamped := x.clamp(-bound, bound)))
        return clamped

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (excess,) = context.saved_tensors
        return gradient * (gradient * excess >= 0), None
