"""What distinguishes the two recipes: their settings, and what each update of a run does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from hsivi_diffusers.core.bridge import PAPER_TOP, Shift
from hsivi_diffusers.distillation.sensitivity import Sensitivity

__all__ = ["Fast", "Paper", "Phase", "Recipe", "fast_recipe", "paper_recipe"]

# The learning rates below were tuned on the demo's teacher, which has these measurements, at this batch.
TUNED_SENSITIVITY = Sensitivity(kernels=1070, others=1090, all_adam=2550)
TUNED_VALUES = 28 * 28
TUNED_BATCH = 16
CRITICAL_BATCH = 128  # Learning rates are measured up to batch 64, and are not carried far beyond that.


class Phase(Enum):
    """What an update trains. The values are keys in checkpoints."""

    REGRESSION = "regression"
    CRITIC = "critic"
    STUDENT = "sampler"
    BOTH = "game"

    @property
    def trains_student(self) -> bool:
        return self is not Phase.CRITIC

    @property
    def trains_critic(self) -> bool:
        return self in (Phase.CRITIC, Phase.BOTH)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Checkpoints store these fields. One that a checkpoint lacks takes its default here, so defaults never change.

    Args:
        renoise: Match the bridge at a random level above each layer's own, with per-sample weights, on staggered
            chains. Otherwise match it at the layer's own level, weighted by σ², on fresh rollouts.
        rate, critic_rate: The peak learning rates.
        reach, skew: Re-noising goes a share u^skew of the way to the standard timestep `reach`, with u uniform. It
            leans high, since low levels exert almost no force on brightness and other low frequencies.
        gap_floor: The mean square gap between critic and teacher below which a sample's weight stops growing.
        orthogonal, critic_orthogonal: The multiples of the two learning rates at which convolutions take
            orthogonalised steps. At 0 they take Adam's.
        regression_boost: The multiple of the student's learning rate in the warm start.
        variance_boost: How much faster than the network `log_gamma` learns.
        top, power, shift: Where the levels are; see `place_levels`.
        channel_covariance: The teacher's, for the first layer's `channel_gain`. Without it there is none.
        prior_rank: How many directions the fitted prior has. With none, chains start from pure noise.
        persistence: The chance that a chain goes on where it could stop.
        clip: The bound at which the layers' means are clamped before they are matched, as a finished image is.
    """

    objective: str
    renoise: bool
    batch_size: int
    rate: float
    critic_rate: float
    warmup_ratio: float
    betas: tuple[float, float]
    fine_tuning: bool = False
    amsgrad: bool = False
    reach: int = 850
    skew: float = 0.75
    gap_floor: float = 1e-4
    orthogonal: float = 0
    critic_orthogonal: float = 0
    regression_boost: float = 12
    variance_boost: float = 1.0
    eta: float = 0.2
    top: int = PAPER_TOP
    power: float = 2
    shift: Shift = Shift()
    channel_covariance: Sequence[Sequence[float]] = ()
    prior_rank: int = 0
    persistence: float = 1.0
    clip: float | None = None

    def phase(self, done: dict[Phase, int], progress: float) -> Phase:
        """What the next update does, given how many of each kind are done and the share of the budget spent."""
        raise NotImplementedError

    def rate_factor(self, phase: Phase, progress: float) -> float:
        raise NotImplementedError

    def ema_decay(self, updates: int) -> float:
        raise NotImplementedError

    def passes(self, num_steps: int) -> float:
        """Forward passes per sample of a typical update, with a backward pass counted as two."""
        raise NotImplementedError


class Fast(Recipe):
    """Regression, then the critic alone, then one update of both from each pass."""

    @property
    def _regression_ends(self) -> float:
        return 0 if self.fine_tuning else self.warmup_ratio  # Regression would undo what a trained start has learnt.

    def phase(self, done: dict[Phase, int], progress: float) -> Phase:
        if done[Phase.BOTH] or progress >= self._regression_ends + self.warmup_ratio / 4:
            return Phase.BOTH
        return Phase.CRITIC if done[Phase.CRITIC] or progress >= self._regression_ends else Phase.REGRESSION

    def rate_factor(self, phase: Phase, progress: float) -> float:
        if phase is Phase.REGRESSION:
            share = progress / self.warmup_ratio
            return self.regression_boost * min(0.1 + 10 * share, 1 - share)
        if phase is Phase.CRITIC:
            return min(0.1 + 12 * max(progress - self._regression_ends, 0) / self.warmup_ratio, 1)
        return 1 - 0.95 * progress

    def ema_decay(self, updates: int) -> float:
        # The n-th update's weights count in proportion to n², so the EMA spans oscillations in a run of any length.
        return updates / (updates + 3)

    def passes(self, num_steps: int) -> float:
        return 7 if self.objective == "lb" else 9


class Paper(Recipe):
    """The authors' schedule: 10,000 rounds, of which 2,500 warm up, with rates times 0.9 after every 3,000."""

    ROUNDS = 10_000
    ROUND_LENGTH = 21

    def phase(self, done: dict[Phase, int], progress: float) -> Phase:
        return Phase.STUDENT if (sum(done.values()) + 1) % self.ROUND_LENGTH == 0 else Phase.CRITIC

    def rate_factor(self, phase: Phase, progress: float) -> float:
        rounds = progress * self.ROUNDS
        return min((rounds + 1) / max(self.warmup_ratio * self.ROUNDS, 1), 1) * 0.9 ** (rounds // 3000)

    def ema_decay(self, updates: int) -> float:
        return min(0.999, (1 + updates) / (10 + updates))

    def passes(self, num_steps: int) -> float:
        return (num_steps - 1) / 2 + 4


def _fast_levels(num_steps: int, magnifies: bool) -> tuple[int, float]:
    """A first layer that falls a long way magnifies a noise predictor's errors, so few layers start lower.

    A network that predicts v, a flow or the sample has no such trouble, and starts nearer to pure noise.
    """
    lowered = {1: (450, 2), 2: (550, 1.46), 3: (650, 1.7), 4: (600, 1.7), 5: (600, 1.7)}
    raised = {2: (680, 1.6), 3: (750, 2), 4: (750, 2), 5: (750, 2)}
    return (lowered if magnifies else lowered | raised).get(num_steps, (PAPER_TOP, 2))


def fast_recipe(
    num_steps: int,
    batch_size: int,
    global_batch: int = TUNED_BATCH,
    values: int = TUNED_VALUES,
    shift: Shift = Shift(),
    sensitivity: Sensitivity = TUNED_SENSITIVITY,
    channel_covariance: Sequence[Sequence[float]] = (),
    magnifies: bool = True,
    regression_only: bool = False,
    min_steps: int | None = None,
    prior_rank: int = 0,
    clip: float | None = None,
) -> Fast:
    """The recipe for a teacher with these measurements, whose samples hold this many `values`.

    Each kind of step gets the learning rate at which it moves the output as far as it does for the demo's teacher.
    """
    pairs = zip(TUNED_SENSITIVITY, sensitivity, strict=True)
    kernels, others, all_adam = (tuned / own if 0 < own < math.inf else 1 for tuned, own in pairs)
    scale = others * (min(global_batch, CRITICAL_BATCH) / TUNED_BATCH) ** 0.5
    # Pure noise is a poor match for a low rung, and only the critic makes up for that: regression alone starts high.
    top, power = (PAPER_TOP, 2) if regression_only else _fast_levels(num_steps, magnifies)
    # A first layer that ends clean gains most from a low start, which a fitted prior allows.
    if (fewest := min_steps or num_steps) == 1 and prior_rank:
        top, power = {1: (380, 1), 2: (420, 1.1), 3: (420, 1.5)}.get(num_steps, (420, 1.8))
    return Fast(
        objective="lb",
        renoise=True,
        batch_size=batch_size,
        # Few layers have far to go. More start close, and there a lower learning rate damps slow oscillations.
        rate=(7e-5 if fewest <= 3 else 3.5e-5) * scale,
        critic_rate=3e-4 * scale,
        warmup_ratio=0.07,
        betas=(0.0, 0.99),
        gap_floor=1e-4 * min(1, TUNED_VALUES / values),
        orthogonal=4 * kernels / others,
        critic_orthogonal=3 * kernels / others,
        regression_boost=12 * all_adam / others,
        variance_boost=100 / others,
        top=top,
        power=power,
        shift=shift,
        channel_covariance=channel_covariance,
        prior_rank=prior_rank,
        persistence=0.6 if fewest < num_steps else 1,
        # A lone layer has little room for an exact black or white, and may overshoot it. More layers do better without.
        clip=clip if num_steps == 1 else None,
    )


def paper_recipe(fine_tuning: bool = False) -> Paper:
    scale = 0.1 if fine_tuning else 1  # Appendix E.2.3.
    return Paper(
        objective="sm",
        renoise=False,
        batch_size=128,
        rate=1.6e-5 * scale,
        critic_rate=8e-5 * scale,
        warmup_ratio=0.25,
        betas=(0.9, 0.99),
        amsgrad=True,
    )
