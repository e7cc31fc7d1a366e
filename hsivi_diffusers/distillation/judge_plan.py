"""How much judging a run can afford, counted in forward passes of the teacher on one sample."""

from dataclasses import dataclass

from hsivi_diffusers.evaluation.solvers import search_cost

__all__ = ["LIMIT", "Plan", "make_plan"]

LIMIT = 0.2
PLANNED = 0.16  # Below the limit, since a pass does not always take the same time.
FEWEST, MOST = 8, 1024
FEATURE_PASSES = 0.5  # Features come from the first half of the UNet.
OTHER_SETS = 4  # Besides the looks: the untrained sampler, and the verdict's student, DDIM and best solver.


@dataclass(frozen=True)
class Plan:
    """
    Args:
        reference, reference_steps: How many samples the teacher draws, in how many steps.
        samples: The size of each set that is judged.
        looks: How often the student is judged, evenly over the run and last at its end.
        solvers, search: How many settings of the stock solvers are tried, on how many samples at first.
    """

    reference: int
    reference_steps: int
    samples: int
    looks: int
    solvers: int
    search: int

    def set_passes(self, num_steps: int) -> float:
        return self.samples * (num_steps + FEATURE_PASSES)

    def passes(self, num_steps: int) -> float:
        return (
            self.reference * (self.reference_steps + FEATURE_PASSES)
            + search_cost(self.solvers, self.search) * (num_steps + FEATURE_PASSES)
            + (self.looks + OTHER_SETS) * self.set_passes(num_steps)
        )


def _plan(samples: int, num_steps: int, solvers: int, looks: int | None = None) -> Plan:
    steps = max(20 if samples < 512 else 50, 2 * num_steps)
    looks = looks or (2 if samples < 64 else 5)
    return Plan(samples * 3 // 2, steps, samples, looks, min(solvers, samples), max(4, samples // 16))


def make_plan(run_passes: float, num_steps: int, solvers: int, samples: int | None = None) -> Plan | None:
    """The largest plan for a run that costs `run_passes` in all, or the plan with `samples`. None if none fits."""
    if samples is not None:
        return _plan(samples, num_steps, solvers) if samples else None
    plans = [_plan(count, num_steps, solvers) for count in range(FEWEST, MOST + 1, 4)]
    plans += [_plan(MOST, num_steps, solvers, looks) for looks in range(6, 51)]
    return next((plan for plan in reversed(plans) if plan.passes(num_steps) <= PLANNED * run_passes), None)
