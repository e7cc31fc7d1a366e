"""A run's networks, built for its recipe and set up as its options say."""

from collections.abc import Mapping
from typing import Any

import torch

from hsivi_diffusers.distillation.calibration.reference import Reference
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.moment_term import MomentTerm
from hsivi_diffusers.distillation.recipes import Recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.distillation.views import View
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.storage.samplers import locate_sampler, scheduler_config
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.models import load_stored_unet

__all__ = ["make_student", "make_training"]


def make_student(config: DistillConfig, teacher: Teacher, recipe: Recipe, fresh: bool = True) -> Student:
    """Unless it is `fresh`, its weights are left for a checkpoint to fill."""
    levels, gain = (
        teacher.levels(config.num_steps, recipe.top, recipe.power, recipe.shift),
        recipe.retired.channel_covariance,
    )
    student = Student(teacher.denoiser, levels, recipe.eta, recipe.variance, gain, config.min_steps)
    if config.init_from is not None and fresh:
        _take_weights(student, config.init_from)
    return student


def make_training(
    config: DistillConfig,
    teacher: Denoiser,
    student: Student,
    recipe: Recipe,
    views: Mapping[str, View],
    reference: Reference,
    cluster: Cluster,
    limit: BatchLimit,
) -> JointTraining:
    if reference.prior is not None:
        student.start_from(reference.prior, reference.regressions)
    moments = MomentTerm(student, views, reference.targets, recipe.view_weights) if reference.targets else None
    accumulation = config.gradient_accumulation_steps
    training = JointTraining(teacher, student, recipe, accumulation, cluster.average_, limit, moments)
    unets: list[Any] = [teacher.network, student.denoiser.network, training.critic.network]
    for network in unets:
        if config.gradient_checkpointing:
            network.enable_gradient_checkpointing()
        if config.compile:
            network.compile()
    return training


@torch.no_grad()
def _take_weights(student: Student, source: str) -> None:
    folder = locate_sampler(source)
    scheduler = scheduler_config(folder)
    try:
        if scheduler["prediction_type"] != student.denoiser.schedule.prediction_type:
            raise RuntimeError("it has another prediction_type")
        load_stored_unet(student.denoiser.network, folder)
    except RuntimeError as error:
        raise HSIVIError(
            f"--init_from {source} does not fit this teacher ({first_line(error)}). Use a sampler distilled from it."
        ) from error
    log_gamma = torch.tensor(scheduler.get("log_gamma") or [])
    if log_gamma.shape == student.log_gamma.weight.shape:
        student.log_gamma.weight.copy_(log_gamma)
