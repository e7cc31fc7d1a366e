"""How much validation a run can afford, counted in forward passes of the teacher on one sample."""

import dataclasses
from dataclasses import dataclass

from hsivi_diffusers.metrics.questions import ASKED
from hsivi_diffusers.metrics.solvers import search_cost

__all__ = ["FEWEST", "LIMIT", "PLANNED", "SHORTLIST", "Plan", "make_plan", "search_order"]

LIMIT = 0.2
PLANNED = 0.14  # Below the limit, since a pass does not always take the same time.
FEWEST, MOST = 8, 1024
SHORTLIST = 4  # The solvers' settings that go on from the first count that is searched to the others.


def search_order(counts: range) -> list[int]:
    """The middle count first, since its best settings are the likeliest to suit the others."""
    middle = counts[len(counts) // 2]
    return [middle, *(count for count in counts if count != middle)]


@dataclass(frozen=True)
class Plan:
    """Checkpoints store these fields. One that a checkpoint lacks takes its default here.

    Args:
        reference_steps: How many steps the teacher takes for its own samples.
        samples: The size of every set, the teacher's too, so that all of them hold the same classes.
        validations: How often the student is validated, evenly over the run and last at its end.
        solvers, search: How many settings of the stock solvers are tried, on how many samples at first.
        measure: The name of the features, or of one of the distances of `format2`.
        mirrored: Whether the student's and the solvers' starting noise comes in opposite pairs.
        asks: Whether the sets are drawn and described for the questions of a verdict. Before format 4, they were not.
        describing, keeping: The passes that one sample's features are worth, and that its questions take.
    """

    reference_steps: int
    samples: int
    validations: int
    solvers: int
    search: int
    measure: str = "views"
    mirrored: bool = True
    asks: bool = False
    describing: float = 0
    keeping: float = 0

    def rival_passes(self, counts: range, describing: float = 0) -> float:
        """For the teacher, for the best solver and its search at each count, and for DDIM at the last."""
        fields = [self.solvers, *[min(SHORTLIST, self.solvers)] * (len(counts) - 1)]
        pairs = zip(fields, search_order(counts), strict=True)
        searches = sum(search_cost(field, self.search) * (steps + describing) for field, steps in pairs)
        return searches + self.samples * sum(
            steps + describing for steps in (self.reference_steps, *counts, counts[-1])
        )

    def preparing_passes(self, counts: range) -> float:
        """The rivals are drawn, described and asked, and any held-out data described."""
        asking = (len(counts) + 2) * min(self.samples, ASKED) * self.keeping
        return self.rival_passes(counts, self.describing) + asking + self.set_passes(0)

    def set_passes(self, steps: int, asked: bool = False) -> float:
        return self.samples * (steps + self.describing) + asked * min(self.samples, ASKED) * self.keeping

    def verdict_passes(self, counts: range) -> float:
        """The student is drawn at each count, and then races the teacher on a few samples."""
        race = 3 * self.racing * (self.reference_steps + sum(counts))
        return race + sum(self.set_passes(steps, asked=True) for steps in counts)

    @property
    def racing(self) -> int:
        return min(max(self.samples // 32, 1), 16)

    def passes(self, counts: range) -> float:
        """The student is validated at the last count, also before training."""
        validations = (1 + self.validations) * self.set_passes(counts[-1])
        return self.preparing_passes(counts) + validations + self.verdict_passes(counts)


def make_plan(run_passes: float, counts: range, solvers: int, samples: int | None, base: Plan) -> Plan | None:
    """The largest plan like `base` for a run of `run_passes` in all, or the plan with `samples`. None if none fits."""

    def plan(samples: int, validations: int | None = None) -> Plan:
        steps = max(12 if samples < 256 else 20 if samples < 512 else 50, 2 * counts[-1])
        return dataclasses.replace(
            base,
            reference_steps=steps,
            samples=samples,
            validations=validations or (2 if samples < 32 else 4),
            solvers=min(solvers, samples, max(10, samples // 8)),
            search=max(4, samples // 16),
        )

    if samples is not None:
        return plan(samples) if samples else None
    plans = [*map(plan, range(FEWEST, MOST + 1, 4)), *(plan(MOST, validations) for validations in range(5, 51))]
    return next((each for each in reversed(plans) if each.passes(counts) <= PLANNED * run_passes), None)
