"""What distinguishes the two recipes: their settings for a teacher, and what each update of a run does."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from hsivi_diffusers.core.bridge import PAPER_TOP, Shift
from hsivi_diffusers.distillation.format2 import Retired
from hsivi_diffusers.options.distill import DistillConfig

__all__ = [
    "CHOSEN",
    "Fast",
    "Measurements",
    "Paper",
    "Phase",
    "Recipe",
    "Sensitivity",
    "frozen_parts",
    "make_recipe",
    "stored_recipe",
]

# The options that a recipe chooses unless they are given, and its own names for them.
CHOSEN = {
    "objective": "objective",
    "variance": "variance",
    "train_batch_size": "batch_size",
    "learning_rate": "rate",
    "critic_learning_rate": "critic_rate",
    "warmup_ratio": "warmup_ratio",
}
# The `top` and `power` of the levels, by the fewest steps that a sampler takes. A first layer that falls a long way
# magnifies the network's errors, so few layers start lower than the paper's.
LEVELS = {1: (420, 1.8), 2: (550, 1.46), 3: (600, 1.7), 4: (600, 1.7), 5: (600, 1.7)}
VIEW_WEIGHTS = {"coarse": 0.3, "teacher": 0.75, "grain": 1.0, "pretrained": 1.0, "textures": 1.5}
# A large network has weights to spare, and their steps take long. But a student needs its decoder to draw in one step.
LARGE_NETWORK = 10_000_000
LARGE_TOP = 300  # For one step from a prior. It has few updates in which to learn a longer fall.
FROZEN, CRITIC_FROZEN = ["down_blocks", "mid_block"], ["down_blocks", "mid_block", "up_blocks"]
SAMPLES_PER_AXIS = 8  # Of the reference, for each direction in which its moments are believed.
CRITICAL_BATCH = 128  # Learning rates are measured up to batch 64, and are not carried far beyond that.
# Of the demo's learning rates. A small network bears larger steps one at a time, but their jitter passes for variety.
HIGHEST_MULTIPLE = 5


class Sensitivity(NamedTuple):
    """‖Δε‖ for one sample, per unit of learning rate, for each kind of step.

    Args:
        kernels: An orthogonalised step of the weight matrices and kernels.
        others: Adam's step of all other weights.
        all_adam: Adam's step of every weight, as in the warm start.
    """

    kernels: float
    others: float
    all_adam: float


class Measurements(NamedTuple):
    """What is known of a teacher and the hardware. The defaults are the demo's, on which the recipe was tuned.

    Args:
        batch_size: What suits the device.
        updates: About how many the budget allows.
        values: In one sample.
        rounding: The mean square error that the run's precision puts into a noise estimate.
        weights: In the network.
        references, effort: How many clean samples the run can afford for its reference, and at what `Source` effort.
        grain, pretrained: Whether the samples are colour pictures, and whether a pretrained network may describe them.
        convolutional: Whether most of the network's weights are in 2-D convolutions.
    """

    batch_size: int = 16
    processes: int = 1
    updates: int = 600
    values: int = 28 * 28
    rounding: float = 0.0
    weights: int = 0
    shift: Shift = Shift()
    sensitivity: Sensitivity = Sensitivity(kernels=1140, others=940, all_adam=2550)
    references: int = 0
    effort: float = 1
    grain: bool = False
    pretrained: bool = False
    convolutional: bool = True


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
        persistence: The chance that a chain goes on where it could stop.
        rate, critic_rate: The peak learning rates.
        critic_warmup: How long the critic trains alone, as a multiple of `warmup_ratio`.
        reach, skew: Re-noising goes a share u^skew of the way to the standard timestep `reach`, with u uniform. It
            leans high, since low levels exert almost no force on brightness and other low frequencies.
        gap_floor: The mean square gap between critic and teacher below which a sample's weight stops growing.
        orthogonal, critic_orthogonal: The multiples of the two learning rates at which matrices take
            orthogonalised steps. At 0 they take Adam's.
        kernels_only: Whether those are only the kernels of 2-D convolutions. That saves an eighth of an update's time.
        frozen, critic_frozen: The parts of each UNet whose spatial convolutions are not trained.
        regression_boost: The multiple of the student's learning rate in the warm start.
        variance_boost: How much faster than the network `log_gamma` learns.
        top, power, shift: Where the levels are; see `place_levels`.
        view_weights: The size of each view's gradient in the moment term, as a multiple of the critic's.
        view_rank: In how many directions the moments of each view are matched.
    """

    objective: str
    renoise: bool
    batch_size: int
    rate: float
    critic_rate: float
    warmup_ratio: float
    betas: tuple[float, float]
    persistence: float = 1.0
    critic_warmup: float = 0.25
    fine_tuning: bool = False
    amsgrad: bool = False
    reach: int = 850
    skew: float = 0.75
    gap_floor: float = 1e-4
    orthogonal: float = 0
    critic_orthogonal: float = 0
    kernels_only: bool = True
    frozen: Sequence[str] = ()
    critic_frozen: Sequence[str] = ()
    regression_boost: float = 12
    variance_boost: float = 1.0
    eta: float = 0.2
    top: int = PAPER_TOP
    power: float = 2
    shift: Shift = Shift()
    variance: str = "shared"
    view_weights: Mapping[str, float] = field(default_factory=dict)
    view_rank: int = 0
    retired: Retired = Retired()

    @property
    def note(self) -> str | None:
        """Anything that its user should know at the start."""
        return None

    def record(self) -> dict[str, Any]:
        return vars(self) | {"retired": self.retired._asdict()}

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

    @property
    def _warmup_ends(self) -> float:
        return self._regression_ends + self.warmup_ratio * self.critic_warmup

    @property
    def note(self) -> str | None:
        left = f"--warmup_ratio {self.warmup_ratio:g} leaves {1 - self._warmup_ends:.0%} of the run for joint training."
        return left if self._warmup_ends > 0.5 else None

    def phase(self, done: dict[Phase, int], progress: float) -> Phase:
        if done[Phase.BOTH] or progress >= self._warmup_ends:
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
        return 8 if self.objective == "lb" else 10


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


def frozen_parts(weights: int) -> list[str]:
    """Of the student, for a network with this many weights."""
    return FROZEN if weights >= LARGE_NETWORK else []


def _levels(measured: Measurements, fewest: int, has_prior: bool) -> tuple[int, float]:
    """The `top` and `power`. A low top is far from pure noise, and only a prior or joint training makes up for that."""
    top, power = LEVELS.get(fewest, (PAPER_TOP, 2))
    if has_prior and fewest == 1 and measured.weights >= LARGE_NETWORK:
        top = LARGE_TOP
    return top, power


def _for_a_large_network(recipe: Fast, measured: Measurements, shortness: float) -> Fast:
    """Its updates are few and costly. `shortness` is how many times fewer they are than the demo's."""
    haste = max(shortness, 1) ** 0.5  # The student has as far to go in a short run.
    return dataclasses.replace(
        recipe,
        persistence=0.5,  # The first layers need the updates most. The later ones lose some variety.
        rate=recipe.rate * haste,
        regression_boost=recipe.regression_boost / haste,
        kernels_only=measured.convolutional,
        frozen=FROZEN,
        critic_frozen=CRITIC_FROZEN,
    )


def _fast(measured: Measurements, options: DistillConfig) -> Fast:
    """Each kind of step gets the learning rate at which it moves the output as far as for the demo's teacher."""
    tuned, batch_size = Measurements(), options.train_batch_size or measured.batch_size
    pairs = zip(tuned.sensitivity, measured.sensitivity, strict=True)
    kernels, others, all_adam = (demos / own if 0 < own < math.inf else 1 for demos, own in pairs)
    global_batch = batch_size * options.gradient_accumulation_steps * measured.processes
    scale = min(others * (min(global_batch, CRITICAL_BATCH) / tuned.batch_size) ** 0.5, HIGHEST_MULTIPLE)
    matrices = min(kernels / others, HIGHEST_MULTIPLE / scale)
    warmup_ratio = 0.07 if options.warmup_ratio is None else options.warmup_ratio
    has_prior, shortness = options.fits_prior, tuned.updates / max(measured.updates, 100)
    top, power = _levels(measured, options.step_counts[0], has_prior) if warmup_ratio < 1 else (PAPER_TOP, 2)
    # A small reference is matched in few directions and weakly, since the student would learn its sampling error.
    rank, trust = measured.references // SAMPLES_PER_AXIS, measured.references / (measured.references + 64)
    possible = {"grain": measured.grain, "pretrained": measured.pretrained, "textures": measured.pretrained}
    views = [name for name in VIEW_WEIGHTS if rank and possible.get(name, True)]
    recipe = Fast(
        objective="lb",
        renoise=True,
        batch_size=batch_size,
        # The further its noisy steps take a student, the more variety it forgets. A longer run takes shorter ones.
        rate=3e-5 * scale * shortness**0.5,
        critic_rate=3e-4 * scale,
        warmup_ratio=warmup_ratio,
        critic_warmup=min(0.25, (1 - warmup_ratio) / 2),
        betas=(0.0, 0.99),
        gap_floor=max(1e-4 * min(1, tuned.values / measured.values), 2 * measured.rounding),
        orthogonal=4 * matrices,
        critic_orthogonal=3 * matrices,
        kernels_only=False,
        regression_boost=25 * all_adam / others,
        variance_boost=100 / others,
        top=top,
        power=power,
        shift=measured.shift,
        variance="isotropic",
        view_weights={name: trust * VIEW_WEIGHTS[name] for name in views},
        view_rank=min(rank, 64),
    )
    return _for_a_large_network(recipe, measured, shortness) if measured.weights >= LARGE_NETWORK else recipe


def _paper(measured: Measurements, options: DistillConfig) -> Paper:
    scale = 1 if options.init_from is None else 0.1  # Appendix E.2.3.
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


def make_recipe(measured: Measurements, options: DistillConfig) -> Recipe:
    preset = _fast if options.recipe == "fast" else _paper
    given = {name: value for option, name in CHOSEN.items() if (value := getattr(options, option)) is not None}
    return dataclasses.replace(preset(measured, options), fine_tuning=options.init_from is not None, **given)


def stored_recipe(record: Mapping[str, Any]) -> Recipe:
    """The recipe of a checkpoint's run, which goes on as it began whatever the defaults have become."""
    stored, kind = record["recipe"], Fast if record["config"]["recipe"] == "fast" else Paper
    shift, retired = Shift(*stored.get("shift", ())), Retired(**stored["retired"])
    return kind(**stored | {"betas": tuple(stored["betas"]), "shift": shift, "retired": retired})
