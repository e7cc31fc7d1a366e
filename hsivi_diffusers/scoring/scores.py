"""What is measured of one sampler at one number of steps. Needs no torch."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from hsivi_diffusers.storage.files import finite_or_none

Role = Literal["real", "teacher", "solver", "student"]


class Estimate(NamedTuple):
    """A figure and its standard error.

    Args:
        replicates: The figure with each part of the samples left out in turn, if it has a jackknife.
    """

    value: float
    error: float = 0.0
    replicates: tuple[float, ...] = ()

    @classmethod
    def from_jackknife(cls, value: float, replicates: Sequence[float]) -> "Estimate":
        if not all(map(math.isfinite, [value, *replicates])):
            return cls(value if math.isfinite(value) else math.inf)
        error = statistics.pstdev(replicates) * math.sqrt(len(replicates) - 1) if replicates else 0
        return cls(value, error, tuple(replicates))

    @classmethod
    def load(cls, record: Mapping[str, Any], name: str) -> "Estimate":
        value = math.inf if record[name] is None else record[name]
        return cls(value, record.get(f"{name}_error") or 0, tuple(record.get(f"{name}_replicates", ())))

    def record(self, name: str) -> dict[str, float | None]:
        return {name: finite_or_none(self.value), f"{name}_error": finite_or_none(self.error)}

    @classmethod
    def mean(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        """Of figures from one noise, whose errors go together."""
        value, error = (statistics.fmean(each) for each in list(zip(*estimates, strict=True))[:2])
        replicates = zip(*(each.replicates for each in estimates), strict=False)
        return cls(value, error, tuple(map(statistics.fmean, replicates)))

    def minus(self, other: "Estimate") -> "Estimate":
        """Two sets from one noise and one reference share much of their error, which cancels in their replicates."""
        if self.replicates and len(self.replicates) == len(other.replicates):
            gaps = [own - theirs for own, theirs in zip(self.replicates, other.replicates, strict=True)]
            return Estimate.from_jackknife(self.value - other.value, gaps)
        return Estimate(self.value - other.value, math.hypot(self.error, other.error))

    def above(self, other: "Estimate", errors: float = 2, margin: float = 0) -> bool:
        """Whether it is higher by more than that many standard errors of the difference, and by more than `margin`."""
        gap = self.minus(other)
        return gap.value > max(errors * gap.error, margin)

    def over(self, other: "Estimate") -> "Estimate":
        if not 0 < other.value < math.inf:
            return Estimate(1.0)
        ratio = self.value / other.value
        return Estimate(ratio, math.hypot(self.error, ratio * other.error) / other.value)


ESTIMATES = ("distance", "variety", "class_accuracy", "condition_accuracy", "copies", "copies_by_chance")


@dataclass(frozen=True, kw_only=True)
class Score:
    """A row of a table. A figure that was not measured is None.

    Args:
        steps: 0 for real samples, and for a user's function that does not say.
        reference_samples: How many it was measured against, in an evaluation.
        distance: From the reference, on the features' own distance for few samples. It is infinite if they diverged.
        variety: As a share of the teacher's.
        class_accuracy, condition_accuracy: The share of samples that keep theirs.
        weakest_class: Its "name", and its "accuracy" beside the "teacher"'s, if one is surely kept less often.
        copies, copies_by_chance: The share of samples that copy a row of the data set, and of real rows that seem to.
    """

    role: Role
    sampler: str
    settings: str = ""
    steps: int
    samples: int
    reference_samples: int | None = None
    seed: int = 0
    distance: Estimate
    frechet: float | None = None
    precision: float | None = None
    recall: float | None = None
    images_per_second: float | None = None
    speedup: float | None = None
    variety: Estimate | None = None
    class_accuracy: Estimate | None = None
    condition_accuracy: Estimate | None = None
    weakest_class: Mapping[str, Any] | None = None
    copies: Estimate | None = None
    copies_by_chance: Estimate | None = None

    def record(self) -> dict[str, Any]:
        """Flat, with each standard error under its figure's name and "_error".

        The distance's replicates are kept too, so that a later comparison with this row is as sharp as the first.
        """
        record: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Estimate):
                record |= value.record(name)
            elif value is not None:
                record[name] = finite_or_none(value) if isinstance(value, float) else value
        if self.distance.replicates:
            record["distance_replicates"] = list(self.distance.replicates)
        return record

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        known = [each.name for each in dataclasses.fields(cls) if each.name in record]
        fields: dict[str, Any] = {name: record[name] for name in known}
        fields |= {name: Estimate.load(record, name) for name in known if name in ESTIMATES}
        return cls(**fields)
