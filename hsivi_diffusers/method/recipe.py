"""The settings of a run, and what each of its updates does. `calibration/recipes.py` chooses them for a teacher."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Self

from hsivi_diffusers.bridge import PAPER_TOP, Shift


class Phase(Enum):
    """What an update trains. The values are keys in checkpoints."""

    WARM_START = "regression"
    CRITIC = "critic"
    STUDENT = "sampler"
    BOTH = "game"

    @property
    def trains_student(self) -> bool:
        return self is not Phase.CRITIC

    @property
    def trains_terms(self) -> bool:
        """The critic, and any other term with an optimizer."""
        return self in (Phase.CRITIC, Phase.BOTH)


class Layout(NamedTuple):
    """Of the layers. See `place_levels` for the first two, and `Student` for the others."""

    top: int = PAPER_TOP
    power: float = 2
    eta: float = 0.2
    variance: str = "shared"


class Matching(NamedTuple):
    """How a layer's marginal is matched to its rung.

    Args:
        objective: "sm" for score matching, or "lb" for the lower bound.
        renoise: Match at a random level above each layer's own, with per-sample weights, on staggered chains.
            Otherwise match at the layer's own level, weighted by σ², on fresh rollouts.
        moments: Whether moments are matched to a reference too.
        persistence: The chance that a chain goes on where it could stop.
        gap_floor: The mean square gap between critic and teacher below which a sample's weight stops growing.
    """

    objective: str
    renoise: bool = True
    moments: bool = True
    persistence: float = 1
    gap_floor: float = 1e-4


class Optimization(NamedTuple):
    """Of one network.

    Args:
        learning_rate: Adam's, at its peak.
        orthogonal: The multiple of that at which weight matrices take orthogonalised steps. At 0 they take Adam's.
        kernels_only: Whether only the kernels of 2-D convolutions do. That saves an eighth of an update's time.
        frozen: The parts of the network whose spatial convolutions are not trained.
    """

    learning_rate: float
    orthogonal: float = 0
    betas: Sequence[float] = (0.0, 0.99)
    amsgrad: bool = False
    kernels_only: bool = False
    frozen: Sequence[str] = ()


class Warmup(NamedTuple):
    """
    Args:
        ratio: The share of the run that warms up.
        boost: The multiple of the student's learning rate in the warm start.
        skips_warm_start: For a student that is trained already, which the regression would undo.
    """

    ratio: float
    boost: float = 1
    skips_warm_start: bool = False


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The default schedule: the warm start, then the critic alone, then one update of both from each pass.

    Args:
        shift: Of the noise levels.
        variance_boost: How much faster than its network the student's `log_gamma` learns.
    """

    batch_size: int
    accumulation: int = 1
    layout: Layout
    matching: Matching
    student: Optimization
    critic: Optimization
    warmup: Warmup
    shift: Shift = Shift()
    variance_boost: float = 1

    def record(self) -> dict[str, Any]:
        return {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in vars(self).items()}

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        kinds: dict[str, Any] = {each.name: each.type for each in dataclasses.fields(cls)}
        return cls(**{name: kinds[name](**part) if isinstance(part, dict) else part for name, part in record.items()})

    @property
    def _critic_starts(self) -> float:
        return 0 if self.warmup.skips_warm_start else self.warmup.ratio

    @property
    def joint_training_starts(self) -> float:
        ratio = self.warmup.ratio
        return self._critic_starts + ratio * min(0.25, (1 - ratio) / 2)

    def phase(self, done: Mapping[Phase, int], progress: float) -> Phase:
        """What the next update does, given how many of each kind are done and the share of the budget spent."""
        if done[Phase.BOTH] or progress >= self.joint_training_starts:
            return Phase.BOTH
        return Phase.CRITIC if done[Phase.CRITIC] or progress >= self._critic_starts else Phase.WARM_START

    def learning_rate_factor(self, phase: Phase, progress: float) -> float:
        if phase is Phase.WARM_START:
            share = progress / self.warmup.ratio
            return self.warmup.boost * min(0.1 + 10 * share, 1 - share)
        if phase is Phase.CRITIC:
            return min(0.1 + 12 * max(progress - self._critic_starts, 0) / self.warmup.ratio, 1)
        return 1 - 0.95 * progress

    def ema_decay(self, updates: int) -> float:
        # The n-th update's weights count in proportion to n², so the EMA spans oscillations in a run of any length.
        return updates / (updates + 3)


class PaperRecipe(Recipe):
    """The authors' schedule: 10,000 rounds, of which 2,500 warm up, with learning rates times 0.9 after every 3,000."""

    ROUNDS = 10_000
    ROUND_LENGTH = 21

    def phase(self, done: Mapping[Phase, int], progress: float) -> Phase:
        return Phase.STUDENT if (sum(done.values()) + 1) % self.ROUND_LENGTH == 0 else Phase.CRITIC

    def learning_rate_factor(self, phase: Phase, progress: float) -> float:
        rounds = progress * self.ROUNDS
        return min((rounds + 1) / max(self.warmup.ratio * self.ROUNDS, 1), 1) * 0.9 ** (rounds // 3000)

    def ema_decay(self, updates: int) -> float:
        return min(0.999, (1 + updates) / (10 + updates))
