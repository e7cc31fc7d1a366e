"""How described samples (N, views, directions) compare with a reference's: in distance, in variety, and how surely."""

import math

import torch
from torch import Tensor

from hsivi_diffusers.evaluation.descriptors import LAYOUT

__all__ = ["Reference"]

RESAMPLES = 200
QUANTILES = 256


class Reference:
    """The teacher's own samples, described."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        self._variances = rows.var(0).mean(1) + 1e-12

    def distance(self, rows: Tensor, reference: Tensor | None = None) -> float:
        """The squared sliced Wasserstein distance, in per cent of the reference's variance, as a mean over the views.

        Unlike a covariance, it needs few samples, and it sees a departure in any direction.
        """
        if not rows.isfinite().all():
            return math.inf
        reference = self.rows if reference is None else reference
        gaps = (_quantiles(rows) - _quantiles(reference)).square().mean((0, 2))
        return 100 * float((gaps / self._variances).mean().nan_to_num(math.inf, math.inf))

    def floor(self) -> float:
        """What as many more of the reference's own kind would score, without paying to draw them.

        The distance between two sets of one kind goes as 1/m + 1/n, so it is half that between the reference's halves.
        """
        generator = torch.Generator().manual_seed(0)
        splits = [self.rows[torch.randperm(len(self.rows), generator=generator)].chunk(2) for _ in range(20)]
        return sum(self.distance(*halves) for halves in splits) / len(splits) / 2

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

        The sets start from the same noise, so they are resampled in pairs. Resampling adds to both distances, which
        draws the interval toward 1 and so errs toward no gain.
        """
        generator, ratios = torch.Generator().manual_seed(0), []
        for _ in range(RESAMPLES):
            pairs, others = (torch.randint(len(each), (len(each),), generator=generator) for each in (rows, self.rows))
            ours, theirs = (self.distance(each[pairs], self.rows[others]) for each in (rows, rival))
            ratios.append(ours / max(theirs, 1e-12) if math.isfinite(ours) else math.inf)
        ratios.sort()
        return ratios[int(0.025 * RESAMPLES)], ratios[int(0.975 * RESAMPLES)]


def _quantiles(rows: Tensor) -> Tensor:
    places = (torch.arange(QUANTILES) + 0.5) / QUANTILES * len(rows)
    return rows.sort(0).values[places.long()]


def _spreads(points: Tensor) -> Tensor:
    nearest = torch.cdist(points, points).fill_diagonal_(math.inf).min(1).values
    return torch.stack([points.var(0).sum(), nearest.median().square()])
