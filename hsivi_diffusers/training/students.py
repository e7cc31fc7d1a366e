"""The student that a run starts from: a new one, another sampler, or a checkpoint's."""

from collections.abc import Sequence

import torch

from hsivi_diffusers.calibration.prior import fit_prior
from hsivi_diffusers.calibration.recipes import first_levels
from hsivi_diffusers.calibration.store import Store
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.method.plans import LearnedPlan, first_plan
from hsivi_diffusers.method.recipe import Recipe
from hsivi_diffusers.method.student import Student
from hsivi_diffusers.options.commands import DistillConfig
from hsivi_diffusers.scheduling_hsivi import HSIVIScheduler, Plan, Prior
from hsivi_diffusers.storage.files import Record
from hsivi_diffusers.storage.samplers import locate_sampler, scheduler_config, step_counts
from hsivi_diffusers.teachers.copies import load_stored
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import Teacher

PAPER_ETA, STOCHASTIC_ETA = 0.2, 0.5  # DDIM's noise level. The plans of a deterministic teacher add no noise.


def takes_plans(config: DistillConfig) -> bool:
    """Whether `init_from` has learned plans that this run can go on from."""
    if config.init_from is None or config.recipe == "paper" or config.variance:
        return False
    stored = scheduler_config(locate_sampler(config.init_from))
    is_learned = stored.get("plans") and stored["plans"][0]["multiples"]
    has_counts = set(config.step_counts) <= set(step_counts(stored))
    return bool(is_learned and has_counts and not (stored["prior"] and config.prior == "noise"))


def _student(
    teacher: Denoiser, config: DistillConfig, recipe: Recipe, store: Store, plans: Sequence[Plan], prior: Prior | None
) -> Student:
    is_paper, units = config.recipe == "paper", None
    if recipe.forks.has_prior:  # Offsets that were learned under a user's conditions could show those.
        units = store.samples.reshape(*store.samples.shape[:2], -1).std((0, 2)).cpu()
    axes = 0 if prior is None else len(prior.variances)
    learned = [LearnedPlan(teacher, plan, axes, units, recipe.forks.learns_levels, is_paper) for plan in plans]
    return Student(teacher, learned, prior, is_paper)


def stored_student(teacher: Denoiser, config: DistillConfig, recipe: Recipe, store: Store, stored: Record) -> Student:
    """With the plans and the prior in a scheduler's config. Its weights are left for the caller to fill."""
    scheduler = HSIVIScheduler.from_config(stored)
    layers = [scheduler.layers(steps) for steps in config.step_counts]
    return _student(teacher, config, recipe, store, [each.plan for each in layers], layers[0].prior)


def new_student(source: Teacher, config: DistillConfig, recipe: Recipe, store: Store) -> Student:
    teacher, is_paper = source.denoiser, config.recipe == "paper"
    if takes_plans(config):
        student = stored_student(
            teacher, config, recipe, store, scheduler_config(locate_sampler(str(config.init_from)))
        )
    else:
        prior, plans = None, []
        if recipe.forks.has_prior:
            conditions = store.conditions(range(len(store)))
            fitted = store.cluster.decide(lambda: fit_prior(teacher, store.samples, conditions))
            prior = Prior(teacher.shape, **fitted) if fitted else None
        eta = 0.0 if store.has_twins else STOCHASTIC_ETA
        can_start_low = bool(prior) or recipe.forks.trains_weights
        for steps in config.step_counts:
            levels = source.levels(steps, *first_levels(steps, is_paper, can_start_low), recipe.shift)
            plans.append(
                first_plan(teacher, levels, PAPER_ETA if is_paper else eta, recipe.variance, bool(prior), is_paper)
            )
        student = _student(teacher, config, recipe, store, plans, prior)
    if config.init_from is not None:
        _take_weights(student, config.init_from)
    return student


@torch.no_grad()
def _take_weights(student: Student, source: str) -> None:
    folder = locate_sampler(source)
    scheduler = HSIVIScheduler.from_config(scheduler_config(folder))
    try:
        if scheduler.config.prediction_type != student.denoiser.schedule.prediction_type:
            raise RuntimeError("it has another prediction_type")
        load_stored(student.denoiser.network, folder)
    except RuntimeError as error:
        raise HSIVIError(
            f"--init_from {source} does not fit this teacher ({first_line(error)}). Use a sampler distilled from it."
        ) from error
    plan, log_gamma = student.plan(student.step_counts[-1]), scheduler.layers().plan.log_gamma
    if student.by_step and log_gamma.shape == plan.log_gamma.shape:
        student.plans[0].start_from(plan._replace(log_gamma=log_gamma))  # type: ignore[operator]
