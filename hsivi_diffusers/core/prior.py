"""The variational prior q_T, as a Gaussian that has the top rung's mean and leading directions."""

import math
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

__all__ = ["Prior", "coarse_shape"]

SIDE = 32  # Fine detail does not show at the top level, so a prior holds about this many blocks each way.


def coarse_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(C, H, W) -> (C, h, w), with sides that divide the sample's."""

    def side(size: int) -> int:
        return min((n for n in range(1, size + 1) if size % n == 0), key=lambda n: abs(math.log(n / SIDE)))

    return shape[0], *map(side, shape[1:])


class Prior(NamedTuple):
    """The moments of a clean sample's block means: `mean` (C, h, w), and `variances` (K,) along `axes` (K, C, h, w).

    At level ᾱ, the top rung has the mean √ᾱ μ and the covariance ᾱ Σ + 1 - ᾱ. Pure noise has neither, and a network is
    slow to learn the difference: group normalisation even hides a sample's mean colour from it.
    """

    mean: Tensor
    axes: Tensor
    variances: Tensor

    def from_noise(self, z: Tensor, abar: Tensor) -> Tensor:
        """Standard noise (N, C, H, W) -> draws at level ᾱ."""
        return self._scaled(z, abar, 0.5) + abar.sqrt() * _spread(self.mean[None], z)

    def to_noise(self, x: Tensor, abar: Tensor) -> Tensor:
        """The inverse of `from_noise`."""
        return self._scaled(x - abar.sqrt() * _spread(self.mean[None], x), abar, -0.5)

    def _scaled(self, x: Tensor, abar: Tensor, power: float) -> Tensor:
        """(ᾱ Σ + 1 - ᾱ)^power x. Its products are sums, since autocast would round a matmul to half precision."""
        blocks = F.avg_pool2d(x, block := _block(self.mean, x))
        gains = (abar * self.variances * math.prod(block) + 1 - abar) ** power - (1 - abar) ** power
        amounts = gains * (blocks[:, None] * self.axes).sum((2, 3, 4))
        return (1 - abar) ** power * x + _spread((amounts[..., None, None, None] * self.axes).sum(1), x)


def _block(coarse: Tensor, like: Tensor) -> tuple[int, int]:
    return like.shape[-2] // coarse.shape[-2], like.shape[-1] // coarse.shape[-1]


def _spread(coarse: Tensor, like: Tensor) -> Tensor:
    height, width = _block(coarse, like)
    return coarse.repeat_interleave(height, 2).repeat_interleave(width, 3)
