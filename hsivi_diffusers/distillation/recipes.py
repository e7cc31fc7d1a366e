"""What distinguishes the two recipes: their settings, and what each update of a run does."""

import dataclasses
from dataclasses import dataclass
from enum import Enum
from typing import Any

from hsivi_diffusers.core.bridge import PAPER_TOP
from hsivi_diffusers.distillation.config import DistillConfig

__all__ = ["CHOSEN", "Fast", "Paper", "Phase", "Recipe", "make_recipe", "stored_recipe"]

# The options that a recipe chooses unless they are given, and its own names for them.
CHOSEN = {
    "objective": "objective",
    "train_batch_size": "batch_size",
    "learning_rate": "rate",
    "critic_learning_rate": "critic_rate",
    "warmup_ratio": "warmup_ratio",
}


class Phase(Enum):
    REGRESSION = "regression"
    CRITIC = "critic"
    SAMPLER = "sampler"
    BOTH = "game"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """
    Args:
        renoise: Match the bridge at a random level above each layer's own, with per-sample weights, on staggered
            chains. Otherwise match it at the layer's own level, weighted by σ², on fresh rollouts.
        reach, skew: Re-noising goes a share u^skew of the way to timestep `reach` of the paper's schedule, with u
            uniform. It leans high, since low levels exert almost no force on brightness and other low frequencies.
        orthogonal, critic_orthogonal: The multiples of the two rates at which convolutions take orthogonalised steps.
            At 0 they take Adam's.
        variance_boost: How much faster than the network `log_gamma` learns.
        top, power: Where the levels are; see `place_levels`.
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
    orthogonal: float = 0
    critic_orthogonal: float = 0
    variance_boost: float = 1.0
    eta: float = 0.2
    top: int = PAPER_TOP
    power: float = 2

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
    """Regression, then the critic alone, then one update of both players from each pass."""

    REGRESSION_BOOST = 12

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
            return self.REGRESSION_BOOST * min(0.1 + 10 * share, 1 - share)
        if phase is Phase.CRITIC:
            return min(0.1 + 12 * max(progress - self._regression_ends, 0) / self.warmup_ratio, 1)
        return 1 - 0.95 * progress

    def ema_decay(self, updates: int) -> float:
        # Update n counts as n², so the average spans the game's oscillations in a run of any length.
        return updates / (updates + 3)

    def passes(self, num_steps: int) -> float:
        return 7 if self.objective == "lb" else 9


class Paper(Recipe):
    """The authors' schedule: 10,000 rounds, of which 2,500 warm up, with rates times 0.9 after every 3,000."""

    ROUNDS = 10_000
    ROUND_LENGTH = 21

    def phase(self, done: dict[Phase, int], progress: float) -> Phase:
        return Phase.SAMPLER if (sum(done.values()) + 1) % self.ROUND_LENGTH == 0 else Phase.CRITIC

    def rate_factor(self, phase: Phase, progress: float) -> float:
        rounds = progress * self.ROUNDS
        return min((rounds + 1) / max(self.warmup_ratio * self.ROUNDS, 1), 1) * 0.9 ** (rounds // 3000)

    def ema_decay(self, updates: int) -> float:
        return min(0.999, (1 + updates) / (10 + updates))

    def passes(self, num_steps: int) -> float:
        return (num_steps - 1) / 2 + 4


def _fast_levels(config: DistillConfig) -> tuple[int, float]:
    """A first layer that falls a long way magnifies the network's errors, so few layers start lower.

    Pure noise is a poor match for a low rung, and only the game makes up for that: regression alone must start high.
    """
    lowered = {1: (450, 2), 2: (550, 1.46), 3: (650, 1.7), 4: (600, 1.7), 5: (600, 1.7)}
    return lowered[config.num_steps] if config.num_steps in lowered and config.warmup_ratio != 1 else (PAPER_TOP, 2)


def make_recipe(config: DistillConfig, width: int = 32, pixels: int = 1) -> Recipe:
    """The recipe for a network whose widest block has `width` channels, on samples of H·W = `pixels`."""
    recipe: Recipe
    if config.recipe == "paper":
        scale = 0.1 if config.init_from else 1  # Appendix E.2.3.
        recipe = Paper(
            objective="sm",
            renoise=False,
            batch_size=128,
            rate=1.6e-5 * scale,
            critic_rate=8e-5 * scale,
            warmup_ratio=0.25,
            betas=(0.9, 0.99),
            amsgrad=True,
        )
    else:
        # Adam moves every weight by about its rate, so a layer's output moves in proportion to its width.
        scale = min(1, 32 / width)
        top, power = _fast_levels(config)
        recipe = Fast(
            objective="lb",
            renoise=True,
            batch_size=max(4, min(16, 16 * 64**2 // pixels)),
            # Few layers have far to go. More start close, and there the lower rate damps the game's slow swings.
            rate=(7e-5 if config.num_steps <= 3 else 3.5e-5) * scale,
            critic_rate=3e-4 * scale,
            warmup_ratio=0.07,
            betas=(0.0, 0.99),
            orthogonal=4,
            critic_orthogonal=3,
            variance_boost=100,
            top=top,
            power=power,
        )
    given = {field: value for option, field in CHOSEN.items() if (value := getattr(config, option)) is not None}
    return dataclasses.replace(recipe, fine_tuning=config.init_from is not None, **given)


def stored_recipe(record: dict[str, Any]) -> Recipe:
    """The recipe of a checkpoint's run, which goes on as it began whatever the defaults have become."""
    config, chosen = record["config"], record["chosen"]
    if "recipe" in record:
        settings = record["recipe"] | {"betas": tuple(record["recipe"]["betas"])}
    else:  # The first checkpoints hold only what a flag can set. These are the rest of their settings.
        top, power = {1: (450, 2), 2: (550, 1.46), 3: (650, 1.7)}.get(config["num_steps"], (PAPER_TOP, 2))
        fast = {"renoise": True, "betas": (0.0, 0.99), "variance_boost": 100, "top": top, "power": power}
        settings = fast if config["recipe"] == "fast" else {"renoise": False, "betas": (0.9, 0.99), "amsgrad": True}
        settings |= {field: chosen[option] for option, field in CHOSEN.items()}
        settings |= {"fine_tuning": config["init_from"] is not None}
    return (Fast if config["recipe"] == "fast" else Paper)(**settings)
