"""Means over blocks of samples (N, C, ...), with any number of axes after the channels, or none."""

import math
from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

__all__ = ["pooled", "repeated", "sides_for"]


def sides_for(blocks: int, shape: Sequence[int]) -> list[int]:
    """How many blocks along each axis of a sample (C, ...) make about this many in all."""
    return [round(blocks ** (1 / (len(shape) - 1))) for _ in shape[1:]]


def pooled(x: Tensor, sides: Sequence[int]) -> Tensor:
    """On at most `sides` blocks. Adaptive pooling would not do: MPS has it only for whole factors."""
    for axis, side in enumerate(sides, 2):
        if (block := math.ceil(x.shape[axis] / side)) > 1:
            lines = x.movedim(axis, -1)
            means = F.avg_pool1d(lines.flatten(1, -2), block, ceil_mode=True)
            x = means.unflatten(1, lines.shape[1:-1]).movedim(-1, axis)
    return x


def repeated(blocks: Tensor, like: Tensor) -> Tensor:
    """Each block's value in all of its places, for blocks that divide the sides of `like`."""
    for axis in range(2, like.ndim):
        blocks = blocks.repeat_interleave(like.shape[axis] // blocks.shape[axis], axis)
    return blocks
