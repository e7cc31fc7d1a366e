"""The variational prior q_T, as a Gaussian that has the top rung's mean and leading directions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.blocks import pooled, repeated, sides_for

__all__ = ["Prior", "Regression", "coarse_shape", "regressors"]

BLOCKS = 32 * 32  # Fine detail does not show at the top level, so a prior holds about this many in each channel.


def coarse_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(C, ...) -> (C, ...), with sides that divide the sample's."""

    def side(size: int, wanted: int) -> int:
        return min((n for n in range(1, size + 1) if size % n == 0), key=lambda n: abs(math.log(n / wanted)))

    return shape[0], *map(side, shape[1:], sides_for(BLOCKS, shape))


class Prior(NamedTuple):
    """The moments of a clean sample's block means: `mean` (C, ...), and `variances` (K,) along `axes` (K, C, ...).

    At level ᾱ, the top rung has the mean √ᾱ μ and the covariance ᾱ Σ + 1 - ᾱ. Pure noise has neither, and a network is
    slow to learn the difference: group normalisation even hides a sample's mean colour from it.
    """

    mean: Tensor
    axes: Tensor
    variances: Tensor

    def from_noise(self, z: Tensor, abar: Tensor) -> Tensor:
        """Standard noise (N, C, ...) -> draws at level ᾱ."""
        return self._scaled(z, abar, 0.5) + abar.sqrt() * repeated(self.mean[None], z)

    def to_noise(self, x: Tensor, abar: Tensor) -> Tensor:
        """The inverse of `from_noise`."""
        return self._scaled(x - abar.sqrt() * repeated(self.mean[None], x), abar, -0.5)

    def moved(self, z: Tensor, offsets: Tensor, abar: Tensor) -> Tensor:
        """The noise from which `from_noise` draws as if each sample's μ were moved by its `offsets`."""
        return z + self._scaled(abar.sqrt() * repeated(offsets, z), abar, -0.5)

    def _scaled(self, x: Tensor, abar: Tensor, power: float) -> Tensor:
        """(ᾱ Σ + 1 - ᾱ)^power x. Its products are sums, since autocast would round a matmul to half precision."""
        blocks, axes = pooled(x, self.mean.shape[1:]).flatten(1), self.axes.flatten(1)
        size = math.prod(x.shape[1:]) // axes.shape[1]
        gains = (abar * self.variances * size + 1 - abar) ** power - (1 - abar) ** power
        amounts = gains * (blocks[:, None] * axes).sum(2)
        return (1 - abar) ** power * x + repeated((amounts[..., None] * axes).sum(1).unflatten(1, self.mean.shape), x)


def regressors(rows: Tensor, width: int, sides: tuple[int, ...] | None = None) -> Tensor:
    """A condition's rows as `width` numbers along the last axis.

    A label is one-hot. A map that lies over the sample gives its channels in each block of `sides`. Anything else is
    flattened if that gives `width`, and is otherwise averaged over all axes but its last, as tokens are.
    """
    if rows.ndim == 1 and not rows.is_floating_point() and width > 1:
        return (rows[:, None] == torch.arange(width, device=rows.device)).float()
    if sides is not None:
        return pooled(rows.float(), sides).movedim(1, -1)
    return rows.float().reshape(rows.shape[0], -1, width).mean(1)


class Regression(NamedTuple):
    """How far one condition moves the prior's μ: (its regressors - `centre`) `weights` `basis`.

    The shapes are (F,), (F, R) and (R, C, ...). A map has an empty `basis`, and `weights` (F, C) for every block.
    """

    centre: Tensor
    weights: Tensor
    basis: Tensor

    def offsets(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        """(N, *shape), for a prior whose mean has `shape`."""
        is_map = not self.basis.numel()
        centred = regressors(rows, self.centre.shape[0], shape[1:] if is_map else None) - self.centre
        amounts = (centred[..., None] * self.weights).sum(-2)
        return (
            amounts.movedim(-1, 1) if is_map else (amounts[..., None] * self.basis.flatten(1)).sum(1).view(-1, *shape)
        )
