"""How described samples (N, views, directions) compare with a reference's: in distance, in variety, and how surely."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

__all__ = ["Reference"]

RESAMPLES = 200
QUANTILES = 256
LAYOUT = -1  # The view that tells one sample from another.


def _mean(plain: Tensor, damped: Tensor) -> Tensor:
    """Of the roots: a fault in one view is not hidden by the others, and does not hide them."""
    return torch.cat([plain, damped]).sqrt().mean().square()


class Reference:
    """Held-out images or the teacher's own samples, described.

    Args:
        mean: Combines the squared distances of the plain views and of the damped ones.
    """

    def __init__(self, rows: Tensor, mean: Callable[[Tensor, Tensor], Tensor] = _mean) -> None:
        self.rows, self._mean = rows, mean
        centred = (rows - rows.mean(0)).nan_to_num(0, 0, 0).double().transpose(0, 1)
        variances, axes = torch.linalg.eigh(centred.mT @ centred)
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

    def _between(self, quantiles: Tensor, others: Tensor) -> float:
        plain, damped = ((quantiles - others).square().mean((0, 2)) / self._variances + 1e-9).view(2, -1)
        return 100 * float(self._mean(plain, damped).nan_to_num(math.inf, math.inf))

    def distance(self, rows: Tensor) -> float:
        """The squared sliced Wasserstein distance in per cent of the variance, as a mean over the views.

        Unlike a covariance, it needs few samples, and it sees a departure in any direction.
        """
        if not rows.isfinite().all():
            return math.inf
        return self._between(_quantiles(self._sliced(rows)), _quantiles(self._slices))

    def floor(self, count: int) -> float:
        """What `count` more samples of the reference's own kind would score, without paying to draw them.

        The distance between two sets of one kind goes as 1/m + 1/n, so it follows from that between the halves.
        """
        generator = torch.Generator().manual_seed(0)
        splits = [self._slices[torch.randperm(len(self.rows), generator=generator)].chunk(2) for _ in range(20)]
        halves = sum(self._between(*map(_quantiles, split)) for split in splits) / len(splits)
        return halves * (1 + len(self.rows) / count) / 4

    def variety(self, rows: Tensor) -> float:
        """1 is the reference's own. It is the lower of two ratios to the reference, on the view of the layout.

        One is of the variance, which falls when kinds of sample are dropped. The other is of the squared distance to
        the nearest other sample, which falls when a few samples repeat.
        """
        count = min(len(rows), len(self.rows))
        own, theirs = (_spreads(each[:count, LAYOUT]) for each in (rows, self.rows))
        return float((own / theirs).nan_to_num(0, 0, 0).min())

    def ratio_interval(self, rows: Tensor, rival: Tensor) -> tuple[float, float]:
        """A 95% interval for the ratio of two sets' distances, by the bootstrap.

        The sets start from the same noise, so they are resampled together, and with each sample its mirror image.
        Resampling adds to both distances, so it gives only the interval's width, and the measured ratio its centre.
        """
        ours, theirs = self.distance(rows), self.distance(rival)
        if math.inf in (ours, theirs):
            return (ours, ours) if ours == math.inf else (0, 0)
        generator, sets, ratios = torch.Generator().manual_seed(0), [self._sliced(rows), self._sliced(rival)], []
        mirror = torch.arange(2)
        for _ in range(RESAMPLES):
            pairs = (2 * torch.randint(len(rows) // 2, (len(rows) // 2, 1), generator=generator) + mirror).flatten()
            others = torch.randint(len(self.rows), (len(self.rows),), generator=generator)
            reference = _quantiles(self._slices[others])
            first, second = (self._between(_quantiles(each[pairs]), reference) for each in sets)
            ratios.append(first / second)
        margin = math.exp(1.96 * float(torch.tensor(ratios).log().std()))
        return ours / theirs / margin, ours / theirs * margin


def _quantiles(rows: Tensor) -> Tensor:
    places = (torch.arange(QUANTILES) + 0.5) / QUANTILES * len(rows)
    return torch.from_numpy(np.sort(rows.numpy(), 0))[places.long()]  # NumPy's sort is many times faster.


def _spreads(points: Tensor) -> Tensor:
    nearest = torch.cdist(points, points).fill_diagonal_(math.inf).min(1).values
    return torch.stack([points.var(0).sum(), nearest.median().square()])
