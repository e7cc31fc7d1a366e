"""Distances between two sets of feature rows (N, D), in float64 on the CPU."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from hsivi_diffusers.metrics.estimates import Estimate

__all__ = ["FeatureStream", "KernelDistance", "Summary", "frechet", "kernel_distance", "precision_recall", "summarise"]

# Kernel distance, precision and recall compare rows in pairs. They use this many, so that memory stays flat.
KEPT_ROWS = 5000


class Summary(NamedTuple):
    """The moments of all rows, and the first few thousand rows themselves."""

    mean: Tensor
    covariance: Tensor
    rows: Tensor
    total: int


class FeatureStream:
    """Summarises features batch by batch, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.total = 0

    def _start(self, first: Tensor) -> None:
        width = first.shape[1]
        self._origin = first.cpu().double().mean(0)  # Sums taken about a point near the mean lose no digits.
        self._sum, self._products = torch.zeros(width).double(), torch.zeros(width, width).double()
        self._rows = torch.empty(KEPT_ROWS, width)

    def add(self, rows: Tensor) -> None:
        if not self.total:
            self._start(rows)
        centred = rows.cpu().double() - self._origin
        self._sum += centred.sum(0)
        self._products.addmm_(centred.T, centred)
        room = self._rows[self.total : self.total + len(rows)]
        room.copy_(rows[: len(room)])
        self.total += len(rows)

    def extend(self, batches: Iterable[Tensor]) -> Self:
        for rows in batches:
            self.add(rows)
        return self

    @property
    def rows(self) -> Tensor:
        return self._rows[: self.total].clone()

    def summary(self) -> Summary:
        offset = self._sum / self.total
        covariance = (self._products - self.total * offset.outer(offset)) / (self.total - 1)
        return Summary(self._origin + offset, covariance, self.rows, self.total)


def summarise(rows: Tensor) -> Summary:
    rows = rows.cpu().double()
    return Summary(rows.mean(0), torch.atleast_2d(rows.T.cov()), rows, len(rows))


def _root(summary: Summary) -> Tensor:
    """A matrix R whose R Rᵀ is the covariance. Where the rows are fewer than the features, they are a narrow one."""
    if 0 < summary.total < len(summary.mean) and len(summary.rows) == summary.total:
        return (summary.rows - summary.mean).T / math.sqrt(summary.total - 1)
    values, vectors = torch.linalg.eigh(summary.covariance)
    return vectors * values.clamp(min=0).sqrt()


def frechet(a: Summary, b: Summary) -> float:
    """‖m_a - m_b‖² + tr(C_a + C_b - 2 (C_a C_b)^½), by symmetric eigenproblems, which singular covariances suit."""
    if not (a.covariance.isfinite().all() and b.covariance.isfinite().all()):
        return torch.inf
    root = _root(a)
    cross = torch.linalg.eigvalsh(root.T @ b.covariance @ root).clamp(min=0).sqrt().sum()
    return max(float((a.mean - b.mean).square().sum() + a.covariance.trace() + b.covariance.trace() - 2 * cross), 0.0)


def _kernel_means(x: Tensor, y: Tensor, block: int) -> Tensor:
    """For each row of x, the mean of KID's kernel (x·y / D + 1)³ over the rows of y outside its own `block`."""
    wide, means = y.double().T, []
    for numbers in torch.arange(len(x)).split(256):
        counts = (numbers[:, None] // block != torch.arange(len(y)) // block) if block else torch.ones(1, len(y))
        means.append(((x[numbers].double() @ wide / x.shape[1] + 1).pow(3) * counts).sum(1) / counts.sum(1))
    return torch.cat(means)


def kernel_distance(a: Tensor, b: Tensor, paired: bool = False) -> Estimate:
    """KID's estimator, the unbiased squared MMD over all pairs of rows, and its standard error.

    The estimate is a sum of two means, of how much nearer each row lies to its own set than to the other. The error is
    the jackknife's, to first order, which overstates it for two sets that are alike.

    Args:
        paired: Whether rows 2k and 2k + 1 of both sets may share their condition or their noise. They are then not
            compared with each other, which would bias the estimate.
    """
    within, between = (2, 2) if paired else (1, 0)
    leanings = [_kernel_means(own, own, within) - _kernel_means(own, other, between) for own, other in ((a, b), (b, a))]
    units = [each[: len(each) // within * within].view(-1, within).mean(1) for each in leanings]
    value, variance = (
        sum(float(each.mean()) for each in leanings),
        sum(4 * float(each.var()) / len(each) for each in units),
    )
    return Estimate(value, variance**0.5) if math.isfinite(value) else Estimate(math.inf)


class KernelDistance(NamedTuple):
    """From these `rows`, for sets that are drawn in pairs."""

    rows: Tensor

    def __call__(self, rows: Tensor) -> Estimate:
        return kernel_distance(rows, self.rows, paired=min(len(rows), len(self.rows)) > 4)

    def value(self, rows: Tensor) -> float:
        return self(rows).value

    def floor(self, count: int) -> Estimate:
        """What more samples of the reference's own kind would score: an unbiased estimate of nothing."""
        return Estimate(0.0)


def precision_recall(samples: Tensor, reference: Tensor, k: int = 3) -> tuple[float, float]:
    """The share of each set that lies within the other's k-nearest-neighbour balls (Kynkäänniemi et al., 2019)."""
    count = min(len(samples), len(reference))  # A larger set has smaller balls, which would skew the pair.
    samples, reference = samples[:count].float(), reference[:count].float()

    def covered(points: Tensor, centres: Tensor) -> float:
        radii = torch.cat([torch.cdist(part, centres).kthvalue(k + 1).values for part in centres.split(256)])
        inside = torch.cat([(torch.cdist(part, centres) <= radii).any(1) for part in points.split(256)])
        return float(inside.float().mean())

    return covered(samples, reference), covered(reference, samples)
