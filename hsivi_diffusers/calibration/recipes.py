"""The recipe for a teacher: the one that was tuned on the demo's, translated by a few measurements."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from hsivi_diffusers.bridge import PAPER_TOP, Shift
from hsivi_diffusers.budget import DEFAULT_MINUTES, FEWEST_USEFUL, Budget
from hsivi_diffusers.calibration.reference import Source
from hsivi_diffusers.calibration.sensitivity import (
    PROBE_BATCH,
    PROBE_LEVELS,
    PROBE_PASSES,
    Sensitivity,
    measure_sensitivity,
)
from hsivi_diffusers.calibration.shift import DETAIL_PASSES, MOST_SAMPLES, measure_shift, regroup
from hsivi_diffusers.hardware.cluster import Clock, Cluster
from hsivi_diffusers.hardware.devices import (
    SMALLEST_BATCH,
    BatchLimit,
    accelerator_batch_size,
    capacity,
    cpu_batch_size,
)
from hsivi_diffusers.hardware.precision import rounding_error
from hsivi_diffusers.method.recipe import Forks, Matching, Optimization, PaperRecipe, Recipe, Warmup, layer_shares
from hsivi_diffusers.method.solver_term import BLURRING_STEPS
from hsivi_diffusers.options.commands import DistillConfig
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.kinds import kind_of
from hsivi_diffusers.teachers.sampling import OWN_STEPS

PLAN_UPDATES, MOST_FOR_PLANS = 60, 0.4  # Before the weights are trained, and the largest share of a run that may take.
PLAN_LEARNING_RATE = 0.002  # Beside the weights.
CRITIC_UPDATES = 12  # Alone, at first. They take at most a twenty-fifth of a run.
TERM_PASSES = 5  # For each sample: the critic's, the teacher's and the encoders'.
FEWEST_UNPAIRED = 512  # Samples that a distribution needs to be matched. Twins make do with a few.
LARGE_NETWORK = 10_000_000  # Weights. Such a network has some to spare, and its updates are few and costly.
CRITICAL_BATCH = 128  # Learning rates are measured up to batch 64, and are not carried far beyond that.
# Of the demo's learning rates. A small network bears larger steps one at a time, but their jitter passes for variety.
HIGHEST_MULTIPLE = 5
PAPER_BATCH = 128


class Measurements(NamedTuple):
    """What is known of a teacher and the hardware. The defaults are the demo's.

    Args:
        updates: About how many the budget allows.
        values: In one sample.
        rounding: The mean square error that the run's precision puts into a noise estimate.
        plan_share: The share of the run that `PLAN_UPDATES` take.
        convolutional: Whether most of the network's weights are in 2-D convolutions.
        student_frozen, critic_frozen: See `Kind`.
    """

    batch_size: int = 16
    processes: int = 1
    updates: int = 600
    values: int = 28 * 28
    rounding: float = 0.0
    plan_share: float = 0.1
    convolutional: bool = True
    student_frozen: Sequence[str] = ()
    critic_frozen: Sequence[str] = ()
    shift: Shift = Shift()
    sensitivity: Sensitivity = Sensitivity(kernels=1140, others=940)


@torch.no_grad()
def time_a_pass(teacher: Denoiser, limit: BatchLimit, clock: Clock) -> float:
    """The time of a forward pass on one sample: the least of a few tries, since the first ones warm the device up."""

    def forward(count: int) -> int:
        teacher.probe(count)[1].sum().item()
        return count

    times: list[float] = []
    for attempt in range(4):
        started = clock.read()
        passes = limit.run(forward) if attempt else forward(1)
        times.append((clock.read() - started) / passes)
        if times[0] > 1 and teacher.device.type == "cpu":  # A CPU needs no warming up, and whole batches would be slow.
            break
    return max(min(times), 1e-9)


def plan_budget(
    teacher: Denoiser, config: DistillConfig, batch_size: int | None, cluster: Cluster, clock: Clock
) -> tuple[Budget, int]:
    """The run's budget with the speed of this device, and its batch size, unless that is given."""
    largest, smallest = cpu_batch_size(teacher.shape), SMALLEST_BATCH
    if teacher.device.type != "cpu":
        device = cluster.decide(lambda: capacity(teacher.device))
        largest = accelerator_batch_size(teacher.cost, device, teacher.autocast is not None, largest)
        smallest = accelerator_batch_size(teacher.cost, device, teacher.autocast is not None, smallest)
    updates, minutes, counts = config.max_train_steps, config.max_minutes, config.step_counts
    steps = sum(share * count for share, count in zip(layer_shares(counts), counts, strict=True))
    passes = 3 * steps + TERM_PASSES + teacher.passes - 1
    if config.recipe == "paper":
        batch_size, passes = batch_size or PAPER_BATCH, (config.num_steps - 1) / 2 + 4
        if updates is None and minutes is None:
            updates = PaperRecipe.ROUNDS * PaperRecipe.ROUND_LENGTH
    elif config.objective == "sm":
        passes += 2
    if updates is None and minutes is None:
        minutes = DEFAULT_MINUTES
    passes *= config.gradient_accumulation_steps

    (pass_seconds,) = cluster.largest(time_a_pass(teacher, BatchLimit(batch_size or largest), clock))
    budget = Budget(updates, minutes and 60 * minutes, largest * passes, pass_seconds, opening=clock.seconds)
    batch_size = batch_size or budget.fitting_batch(largest, smallest)
    return dataclasses.replace(budget, update_passes=batch_size * passes), batch_size


def plan_passes(config: DistillConfig, batch_size: int) -> float:
    """Of an update that fits the plans. A pass back through frozen weights costs as much as one forward."""
    return batch_size * config.gradient_accumulation_steps * sum(2 * count + 1 for count in config.step_counts)


def choose_forks(
    teacher: Denoiser, config: DistillConfig, budget: Budget, has_data: bool, has_own_terms: bool
) -> Forks:
    """Every choice between two ways that a run makes by itself."""
    conditioning = teacher.conditioning
    if config.recipe == "paper":
        return Forks()

    trains_weights = config.weights != "frozen" and config.warmup_ratio != 1
    is_asked = config.weights or config.max_train_steps or config.warmup_ratio is not None or config.init_from
    if not is_asked and not has_own_terms and budget.expected_updates < FEWEST_USEFUL:
        trains_weights = False

    # A stochastic sampler corrects a weak network's errors. But it has no twins, and it takes many samples to learn.
    stored = budget.allowance("store").passes / ((config.teacher_steps or OWN_STEPS) * teacher.passes)
    needs_twins = config.num_steps > BLURRING_STEPS or not trains_weights or bool(conditioning.specs)
    # A slight bias in a teacher's estimates shifts brightness far. But a mean cannot say how it goes with a class.
    is_picture, data_know_better = teacher.pictures and not teacher.latent, has_data and not conditioning
    return Forks(
        trains_weights=trains_weights,
        teacher_sampler="ode" if needs_twins or stored < FEWEST_UNPAIRED else "sde",
        has_prior=config.prior != "noise" and not conditioning.specs,
        learns_levels=teacher.takes_any_time,
        is_large=teacher.cost.weights >= LARGE_NETWORK,
        moments_set_brightness=is_picture and (data_know_better or not teacher.sees_mean),
    )


def first_levels(steps: int, is_paper: bool, can_start_low: bool) -> tuple[int, float]:
    """The `top` and `power` of a plan's levels before it is fitted.

    A long fall magnifies the network's errors. But a low start lacks some signal, which a prior or trained weights
    must make up for.
    """
    if is_paper:
        return PAPER_TOP, 2
    return (PAPER_TOP * steps // (steps + 1) if can_start_low else PAPER_TOP), 1.7


def measure_teacher(
    teacher: Denoiser, source: Source, budget: Budget, limit: BatchLimit, forks: Forks, is_paper: bool
) -> Measurements:
    """All that is of the teacher. Only the default recipe's second stage needs more than the shift."""
    allowance = budget.allowance("shift")
    count = allowance.count(1.25 * source.passes + DETAIL_PASSES + PROBE_PASSES, 4, min(MOST_SAMPLES, source.size))
    shift, samples = measure_shift(teacher, source, count, limit, allowance)
    if is_paper or not forks.trains_weights:
        return Measurements(shift=shift)
    kind, weights = kind_of(teacher.network), teacher.cost.weights
    batches = regroup(samples, PROBE_BATCH, count)
    timesteps = shift.timesteps(teacher.abar)[list(PROBE_LEVELS)].tolist()
    frozen = kind.student_frozen if forks.is_large else ()
    sensitivity = measure_sensitivity(teacher, batches, timesteps, limit, frozen, budget.allowance("sensitivity"))
    return Measurements(
        updates=budget.expected_updates,
        values=math.prod(teacher.shape),
        rounding=rounding_error(teacher.autocast),
        convolutional=2 * sum(weight.numel() for weight in teacher.parameters() if weight.ndim == 4) > weights,
        student_frozen=kind.student_frozen,
        critic_frozen=kind.critic_frozen,
        shift=shift,
        sensitivity=sensitivity,
    )


def _fast(measured: Measurements, forks: Forks, config: DistillConfig) -> Recipe:
    """Each kind of step gets the learning rate at which it moves the output as far as for the demo's teacher."""
    tuned = Measurements()
    pairs = zip(tuned.sensitivity, measured.sensitivity, strict=True)
    kernels, others = (demos / own if 0 < own < math.inf else 1 for demos, own in pairs)
    global_batch = measured.batch_size * config.gradient_accumulation_steps * measured.processes
    scale = min(others * (min(global_batch, CRITICAL_BATCH) / tuned.batch_size) ** 0.5, HIGHEST_MULTIPLE)
    matrices = min(kernels / others, HIGHEST_MULTIPLE / scale)
    # The further its noisy steps take a student, the more variety it forgets. A longer run takes shorter ones.
    shortness = tuned.updates / max(measured.updates, 100)
    student = Optimization(3e-5 * scale * shortness**0.5, orthogonal=4 * matrices)
    critic = Optimization(3e-4 * scale, orthogonal=3 * matrices)
    gap_floor = max(1e-4 * min(1, tuned.values / measured.values), 2 * measured.rounding)
    if forks.is_large:
        student = student._replace(kernels_only=measured.convolutional, frozen=measured.student_frozen)
        critic = critic._replace(kernels_only=measured.convolutional, frozen=measured.critic_frozen)
    ratio = 1.0
    if forks.trains_weights:
        ratio = min(measured.plan_share, MOST_FOR_PLANS) if config.num_steps > 1 else 0
    return Recipe(
        batch_size=measured.batch_size,
        forks=forks,
        variance="isotropic",
        matching=Matching("lb", gap_floor=gap_floor),
        student=student,
        critic=critic,
        warmup=Warmup(ratio, min(CRITIC_UPDATES, measured.updates // 25)),
        shift=measured.shift,
        plan_boost=PLAN_LEARNING_RATE / student.learning_rate,
    )


def _paper(measured: Measurements, forks: Forks, config: DistillConfig) -> Recipe:
    scale = 1 if config.init_from is None else 0.1  # Appendix E.2.3.
    return PaperRecipe(
        batch_size=measured.batch_size,
        forks=forks,
        variance="shared",
        matching=Matching("sm", renoise=False, moments=False),
        student=Optimization(1.6e-5 * scale, betas=(0.9, 0.99), amsgrad=True),
        critic=Optimization(8e-5 * scale, betas=(0.9, 0.99), amsgrad=True),
        warmup=Warmup(0.25),
    )


def make_recipe(measured: Measurements, forks: Forks, config: DistillConfig) -> Recipe:
    """With any options that the user has set in place of its own choices."""

    def overridden(part: Any, **options: Any) -> Any:
        return part._replace(**{name: value for name, value in options.items() if value is not None})

    recipe = (_paper if config.recipe == "paper" else _fast)(measured, forks, config)
    return dataclasses.replace(
        recipe,
        accumulation=config.gradient_accumulation_steps,
        variance=config.variance or recipe.variance,
        matching=overridden(recipe.matching, objective=config.objective),
        student=overridden(recipe.student, learning_rate=config.learning_rate),
        critic=overridden(recipe.critic, learning_rate=config.critic_learning_rate),
        warmup=overridden(recipe.warmup, ratio=config.warmup_ratio),
    )


def chosen_options(recipe: Recipe) -> dict[str, Any]:
    """The values that a recipe gives to the options which it can choose."""
    return {
        "objective": recipe.matching.objective,
        "variance": recipe.variance,
        "train_batch_size": recipe.batch_size,
        "learning_rate": recipe.student.learning_rate,
        "critic_learning_rate": recipe.critic.learning_rate,
        "warmup_ratio": recipe.warmup.ratio,
        "weights": "all" if recipe.forks.trains_weights else "frozen",
    }
