"""Whether a fit is good. Exact MCMC moves leave the true posterior as it is, so hold the fit against their points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Diagnostic", "diagnose"]

POINTS_PER_DRAW = 12  # Of a chain in a far tail, that are worth about one independent draw.


@dataclass(frozen=True)
class Diagnostic:
    """How far Markov chains are from the fit's draws, in the worst coordinate. It misses a mode that nothing found.

    Attributes:
        mean_shift: In standard deviations.
        scale_ratio: Of the standard deviations, the larger over the smaller.
        shape_change: The Kolmogorov-Smirnov distance between the marginals.
    """

    mean_shift: float
    scale_ratio: float
    shape_change: float

    @property
    def ok(self) -> bool:
        return self.mean_shift < 0.2 and self.scale_ratio < 1.2 and self.shape_change < 0.08

    def __str__(self) -> str:
        moved = (
            f"MCMC moves its means by at most {self.mean_shift:.2f} sd, scales by a factor of "
            f"{self.scale_ratio:.2f}, and marginals by {self.shape_change:.2f} (limits: 0.2, 1.2 and 0.08)."
        )
        return (
            f"Good fit: {moved}" if self.ok else f"POOR FIT: {moved} Raise `steps` or `num_layers`, or reparametrise."
        )


def diagnose(before: Tensor, after: Tensor) -> Diagnostic:
    """From the fit's draws (N, D), and the points (M, D) of Markov chains.

    A heavy tail's standard deviation rests on few points, so there a scale is let off by its added sampling noise.
    """
    (std, mean), (own_std, own_mean) = torch.std_mean(after, 0), torch.std_mean(before, 0)
    kurtosis = ((after - mean) / std).pow(4).mean(0).clamp(min=3)
    allowance = ((kurtosis - 1).sqrt() - math.sqrt(2)) / math.sqrt(len(after) / POINTS_PER_DRAW)
    ordered, moved = (each.T.sort().values.contiguous() for each in (before, after))
    shares = [torch.searchsorted(each, ordered, right=True) / each.shape[1] for each in (moved, ordered)]
    return Diagnostic(
        mean_shift=float(((mean - own_mean) / std).abs().nan_to_num(0).max()),
        scale_ratio=float(((std / own_std).log().abs() - allowance).nan_to_num(0).clamp(min=0).max().exp()),
        shape_change=float((shares[0] - shares[1]).abs().max()),
    )
