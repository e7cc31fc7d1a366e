"""Whether a fit is good. Exact MCMC moves leave the true posterior as it is, so see how far they move the fit."""

from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Diagnostic", "diagnose"]


@dataclass(frozen=True)
class Diagnostic:
    """How far MCMC carried the fit's draws, in the worst coordinate. It cannot see a mode that nothing has found.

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
            f"MCMC from its draws moves means by at most {self.mean_shift:.2f} sd, scales by a factor of "
            f"{self.scale_ratio:.2f}, and marginals by {self.shape_change:.2f} (limits: 0.2, 1.2 and 0.08)."
        )
        return (
            f"Good fit: {moved}" if self.ok else f"POOR FIT: {moved} Raise `steps` or `num_layers`, or reparametrise."
        )


def diagnose(before: Tensor, after: Tensor) -> Diagnostic:
    """From the fit's draws (N, D), before and after MCMC."""
    ordered, moved = (each.T.sort().values.contiguous() for each in (before, after))
    ranks = torch.searchsorted(moved, ordered, right=True) - torch.searchsorted(ordered, ordered, right=True)
    return Diagnostic(
        mean_shift=float(((after.mean(0) - before.mean(0)) / after.std(0)).abs().max()),
        scale_ratio=float((after.std(0) / before.std(0)).log().abs().max().exp()),
        shape_change=float(ranks.abs().max() / len(before)),
    )
