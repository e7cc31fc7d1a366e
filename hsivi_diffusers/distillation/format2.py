"""What a run of format 2 may train with, and a new run never does. Only resuming such a run needs this file."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Retired", "channel_gain"]


class Retired(NamedTuple):
    """
    Args:
        channel_covariance: The teacher's, for the first layer's `channel_gain`.
        clip: The bound at which the layers' means are clamped before they are matched.
    """

    channel_covariance: Sequence[Sequence[float]] = ()
    clip: float | None = None


def channel_gain(covariance: Tensor, abar: Tensor, abar_next: Tensor) -> Tensor:
    """The (C, C) matrix with which the first layer makes up for starting from pure noise, in each channel's mean.

    Let Λ be the `covariance` of a clean sample's channel sums, each over √(H W). At level ᾱ they have covariance
    S = ᾱ Λ + 1 - ᾱ, and the teacher's flow multiplies them by √(S' / S). From pure noise that falls short of √S' by
    this matrix.
    """
    variances, axes = torch.linalg.eigh(covariance)
    spread, spread_next = ((level * variances.clamp(min=0) + 1 - level).sqrt() for level in (abar, abar_next))
    return axes * (spread_next - spread_next / spread) @ axes.T
