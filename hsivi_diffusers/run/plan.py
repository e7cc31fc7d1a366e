"""How much validation a run can afford, counted in forward passes of the teacher on one sample."""

from dataclasses import dataclass

from hsivi_diffusers.metrics.solvers import search_cost

__all__ = ["LIMIT", "Plan", "make_plan"]

LIMIT = 0.2
PLANNED = 0.17  # Below the limit, since a pass does not always take the same time.
FEWEST, MOST = 8, 1024


@dataclass(frozen=True)
class Plan:
    """Checkpoints store these fields.

    Args:
        reference_steps: How many steps the teacher takes for its own samples.
        samples: The size of every set, the teacher's too, so that all of them hold the same classes.
        validations: How often the student is validated, evenly over the run and last at its end.
        solvers, search: How many settings of the stock solvers are tried, on how many samples at first.
        measure: "own", or one of the distances of `format2`.
        mirrored: Whether the student's and the solvers' starting noise comes in opposite pairs.
    """

    reference_steps: int
    samples: int
    validations: int
    solvers: int
    search: int
    measure: str = "own"
    mirrored: bool = True

    def rival_passes(self, counts: range) -> int:
        """For the teacher, for the best solver and its search at each count, and for DDIM at the last."""
        searches = search_cost(self.solvers, self.search) * sum(counts)
        return searches + self.samples * (self.reference_steps + sum(counts) + counts[-1])

    def passes(self, counts: range) -> int:
        """The student is validated at the last count, also before training, and is drawn at each for the verdict."""
        return self.rival_passes(counts) + self.samples * ((1 + self.validations) * counts[-1] + sum(counts))


def _plan(samples: int, num_steps: int, solvers: int, validations: int | None = None) -> Plan:
    steps = max(12 if samples < 256 else 20 if samples < 512 else 50, 2 * num_steps)
    validations = validations or (2 if samples < 256 else 4)
    return Plan(steps, samples, validations, min(solvers, samples), max(4, samples // 16))


def make_plan(run_passes: float, counts: range, solvers: int, samples: int | None = None) -> Plan | None:
    """The largest plan for a run that costs `run_passes` in all, or the plan with `samples`. None if none fits."""
    num_steps = counts[-1]
    if samples is not None:
        return _plan(samples, num_steps, solvers) if samples else None
    plans = [_plan(count, num_steps, solvers) for count in range(FEWEST, MOST + 1, 4)]
    plans += [_plan(MOST, num_steps, solvers, validations) for validations in range(5, 51)]
    return next((plan for plan in reversed(plans) if plan.passes(counts) <= PLANNED * run_passes), None)
