"""Distances between two sets of feature rows (N, D), in float64 on the CPU."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor

__all__ = ["FeatureStream", "Summary", "frechet", "kernel_distance", "precision_recall", "summarise"]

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
        self._total = 0

    def _start(self, first: Tensor) -> None:
        width = first.shape[1]
        self._origin = first.cpu().double().mean(0)  # Sums taken about a point near the mean lose no digits.
        self._sum, self._products = torch.zeros(width).double(), torch.zeros(width, width).double()
        self._rows = torch.empty(KEPT_ROWS, width)

    def add(self, rows: Tensor) -> None:
        if not self._total:
            self._start(rows)
        centred = rows.cpu().double() - self._origin
        self._sum += centred.sum(0)
        self._products.addmm_(centred.T, centred)
        room = self._rows[self._total : self._total + len(rows)]
        room.copy_(rows[: len(room)])
        self._total += len(rows)

    def extend(self, batches: Iterable[Tensor]) -> Self:
        for rows in batches:
            self.add(rows)
        return self

    @property
    def rows(self) -> Tensor:
        return self._rows[: self._total].clone()

    def summary(self) -> Summary:
        offset = self._sum / self._total
        covariance = (self._products - self._total * offset.outer(offset)) / (self._total - 1)
        return Summary(self._origin + offset, covariance, self.rows, self._total)


def summarise(rows: Tensor) -> Summary:
    rows = rows.cpu().double()
    return Summary(rows.mean(0), torch.atleast_2d(rows.T.cov()), rows, len(rows))


def frechet(a: Summary, b: Summary) -> float:
    """‖m_a - m_b‖² + tr(C_a + C_b - 2 (C_a C_b)^½), by symmetric eigenproblems, which singular covariances suit."""
    if not (a.covariance.isfinite().all() and b.covariance.isfinite().all()):
        return torch.inf
    values, vectors = torch.linalg.eigh(a.covariance)
    root = vectors * values.clamp(min=0).sqrt()
    cross = torch.linalg.eigvalsh(root.T @ b.covariance @ root).clamp(min=0).sqrt().sum()
    return max(float((a.mean - b.mean).square().sum() + a.covariance.trace() + b.covariance.trace() - 2 * cross), 0.0)


def _kernel_means(x: Tensor, y: Tensor) -> Tensor:
    """For each row of x, the mean of KID's kernel (x·y / D + 1)³ over the rows of y, but for that row itself."""
    wide = y.double().T
    sums = torch.cat([(part.double() @ wide / x.shape[1] + 1).pow(3).sum(1) for part in x.split(256)])
    return (sums - (wide.square().mean(0) + 1).pow(3)) / (len(y) - 1) if x is y else sums / len(y)


def kernel_distance(a: Tensor, b: Tensor) -> tuple[float, float]:
    """KID's estimator, the unbiased squared MMD over all pairs of rows, and its standard error.

    The estimate is a sum of two means, of how much nearer each row lies to its own set than to the other. The error is
    the jackknife's, to first order, which overstates it for two sets that are alike.
    """
    leanings = [_kernel_means(own, own) - _kernel_means(own, other[:]) for own, other in ((a, b), (b, a))]
    variance = sum(4 * float(each.var()) / len(each) for each in leanings)
    return sum(float(each.mean()) for each in leanings), variance**0.5


def precision_recall(samples: Tensor, reference: Tensor, k: int = 3) -> tuple[float, float]:
    """The share of each set that lies within the other's k-nearest-neighbour balls (Kynkäänniemi et al., 2019)."""
    count = min(len(samples), len(reference))  # A larger set has smaller balls, which would skew the pair.
    samples, reference = samples[:count].float(), reference[:count].float()

    def covered(points: Tensor, centres: Tensor) -> float:
        radii = torch.cat([torch.cdist(part, centres).kthvalue(k + 1).values for part in centres.split(256)])
        inside = torch.cat([(torch.cdist(part, centres) <= radii).any(1) for part in points.split(256)])
        return float(inside.float().mean())

    return covered(samples, reference), covered(reference, samples)
