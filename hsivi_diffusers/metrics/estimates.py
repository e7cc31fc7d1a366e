"""Figures with their standard errors."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

__all__ = ["Estimate", "jackknife", "share"]

PARTS = 20


class Estimate(NamedTuple):
    value: float
    error: float = 0.0

    @classmethod
    def of(cls, row: Mapping[str, Any], name: str) -> "Estimate":
        """From a record, in which a figure that is not finite is None."""
        return cls(math.inf if row[name] is None else row[name], row.get(f"{name}_error") or 0)

    def named(self, name: str) -> dict[str, float | None]:
        return {
            key: each if math.isfinite(each) else None for key, each in zip((name, f"{name}_error"), self, strict=True)
        }

    def above(self, other: "Estimate", errors: float = 2, margin: float = 0) -> bool:
        """Whether it is higher by more than that many standard errors of the difference, and by more than `margin`."""
        return self.value - other.value > max(errors * math.hypot(self.error, other.error), margin)

    def over(self, other: "Estimate") -> "Estimate":
        if not 0 < other.value < math.inf:
            return Estimate(1.0)
        ratio = self.value / other.value
        return Estimate(ratio, math.hypot(self.error, ratio * other.error) / other.value)


def share(hits: Tensor) -> Estimate:
    """Of ones among zeros and ones. The error is Agresti and Coull's, which does not vanish where all are alike."""
    smoothed = (float(hits.sum()) + 1) / (len(hits) + 2)
    return Estimate(float(hits.float().mean()), math.sqrt(smoothed * (1 - smoothed) / (len(hits) + 2)))


def jackknife(statistic: Callable[..., float], *sets: Tensor) -> Estimate:
    """With its error from leaving out each part of the sets in turn. Rows 2k and 2k + 1 leave together."""
    value, parts = statistic(*sets), min(PARTS, min(map(len, sets)) // 2)
    if not math.isfinite(value) or parts < 2:
        return Estimate(value if math.isfinite(value) else math.inf)
    rest = [statistic(*(rows[torch.arange(len(rows)) // 2 % parts != part] for rows in sets)) for part in range(parts)]
    return Estimate(value, float(torch.tensor(rest).nan_to_num(0, 0, 0).std(correction=0)) * math.sqrt(parts - 1))
