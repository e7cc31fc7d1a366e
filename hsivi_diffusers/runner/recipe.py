"""A run's recipe: fitted to the teacher and the device, overridden by options, or read from a checkpoint."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch

from hsivi_diffusers.core.bridge import PAPER_TOP, Shift
from hsivi_diffusers.core.prior import Prior, coarse_shape
from hsivi_diffusers.distillation.recipes import Fast, Paper, Recipe, fast_recipe, paper_recipe
from hsivi_diffusers.distillation.sensitivity import LEVELS, PROBE_BATCH, PROBE_PASSES, measure_sensitivity
from hsivi_diffusers.evaluation.signal import (
    MOST_SAMPLES,
    PASSES_PER_SAMPLE,
    STEPS,
    channel_covariance,
    measure_prior,
    measure_shift,
    regroup,
)
from hsivi_diffusers.hardware.batch_size import accelerator_batch_size, count_cost, cpu_batch_size
from hsivi_diffusers.hardware.devices import capacity
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.runner.config import DistillConfig
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["CHOSEN", "draft_recipe", "empty_prior", "fit_recipe", "stored_recipe"]

# The options that a recipe chooses unless they are given, and its own names for them.
CHOSEN = {
    "objective": "objective",
    "train_batch_size": "batch_size",
    "learning_rate": "rate",
    "critic_learning_rate": "critic_rate",
    "warmup_ratio": "warmup_ratio",
}
MEASURING_SHARE = 0.05  # Of a run's passes, at most, unless that is not even four samples.
PRIOR_SHARE, PRIOR_SAMPLES, PRIOR_RANK = 0.07, 4096, 32  # The most of each.


def _default_batch_size(teacher: Denoiser) -> int:
    least = cpu_batch_size(teacher.shape[1] * teacher.shape[2])
    if teacher.device.type == "cpu":
        return least
    (x, given), timesteps = teacher.blank(1), torch.zeros(1, dtype=torch.long, device=teacher.device)
    cost = count_cost(teacher, lambda: teacher(x, timesteps, given))
    return accelerator_batch_size(cost, capacity(teacher.device), teacher.autocast is not None, least)


def _overridden(recipe: Recipe, config: DistillConfig) -> Recipe:
    given = {field: value for option, field in CHOSEN.items() if (value := getattr(config, option)) is not None}
    return dataclasses.replace(recipe, fine_tuning=config.init_from is not None, **given)


def draft_recipe(config: DistillConfig, teacher: Denoiser) -> Recipe:
    """The recipe before the teacher is measured. It already says what an update costs."""
    if config.recipe == "paper":
        return _overridden(paper_recipe(fine_tuning=config.init_from is not None), config)
    return _overridden(fast_recipe(config.num_steps, config.train_batch_size or _default_batch_size(teacher)), config)


def fit_recipe(
    config: DistillConfig, teacher: Denoiser, draft: Recipe, processes: int, passes: float, limit: BatchLimit
) -> tuple[Recipe, Shift, Prior | None]:
    """Measure the teacher, for a run of this many `passes`. The paper's recipe takes no notice, but validation does."""
    count = min(max(int(MEASURING_SHARE * passes / (PASSES_PER_SAMPLE + PROBE_PASSES)) // 4 * 4, 4), MOST_SAMPLES)
    shift, samples = measure_shift(teacher, count, limit)
    if config.recipe == "paper":
        return draft, shift, None
    timesteps = shift.timesteps(teacher.abar)[list(LEVELS)].tolist()
    sensitivity = measure_sensitivity(teacher, regroup(samples, PROBE_BATCH, count), timesteps, limit)
    global_batch = draft.batch_size * config.gradient_accumulation_steps * processes
    magnifies = teacher.magnification(int(shift.timesteps(teacher.abar)[PAPER_TOP])) > 3
    count = min(max(int(PRIOR_SHARE * passes / teacher.passes / STEPS) // 8 * 8, 8), PRIOR_SAMPLES)
    prior = measure_prior(teacher, shift, count, min(count // 8, PRIOR_RANK), limit) if config.fits_prior else None
    recipe = fast_recipe(
        config.num_steps,
        draft.batch_size,
        global_batch,
        values=torch.Size(teacher.shape).numel(),
        shift=shift,
        sensitivity=sensitivity,
        magnifies=magnifies,
        regression_only=config.warmup_ratio == 1,
        min_steps=config.min_steps,
        channel_covariance=() if prior else channel_covariance(samples),
        prior_rank=len(prior.axes) if prior else 0,
        clip=teacher.clip,
    )
    return _overridden(recipe, config), shift, prior


def empty_prior(recipe: Recipe, teacher: Denoiser) -> Prior | None:
    """For a checkpoint to fill."""
    shape, rank = coarse_shape(teacher.shape), recipe.prior_rank
    return Prior(torch.zeros(shape), torch.zeros(rank, *shape), torch.zeros(rank)) if rank else None


def stored_recipe(record: Mapping[str, Any]) -> Recipe:
    """The recipe of a checkpoint's run, which goes on as it began whatever the defaults have become."""
    config, chosen = record["config"], record["chosen"]
    if "recipe" in record:
        settings = record["recipe"] | {"betas": tuple(record["recipe"]["betas"])}
        settings["shift"] = Shift(*settings.get("shift", ()))
    else:  # The first checkpoints hold only what a flag can set. These are the rest of their settings.
        top, power = {1: (450, 2), 2: (550, 1.46), 3: (650, 1.7)}.get(config["num_steps"], (PAPER_TOP, 2))
        fast = {"renoise": True, "betas": (0.0, 0.99), "variance_boost": 100, "top": top, "power": power}
        settings = fast if config["recipe"] == "fast" else {"renoise": False, "betas": (0.9, 0.99), "amsgrad": True}
        settings |= {field: chosen[option] for option, field in CHOSEN.items()}
        settings |= {"fine_tuning": config["init_from"] is not None}
    return (Fast if config["recipe"] == "fast" else Paper)(**settings)
