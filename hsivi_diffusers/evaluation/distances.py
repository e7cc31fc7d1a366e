"""Distances between two sets of feature rows, on the CPU.

Rows 2k and 2k + 1 of a set may share their conditions, so a jackknife leaves them out together.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.decompositions import eigen
from hsivi_diffusers.scoring.scores import Estimate

# Kernel distance, precision and recall compare rows in pairs. They use this many, so that memory stays flat.
KEPT_ROWS = 5000
PARTS = 20  # Of a jackknife.
QUANTILES = 256


class Summary(NamedTuple):
    """The moments of all rows, and the first few thousand rows themselves."""

    mean: Tensor
    covariance: Tensor
    rows: Tensor
    total: int


def summarise(rows: Tensor) -> Summary:
    rows = rows.cpu().double()
    return Summary(rows.mean(0), torch.atleast_2d(rows.T.cov()), rows, len(rows))


def _root(summary: Summary) -> Tensor:
    """A matrix R whose R Rᵀ is the covariance. Where the rows are fewer than the features, they are a narrow one."""
    if 0 < summary.total < len(summary.mean) and len(summary.rows) == summary.total:
        return (summary.rows - summary.mean).T / math.sqrt(summary.total - 1)
    values, vectors = eigen(summary.covariance)
    return vectors * values.clamp(min=0).sqrt()


def frechet(a: Summary, b: Summary) -> float:
    """‖m_a - m_b‖² + tr(C_a + C_b - 2 (C_a C_b)^½), by symmetric eigenproblems, which singular covariances suit."""
    if not (a.covariance.isfinite().all() and b.covariance.isfinite().all()):
        return torch.inf
    root = _root(a)
    cross = eigen(root.T @ b.covariance @ root)[0].clamp(min=0).sqrt().sum()
    return max(float((a.mean - b.mean).square().sum() + a.covariance.trace() + b.covariance.trace() - 2 * cross), 0.0)


def _parts(rows: Tensor, count: int) -> Tensor:
    return torch.arange(len(rows)) // 2 % count


def jackknife(statistic: Callable[..., float], *sets: Tensor) -> Estimate:
    """With its error from leaving out each part of all the sets in turn."""
    value, parts = statistic(*sets), min(PARTS, min(map(len, sets)) // 2)
    if not math.isfinite(value) or parts < 2:
        return Estimate.from_jackknife(value, [])
    replicates = [statistic(*(rows[_parts(rows, parts) != part] for rows in sets)) for part in range(parts)]
    return Estimate.from_jackknife(value, replicates)


def _kernel_means(x: Tensor, y: Tensor, block: int, parts: int) -> Tensor:
    """The mean of KID's kernel (x·y / D + 1)³, and then that mean without each part of both sets.

    Pairs of rows whose numbers fall in one `block` are left out.
    """
    x_parts, y_parts = (F.one_hot(_parts(rows, parts), parts).double() for rows in (x, y))
    wide, sums = y.double().T, torch.zeros(2, parts, parts, dtype=torch.float64)  # Of the kernel, and of the pairs.
    for numbers in torch.arange(len(x)).split(256):
        kernel = (x[numbers].double() @ wide / x.shape[1] + 1).pow(3)
        counted = numbers[:, None] // block != torch.arange(len(y)) // block if block else torch.ones_like(kernel)
        sums += x_parts[numbers].T @ torch.stack([kernel * counted, counted.double()]) @ y_parts
    whole = sums.sum((1, 2))[:, None]
    totals = torch.cat([whole, whole - sums.sum(1) - sums.sum(2) + sums.diagonal(dim1=1, dim2=2)], 1)
    return totals[0] / totals[1]


class KernelDistance:
    """KID's estimator: the unbiased squared MMD from `rows` (N, D), over all pairs of rows.

    Args:
        paired: Whether rows 2k and 2k + 1 of both sets share their conditions. Comparing those would bias it.
    """

    def __init__(self, rows: Tensor, paired: bool = False) -> None:
        self.rows = rows
        self._within, self._between = (2, 2) if paired else (1, 0)
        self._own = functools.cache(functools.partial(_kernel_means, rows, rows, self._within))

    def __call__(self, rows: Tensor) -> Estimate:
        parts = max(min(PARTS, len(rows) // 2, len(self.rows) // 2), 1)
        within = _kernel_means(rows, rows, self._within, parts)
        between = _kernel_means(rows, self.rows, self._between, parts)
        value, *replicates = (within + self._own(parts) - 2 * between).tolist()
        return Estimate.from_jackknife(value, replicates)

    def value(self, rows: Tensor) -> float:
        return self(rows).value

    def floor(self, count: int) -> Estimate:
        """What more samples of the reference's own kind would score. The estimator is unbiased, so that is zero."""
        return Estimate(0.0)


class SlicedDistance:
    """The squared sliced Wasserstein distance from `rows`, in per cent of their variance, as a mean over the views.

    Unlike a covariance, it needs few samples, and it sees a departure in any direction.

    Args:
        rows: The reference's, (N, views, directions).
        paired: It is not needed here, since no pairs of rows are compared.
    """

    def __init__(self, rows: Tensor, paired: bool = False) -> None:
        self.rows = rows
        centred = (rows - rows.mean(0)).nan_to_num(0, 0, 0).double().transpose(0, 1)
        variances, axes = eigen(centred.mT @ centred)
        damped = variances.clamp(min=0) / (variances.mean(1, keepdim=True) + 1e-12) + 1
        self._whitening = (axes * damped.rsqrt()[:, None] @ axes.mT).float()
        self._slices = self._sliced(rows)
        self._variances = self._slices.var(0).mean(1) + 1e-12

    def _sliced(self, rows: Tensor) -> Tensor:
        """Each view twice: as it is, and with the reference's leading directions damped.

        Dropped classes and shifted colour show along those directions. So does most of the sampling noise, which would
        hide the slight but steady marks of blur and noise in all the others.
        """
        return torch.cat([rows, torch.einsum("nvi,vij->nvj", rows, self._whitening)], 1)

    def _between(self, slices: Tensor, others: Tensor) -> float:
        gaps = (_quantiles(slices) - _quantiles(others)).square().mean((0, 2))
        # A mean of the roots: a fault in one view is not hidden by the others, and does not hide them.
        return 100 * float((gaps / self._variances + 1e-9).sqrt().mean().square().nan_to_num(math.inf, math.inf))

    def value(self, rows: Tensor) -> float:
        return self._between(self._sliced(rows), self._slices) if rows.isfinite().all() else math.inf

    def __call__(self, rows: Tensor) -> Estimate:
        if not rows.isfinite().all():
            return Estimate(math.inf)
        return jackknife(self._between, self._sliced(rows), self._slices)

    def floor(self, count: int) -> Estimate:
        """What `count` more samples of the reference's own kind would score, without drawing them.

        The distance between two sets of one kind goes as 1/m + 1/n, so it follows from that between the halves.
        """
        generator = torch.Generator().manual_seed(0)
        splits = [self._slices[torch.randperm(len(self.rows), generator=generator)].chunk(2) for _ in range(20)]
        scores = torch.tensor([self._between(*split) for split in splits]) * (1 + len(self.rows) / count) / 4
        return Estimate(float(scores.mean()), float(scores.std()))


def _quantiles(rows: Tensor) -> Tensor:
    places = (torch.arange(QUANTILES) + 0.5) / QUANTILES * len(rows)
    return torch.from_numpy(np.sort(rows.numpy(), 0))[places.long()]  # NumPy's sort is many times faster.


def precision_recall(samples: Tensor, reference: Tensor, k: int = 3) -> tuple[float, float]:
    """The share of each set that lies within the other's k-nearest-neighbour balls (Kynkäänniemi et al., 2019)."""
    count = min(len(samples), len(reference))  # A larger set has smaller balls, which would skew the pair.
    samples, reference = samples[:count].float(), reference[:count].float()

    def covered(points: Tensor, centres: Tensor) -> float:
        radii = torch.cat([torch.cdist(part, centres).kthvalue(k + 1).values for part in centres.split(256)])
        inside = torch.cat([(torch.cdist(part, centres) <= radii).any(1) for part in points.split(256)])
        return float(inside.float().mean())

    return covered(samples, reference), covered(reference, samples)
