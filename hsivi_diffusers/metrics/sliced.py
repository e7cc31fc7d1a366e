"""The distance on views: between described samples (N, views, directions) and a reference's."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hsivi_diffusers.metrics.estimates import Estimate, jackknife

__all__ = ["SlicedDistance"]

QUANTILES = 256


def _mean(plain: Tensor, damped: Tensor) -> Tensor:
    """Of the roots: a fault in one view is not hidden by the others, and does not hide them."""
    return torch.cat([plain, damped]).sqrt().mean().square()


class SlicedDistance:
    """The squared sliced Wasserstein distance from `rows`, in per cent of their variance, as a mean over the views.

    Unlike a covariance, it needs few samples, and it sees a departure in any direction.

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

    def _between(self, slices: Tensor, others: Tensor) -> float:
        gaps = (_quantiles(slices) - _quantiles(others)).square().mean((0, 2))
        plain, damped = (gaps / self._variances + 1e-9).view(2, -1)
        return 100 * float(self._mean(plain, damped).nan_to_num(math.inf, math.inf))

    def value(self, rows: Tensor) -> float:
        return self._between(self._sliced(rows), self._slices) if rows.isfinite().all() else math.inf

    def __call__(self, rows: Tensor) -> Estimate:
        return (
            jackknife(self._between, self._sliced(rows), self._slices) if rows.isfinite().all() else Estimate(math.inf)
        )

    def floor(self, count: int) -> Estimate:
        """What `count` more samples of the reference's own kind would score, without paying to draw them.

        The distance between two sets of one kind goes as 1/m + 1/n, so it follows from that between the halves.
        """
        generator = torch.Generator().manual_seed(0)
        splits = [self._slices[torch.randperm(len(self.rows), generator=generator)].chunk(2) for _ in range(20)]
        scores = torch.tensor([self._between(*split) for split in splits]) * (1 + len(self.rows) / count) / 4
        return Estimate(float(scores.mean()), float(scores.std()))


def _quantiles(rows: Tensor) -> Tensor:
    places = (torch.arange(QUANTILES) + 0.5) / QUANTILES * len(rows)
    return torch.from_numpy(np.sort(rows.numpy(), 0))[places.long()]  # NumPy's sort is many times faster.
