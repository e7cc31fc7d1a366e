"""The settings of a run, and what each of its updates does. `calibration/recipes.py` chooses them for a teacher."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Self

from hsivi_diffusers.bridge import Shift


class Phase(Enum):
    """What an update trains. The values are keys in checkpoints."""

    PLANS = "plans"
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


def layer_shares(lengths: Sequence[int]) -> list[float]:
    """Of a batch, for the plans of these lengths. Fewer steps have more to learn, and cost less."""
    return [1 / length / sum(1 / other for other in lengths) for length in lengths]


class Forks(NamedTuple):
    """Every choice between two ways that a run makes by itself. `choose_forks` makes them all.

    Args:
        trains_weights: Whether the weights are trained after the plans.
        teacher_sampler: "ode" or "sde", for a run that is given none.
        has_prior: Whether chains start from a fitted prior. The plans then learn offsets too.
        learns_levels: Whether the plans learn their levels and time inputs.
        is_large: Whether the network has weights to spare, so that some convolutions stay frozen.
        moments_set_brightness: Whether they alone set a picture's mean colour, and the teacher's score has no say.
    """

    trains_weights: bool = True
    teacher_sampler: str = "ode"
    has_prior: bool = False
    learns_levels: bool = False
    is_large: bool = False
    moments_set_brightness: bool = False


class Matching(NamedTuple):
    """How a layer's marginal is matched to its rung.

    Args:
        objective: "sm" for score matching, or "lb" for the lower bound.
        renoise: Match at a random level above each layer's own, with per-sample weights. Otherwise match at the
            layer's own level, weighted by σ².
        moments: Whether moments are matched to a reference too.
        gap_floor: The mean square gap between critic and teacher below which a sample's weight stops growing.
    """

    objective: str
    renoise: bool = True
    moments: bool = True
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
        ratio: The share of the run that fits the plans, or in the paper's recipe raises the learning rates.
        critic_updates: How many the critic then takes alone.
    """

    ratio: float
    critic_updates: int = 0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The default schedule: the plans alone, then the critic alone, then one update of both from each pass.

    Args:
        shift: Of the noise levels.
        variance: The shape of the layers' learned variance. See `first_plan`.
        plans: How they are fitted on frozen weights.
        plan_boost: How much faster than the weights they learn after that.
    """

    batch_size: int
    accumulation: int = 1
    forks: Forks
    variance: str
    matching: Matching
    student: Optimization
    critic: Optimization
    warmup: Warmup
    shift: Shift = Shift()
    plans: Optimization = Optimization(0.02, betas=(0.8, 0.99))
    plan_boost: float = 1

    def record(self) -> dict[str, Any]:
        return {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in vars(self).items()}

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        kinds: dict[str, Any] = {each.name: each.type for each in dataclasses.fields(cls)}
        return cls(**{name: kinds[name](**part) if isinstance(part, dict) else part for name, part in record.items()})

    def fits_plan(self, steps: int, layer: int) -> bool:
        """One step on frozen weights can only pass noise off as variety, which the weights would have to unlearn."""
        return steps > 1 or layer == 0 or not self.forks.trains_weights

    def phase(self, done: Mapping[Phase, int], progress: float) -> Phase:
        """What the next update does, given how many of each kind are done and the share of the budget spent."""
        has_begun = done[Phase.CRITIC] or done[Phase.BOTH]
        if not self.forks.trains_weights or (progress < self.warmup.ratio and not has_begun):
            return Phase.PLANS
        return Phase.BOTH if done[Phase.BOTH] or done[Phase.CRITIC] >= self.warmup.critic_updates else Phase.CRITIC

    def learning_rate_factor(self, phase: Phase, done: Mapping[Phase, int], progress: float) -> float:
        if phase is Phase.PLANS:
            return min((done[phase] + 1) / 5, max(1 - progress / self.warmup.ratio, 0))
        if phase is Phase.CRITIC:
            return (done[phase] + 1) / self.warmup.critic_updates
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

    def learning_rate_factor(self, phase: Phase, done: Mapping[Phase, int], progress: float) -> float:
        rounds = progress * self.ROUNDS
        return min((rounds + 1) / max(self.warmup.ratio * self.ROUNDS, 1), 1) * 0.9 ** (rounds // 3000)

    def ema_decay(self, updates: int) -> float:
        return min(0.999, (1 + updates) / (10 + updates))
