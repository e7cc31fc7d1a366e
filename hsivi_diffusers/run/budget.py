"""A run's budget, in updates or in time: how much of it is spent, and what it allows."""

import math
from dataclasses import dataclass

from hsivi_diffusers.distillation.recipes import Paper
from hsivi_diffusers.options.distill import DistillConfig

__all__ = ["Budget", "Forecast"]

DEFAULT_MINUTES = 10
# With fewer updates than this, a student of five steps is seldom clearly ahead of a stock solver.
FEWEST_USEFUL = 200
ADVISED = 1000
TRAINING_SHARE = 0.65  # The rest goes on the reference, on validation, and on the optimizers' steps.
UPDATING_SHARE = 0.95  # Of the loop's time. The rest goes on validation and checkpoints.
WANTED = 400  # A smaller batch is worth its noise until the budget allows this many updates.


@dataclass(frozen=True)
class Budget:
    """With both limits, whichever is further along counts.

    Args:
        opening, closing: The seconds spent before the first update, and kept for after the last.
    """

    updates: int | None
    seconds: float | None
    opening: float = 0.0
    closing: float = 0.0

    @classmethod
    def of(cls, config: DistillConfig) -> "Budget":
        if config.max_train_steps is None and config.max_minutes is None:
            is_paper = config.recipe == "paper"
            return cls(Paper.ROUNDS * Paper.ROUND_LENGTH, None) if is_paper else cls(None, 60 * DEFAULT_MINUTES)
        return cls(config.max_train_steps, config.max_minutes and 60 * config.max_minutes)

    def share(self, share: float) -> float | None:
        """In seconds. None for a budget in updates alone, which reads no clock."""
        return None if self.seconds is None else share * self.seconds

    def outlook(self, updates: int, seconds: float, each: float) -> str:
        """Where the run will end, from here on, if its updates go on taking `each` seconds."""
        each /= UPDATING_SHARE
        by_time = math.inf if self.seconds is None else max(self.seconds - self.closing - seconds, 0) / each
        left = int(min(by_time, (self.updates or math.inf) - updates))
        minutes = (seconds + left * each + self.closing) / 60
        return f"At its present speed, the run ends after about {updates + left:,} updates and {minutes:.1f} minutes."

    def progress(self, updates: int, seconds: float) -> float:
        """The share of the training that is done. At 1 it ends."""
        shares = [updates / self.updates] if self.updates else []
        if self.seconds:
            span = self.seconds - self.opening - self.closing
            shares.append((seconds - self.opening) / span if span > 0 else 1)
        return min(max(shares), 1)


@dataclass(frozen=True)
class Forecast:
    """What a budget allows, from the time of one process's forward pass on one sample.

    Args:
        update_passes: One process's forward passes in an update, with a backward pass counted as two.
        spent: The seconds that have gone already.
    """

    budget: Budget
    update_passes: float
    pass_seconds: float
    spent: float

    @property
    def passes(self) -> float:
        """One process's, in all. A budget in updates alone reads no clock, so that it gives the same run twice."""
        updates, seconds = self.budget.updates, self.budget.seconds
        by_updates = math.inf if updates is None else updates * self.update_passes
        return by_updates if seconds is None else min(by_updates, max(seconds - self.spent, 0) / self.pass_seconds)

    @property
    def _seconds_each(self) -> float:
        return self.update_passes * self.pass_seconds / TRAINING_SHARE

    @property
    def _updates_in_time(self) -> float:
        return math.inf if self.budget.seconds is None else (self.budget.seconds - self.spent) / self._seconds_each

    @property
    def updates(self) -> int:
        return max(int(min(self._updates_in_time, self.budget.updates or math.inf)), 0)

    def fitting_batch(self, largest: int, smallest: int) -> int:
        """If this is the forecast for the `largest` batch, that halved until the time allows enough updates."""
        batch, wanted = largest, min(WANTED, self.budget.updates or WANTED)
        while batch // 2 >= smallest and self._updates_in_time * largest / batch < wanted:
            batch //= 2
        return batch

    def __str__(self) -> str:
        updates, minutes_each = self.updates, self._seconds_each / 60
        taken = self.spent / 60 + updates * minutes_each
        text = f"The budget allows about {updates:,} updates, in about {taken:.1f} minutes."
        if updates >= FEWEST_USEFUL:
            return text
        minutes = math.ceil(self.spent / 60 + ADVISED * minutes_each)
        remedy = (
            f"--max_minutes {minutes}"
            if updates < (self.budget.updates or math.inf)
            else f"--max_train_steps {ADVISED}"
        )
        return (
            f"{text} That may be too few to help. {ADVISED:,} updates would do, and take about {minutes:,} minutes "
            f"here: set {remedy}, or use a faster device."
        )
