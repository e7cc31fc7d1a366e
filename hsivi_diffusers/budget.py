"""A run's budget, in updates or in time, and each stage's share of it. No other part of a run reads the time.

Work is counted in passes: one sample going once through the teacher's network. A backward pass counts as two.
"""

import math
import time
from dataclasses import dataclass

DEFAULT_MINUTES = 10
# Of a run. Training gets the rest, and whatever a stage does not use.
SHARES = {
    "inspection": 0.04,  # Checking the data set against the teacher.
    "originals": 0.02,  # Reading the rows in which copies are looked for.
    "shift": 0.04,
    "sensitivity": 0.02,
    "store": 0.15,  # Drawing from the teacher's sampler.
    "reference": 0.12,  # The terms' summaries of real samples.
    "validation": 0.2,  # All validations, and the verdict.
}
NETWORKS_SHARE = 0.65  # Of a run's time, that the updates' passes take. The optimizers' steps take some too.
# With fewer updates than the first, the weights learn little, and the time is better spent on the plans.
FEWEST_USEFUL, ADVISED = 150, 1000
WANTED = 400  # A smaller batch is worth its noise until the budget allows this many updates.


def now() -> float:
    return time.monotonic()


@dataclass(frozen=True)
class Allowance:
    """What one stage may spend. It plans its work by the passes, and stops early if its deadline comes first."""

    passes: float = math.inf
    deadline: float | None = None

    def count(self, each: float, fewest: int, most: float) -> int:
        """How many samples it allows, at `each` passes for one. It is a multiple of 4, unless it is the fewest."""
        return max(int(min(self.passes / each, most)) // 4 * 4, fewest)

    def is_over(self) -> bool:
        """By this process's own time. Work that processes share asks through `Cluster.is_over`."""
        return self.deadline is not None and now() > self.deadline

    def repeats_left(self, started: float) -> float:
        """How often the work that has been done since that time would fit in the time that is left."""
        return math.inf if self.deadline is None else (self.deadline - now()) / max(now() - started, 1e-9)


@dataclass(frozen=True)
class Budget:
    """With both limits, whichever is further along counts. A budget in updates alone reads no clock.

    Args:
        update_passes: One process's, in an update.
        pass_seconds: The time of a pass.
        opening, closing: The seconds spent before the first update, and kept for after the last.
    """

    updates: int | None
    seconds: float | None
    update_passes: float = 1
    pass_seconds: float = 1
    opening: float = 0
    closing: float = 0

    def allowance(self, stage: str, processes: int = 1, part: float = 1) -> Allowance:
        """For a stage, or a part of it, that starts now and that this many processes work on."""
        share, passes = part * SHARES[stage], (self.updates or math.inf) * self.update_passes
        if self.seconds is None:
            return Allowance(share * passes * processes)
        passes = min(passes, max(self.seconds - self.opening, 0) / self.pass_seconds)
        return Allowance(share * passes * processes, now() + share * self.seconds)

    def progress(self, updates: int, seconds: float) -> float:
        """The share of the training that is done. At 1 it ends."""
        shares = [updates / self.updates] if self.updates else []
        if self.seconds:
            span = self.seconds - self.opening - self.closing
            shares.append((seconds - self.opening) / span if span > 0 else 1)
        return min(max(shares), 1)

    def share_of(self, updates: int, passes: float) -> float:
        """How far the run has progressed after this many updates, of so many passes each."""
        return self.progress(updates, self.opening + updates * passes * self.pass_seconds / NETWORKS_SHARE)

    @property
    def _update_seconds(self) -> float:
        return self.update_passes * self.pass_seconds / NETWORKS_SHARE

    @property
    def _updates_in_time(self) -> float:
        return math.inf if self.seconds is None else (self.seconds - self.opening) / self._update_seconds

    @property
    def expected_updates(self) -> int:
        return max(int(min(self._updates_in_time, self.updates or math.inf)), 0)

    def fitting_batch(self, largest: int, smallest: int) -> int:
        """If `update_passes` are for the `largest` batch, that batch halved until the time allows enough updates."""
        batch, wanted = largest, min(WANTED, self.updates or WANTED)
        while batch // 2 >= smallest and self._updates_in_time * largest / batch < wanted:
            batch //= 2
        return batch

    def minutes_for(self, updates: int) -> int:
        return math.ceil((self.opening + updates * self._update_seconds) / 60)

    def forecast(self) -> str:
        """What it allows, before any update has been timed."""
        updates = self.expected_updates
        minutes = (self.opening + updates * self._update_seconds) / 60
        text = f"The budget allows about {updates:,} updates, in about {minutes:.1f} minutes."
        if updates >= FEWEST_USEFUL:
            return text
        minutes = self.minutes_for(ADVISED)
        remedy = f"--max_train_steps {ADVISED}" if updates == self.updates else f"--max_minutes {minutes}"
        return (
            f"{text} That may be too few to help. {ADVISED:,} updates would do, and take about {minutes:,} minutes "
            f"here: set {remedy}, or use a faster device."
        )

    def outlook(self, updates: int, seconds: float, update_seconds: float) -> str:
        """Where the run will end, if its updates go on taking as long as they do now."""
        each = update_seconds / 0.95  # Validations and checkpoints take the rest.
        by_time = math.inf if self.seconds is None else max(self.seconds - self.closing - seconds, 0) / each
        left = int(min(by_time, (self.updates or math.inf) - updates))
        minutes = (seconds + left * each + self.closing) / 60
        return f"At its present speed, the run ends after about {updates + left:,} updates and {minutes:.1f} minutes."
