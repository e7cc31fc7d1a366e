"""A Gaussian critic in closed form: it matches the mean and covariance of each layer's rows to a reference's.

The reverse KL drops variety, and two networks' scores say little about brightness or the shares of classes. Moments
see both at once, and need no training.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hsivi_diffusers.decompositions import all_axes, leading_axes

# In each update. A mean takes few samples to measure, and a lag in it would make the student oscillate.
MEAN_DECAY, COVARIANCE_DECAY = 0.9, 0.98
CROSS_WEIGHT = 0.3  # Of the covariances between directions, which are many, and mostly noise.
MULTIPLIER_RATE, MULTIPLIER_BOUND = 0.01, 2
PULL_DECAY = 0.995  # Of κ, so that it stays bounded where a layer cannot move its mean.
ERROR_BOUND = 4  # Where the reference hardly varies, a variance's relative error would otherwise drown all else.
ANCHOR = 0.1  # The running mean counts as this many samples of an update, so that a lone sample has a spread too.


class MomentTarget(NamedTuple):
    """The reference's z = (row - `centre`) `basis` has no mean, and independent `variances`.

    The shapes are (D,), (D, K) and (R,). Means are matched in all K directions, and covariances in the first R.
    """

    centre: Tensor
    basis: Tensor
    variances: Tensor


def fit_target(rows: Tensor, rank: int) -> MomentTarget:
    """From the reference's rows (N, D), on their leading axes.

    Those are half whitened. Unwhitened, the first few would hide the rest; fully whitened, sampling error would.
    """
    axes, variances = leading_axes(rows - rows.mean(0), rank)
    spreads = variances.clamp(min=1e-4 * float(variances[0]) + 1e-20).sqrt()
    scales = (spreads * spreads.sum()).rsqrt()
    return MomentTarget(rows.mean(0), axes.T * scales, variances * scales.square())


def fit_whitened_target(rows: Tensor, rank: int) -> MomentTarget:
    """On every axis, so that the mean's gradient is Fisher's discriminant between a layer's rows and the reference's.

    A student's artefacts lie where real rows hardly vary, which is off their leading axes. The fewer rows there are for
    each feature, the further their correlations are shrunk.
    """
    scales = (rows.std(0) + 0.1 * rows.std(0).mean() + 1e-10).reciprocal()
    axes, variances = all_axes((rows - rows.mean(0)) * scales)
    shrunk = variances + 0.5 + rows.shape[1] / len(rows) / 4
    basis = scales[:, None] * axes.T * shrunk.rsqrt()
    return MomentTarget(rows.mean(0), basis, (variances / shrunk)[:rank].clamp(min=1e-4))


class Moments(nn.Module):
    """Let a layer's z have the running mean m and covariance C, and the reference's the variances s. The gradient is

        m + κ + (z - m) (W ∘ (C - diag s) / (sᵢ + sⱼ) + diag λ).

    With W = 1 and κ = λ = 0, that is the gradient of half the Fréchet distance, to first order. It is linear in C, so
    the noise of a few samples does not bias it, and it needs no matrix root, for which the host would wait.

    A distance alone would settle where the reverse KL pulls back as hard: with too little variance, and with the
    teacher's errors in the mean. So κ sums the mean's error over the updates, and λ the variances', like Lagrange
    multipliers. Only λ is not forgotten, so a variance's error goes to zero.

    Attributes:
        pending: The first rows of each layer's sum of (1, z)(1, z)ᵀ in the present update, until `advance` takes it in.
        sums: Each layer's decayed sum of (1, z).
        scatter, freedom: Its decayed sum of squares about each update's own mean, and their degrees of freedom.
    """

    centre: Tensor
    basis: Tensor
    variances: Tensor
    pending: Tensor
    sums: Tensor
    scatter: Tensor
    freedom: Tensor
    multipliers: Tensor
    pulls: Tensor

    def __init__(self, target: MomentTarget, layers: int) -> None:
        super().__init__()
        for name, value in target._asdict().items():
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        rank, axes = len(target.variances), target.basis.shape[1]
        self.rank = rank
        sizes = {"sums": (1, axes + 1), "scatter": (rank, rank), "freedom": (1, 1), "multipliers": (rank,)}
        for name, size in (sizes | {"pulls": (1, axes), "pending": (rank + 1, axes + 1)}).items():
            self.register_buffer(name, target.variances.new_zeros(layers, *size), persistent=name != "pending")

    @property
    def _mean(self) -> Tensor:
        return self.sums[..., 1:] / self.sums[..., :1].clamp(min=1e-9)

    def _errors(self) -> tuple[Tensor, Tensor]:
        """(C - diag s) / (sᵢ + sⱼ), and its diagonal. Both are zero for a layer that has had no sample."""
        s, gap = self.variances[None], self.scatter - self.freedom * self.variances.diag_embed()
        errors = (gap / (self.freedom * (s + s.mT) + 1e-20)).clamp(-ERROR_BOUND, ERROR_BOUND)
        return errors, errors.diagonal(dim1=1, dim2=2)

    def distance(self) -> Tensor:
        """Of the running moments from the reference's, as a mean over the layers. It leaves out the covariances."""
        variances = self.scatter.diagonal(dim1=1, dim2=2) / self.freedom[:, 0].clamp(min=1e-9)
        spreads = (variances.clamp(min=0).sqrt() - self.variances.sqrt()).square() * (self.freedom[:, 0] > 0)
        return (self._mean.square().sum((1, 2)) + spreads.sum(1)).mean()

    def forget(self) -> None:
        for running in (self.sums, self.scatter, self.freedom, self.multipliers, self.pulls):
            running.zero_()

    @torch.no_grad()
    def gradient(self, rows: Tensor, members: Tensor) -> Tensor:
        """For each of the `rows` (N, D), which are also counted for the running moments.

        `members` (N, T) is 1 where a row is of a layer, and 0 elsewhere.
        """
        z, members = (rows - self.centre)[None] @ self.basis, members.T[..., None]
        counted = members * F.pad(z, (1, 0), value=1)
        self.pending += (counted[..., : self.rank + 1].mT @ counted).nan_to_num(0, 0, 0)

        mean, (errors, own) = self._mean, self._errors()
        gains = CROSS_WEIGHT * errors + ((1 - CROSS_WEIGHT) * own + self.multipliers).diag_embed()
        spreading = F.pad((z - mean)[..., : self.rank] @ gains, (0, z.shape[2] - self.rank))
        return (members * (mean + self.pulls + spreading)).sum(0) @ self.basis.T

    def advance(self) -> None:
        count, products = self.pending[:, :1, :1], self.pending[..., 1 : self.rank + 1]
        mean = products[:, :1] / count.clamp(min=1e-9)
        drift, anchored = mean - self._mean[..., : self.rank], count * ANCHOR / (count + ANCHOR)
        scatter = products[:, 1:] - count * mean.mT * mean + anchored * drift.mT * drift
        self.scatter.mul_(COVARIANCE_DECAY).add_(scatter)
        self.freedom.mul_(COVARIANCE_DECAY).add_(count - count / (count + ANCHOR))
        self.sums.mul_(MEAN_DECAY).add_(self.pending[:, :1])
        self.pending.zero_()
        self.pulls.mul_(PULL_DECAY).add_(MULTIPLIER_RATE * self._mean)
        own = self._errors()[1]
        self.multipliers.add_(MULTIPLIER_RATE * own / (1 + own)).clamp_(-MULTIPLIER_BOUND, MULTIPLIER_BOUND)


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
