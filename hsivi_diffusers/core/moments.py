"""A Gaussian critic in closed form: it holds the mean and covariance of each layer's rows to a reference's.

The reverse KL drops variety, and two networks' scores say little about brightness or the shares of classes. Moments
see both at once, and need no training.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

__all__ = ["Moments", "Target", "fit_targets", "leading_axes"]

DECAY = 0.96  # Of the running moments, in each update.


def leading_axes(offsets: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The principal axes (K, D) of centred rows (N, D), and the variances (K,) along them."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        _, values, axes = torch.svd_lowrank(offsets, min(2 * rank, *offsets.shape), niter=4)
    return axes.T[:rank], values[:rank].square() / len(offsets)


class Target(NamedTuple):
    """For each of T layers, the reference's z = (row - `centre`) `basis` has no mean, and independent `variances`.

    The shapes are (T, D), (T, D, K) and (T, K).
    """

    centre: Tensor
    basis: Tensor
    variances: Tensor


def fit_targets(references: Sequence[Tensor], rank: int) -> Target:
    """From each layer's reference rows (N, D), on their leading axes.

    Those are half whitened. Unwhitened, the first few would hide the rest; fully whitened, sampling error would.
    """
    targets = []
    for rows in references:
        axes, variances = leading_axes(rows - rows.mean(0), rank)
        spreads = variances.clamp(min=1e-4 * float(variances[0]) + 1e-20).sqrt()
        scales = (spreads * spreads.sum()).rsqrt()
        targets.append(Target(rows.mean(0), axes.T * scales, variances * scales.square()))
    return Target(*map(torch.stack, zip(*targets, strict=True)))


class Moments(nn.Module):
    """Let a layer's z have the running mean m and covariance C, and the reference's the variances s. The distance is

        ½ ‖m‖² + ½ Σᵢⱼ (C - diag s)ᵢⱼ² / 2 (sᵢ + sⱼ),

    which is half the Fréchet distance, to second order. Its gradient is linear in C, so the noise of a few samples
    does not bias it, and it needs no matrix root, for which the host would wait.

    Attributes:
        sums: Each layer's decayed sum of (1, z)(1, z)ᵀ, which holds its count and its first two moments.
        pending: The same for the present update, until `advance` adds it.
    """

    centre: Tensor
    basis: Tensor
    variances: Tensor
    sums: Tensor
    pending: Tensor

    def __init__(self, target: Target) -> None:
        super().__init__()
        for name, value in target._asdict().items():
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        layers, rank = target.variances.shape
        self.register_buffer("sums", target.variances.new_zeros(layers, rank + 1, rank + 1))
        self.register_buffer("pending", torch.zeros_like(self.sums), persistent=False)

    @torch.no_grad()
    def gradient(self, rows: Tensor, members: Tensor) -> Tensor:
        """The distance's gradient for each of the `rows` (N, D), which are also counted for the running moments.

        `members` (N, T) is 1 where a row is of a layer, and 0 elsewhere.
        """
        z, members = (rows - self.centre[:, None]) @ self.basis, members.T[..., None]
        counted = members * F.pad(z, (1, 0), value=1)
        self.pending += (counted.mT @ counted).nan_to_num(0, 0, 0)

        count = self.sums[:, :1, :1]
        moments, s = self.sums / count.clamp(min=1e-9), self.variances[:, None]
        mean = moments[:, :1, 1:]
        gap = moments[:, 1:, 1:] - mean.mT * mean - self.variances.diag_embed()
        force = mean + (z - mean) @ (gap / (s + s.mT + 1e-12))
        return ((members * (count > 0) * force) @ self.basis.mT).sum(0)

    def advance(self) -> None:
        self.sums.mul_(DECAY).add_(self.pending)
