"""From options and a teacher to a run that is ready to train. This checks and measures, and writes nothing."""

from pathlib import Path
from typing import Any

import torch

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.prior import Prior
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.recipes import Paper, Recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.evaluation.signal import MOST_SAMPLES, measure_shift, schedule_note
from hsivi_diffusers.evaluation.solvers import candidates
from hsivi_diffusers.hardware.devices import device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.runner.budget import Budget, Forecast
from hsivi_diffusers.runner.checkpoints import restore
from hsivi_diffusers.runner.clock import Clock
from hsivi_diffusers.runner.cluster import Cluster
from hsivi_diffusers.runner.config import DistillConfig
from hsivi_diffusers.runner.console import Console
from hsivi_diffusers.runner.output import STATE
from hsivi_diffusers.runner.precision import precision_for, set_precision
from hsivi_diffusers.runner.recipe import draft_recipe, empty_prior, fit_recipe, stored_recipe
from hsivi_diffusers.runner.state import Run
from hsivi_diffusers.runner.validation_plan import make_plan
from hsivi_diffusers.storage.files import read_record
from hsivi_diffusers.storage.samplers import locate_sampler, scheduler_config, steps_text
from hsivi_diffusers.teacher.adapter import Teacher, Usage, load_teacher
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.models import load_stored_unet

__all__ = ["assemble", "make_training"]

DEFAULT_MINUTES = 10


def assemble(config: DistillConfig, source: Any, cluster: Cluster, checkpoint: Path | None, started: float) -> Run:
    clock, console, budget = Clock(cluster, started), Console(cluster), _budget(config)
    stored = None if checkpoint is None else read_record(checkpoint / STATE)
    teacher = _load(config, source, cluster, stored)
    denoiser, steps, counts = teacher.denoiser, config.num_steps, config.step_counts
    console.say(
        f"Distilling {teacher.origin.name} into {steps_text(counts)} with the {config.recipe} recipe, on "
        f"{cluster.size} × {device_name(cluster.device)}."
    )
    console.say("\n".join(teacher.notes))
    launcher = cluster.accelerator.mixed_precision
    precision = cluster.decide(lambda: precision_for(denoiser, config.mixed_precision, console.say, launcher))
    set_precision(denoiser, precision)

    draft = stored_recipe(stored) if stored else cluster.decide(lambda: draft_recipe(config, denoiser))
    limit, probing = BatchLimit(draft.batch_size, console.say), BatchLimit(2 * draft.batch_size)
    update_passes = draft.batch_size * config.gradient_accumulation_steps * draft.passes(steps)
    forecast = Forecast(budget, update_passes, _pass_seconds(denoiser, limit, clock, cluster), clock.seconds)
    prior = empty_prior(draft, denoiser)
    if stored is None:
        console.say(str(forecast))
        recipe, shift, prior = cluster.decide(
            lambda: fit_recipe(config, denoiser, draft, cluster.size, forecast.passes, probing)
        )
        console.say(schedule_note(denoiser, shift))
    elif "shift" in stored:
        recipe, shift = draft, Shift(*stored["shift"])
    else:  # Format 1 keeps its own levels, but its validation is done anew.
        recipe, shift = draft, cluster.decide(lambda: measure_shift(denoiser, MOST_SAMPLES // 4, probing)[0])

    field = len(candidates(denoiser, steps))
    plan = make_plan(forecast.passes * cluster.size / denoiser.passes, counts, field, config.num_validation_images)
    training = make_training(config, teacher, recipe, cluster, limit, prior, fresh=stored is None)
    run = Run(config, cluster, clock, console, teacher, precision, training, budget, shift, plan)
    if checkpoint is not None:
        restore(run, checkpoint)
    return run


def _budget(config: DistillConfig) -> Budget:
    updates, minutes = config.max_train_steps, config.max_minutes
    if updates is None and minutes is None:
        is_paper = config.recipe == "paper"
        updates, minutes = (Paper.ROUNDS * Paper.ROUND_LENGTH, None) if is_paper else (None, DEFAULT_MINUTES)
    return Budget(updates, None if minutes is None else 60 * minutes)


def _load(config: DistillConfig, source: Any, cluster: Cluster, stored: dict[str, Any] | None) -> Teacher:
    if cluster.device.type == "cpu":
        use_all_cores()
    usage = Usage(**{name: value for name, value in vars(config).items() if name in Usage._fields})
    teacher = load_teacher(source, usage, cluster.device)
    teacher.require_conditions()
    teacher.levels(config.num_steps)
    if (conditions := teacher.denoiser.conditioning.conditions) is not None and len(conditions) < 2:
        raise HSIVIError("One condition cannot serve both training and validation. Set --conditions to several.")
    if stored is not None and stored["teacher"]["fingerprint"] != teacher.fingerprint:
        raise HSIVIError(f"Cannot resume: --teacher is not the run's, {stored['teacher']['name']}.")
    return teacher


@torch.no_grad()
def _pass_seconds(teacher: Denoiser, limit: BatchLimit, clock: Clock, cluster: Cluster) -> float:
    """The time of a forward pass on one sample: the least of a few tries, since the first ones warm the device up.

    The first try has one sample, and is the only one where that alone takes a second.
    """

    def forward(count: int) -> int:
        x, given = teacher.blank(count)
        teacher(x, torch.zeros(count, dtype=torch.long, device=x.device), given).sum().item()
        return count * teacher.passes

    times: list[float] = []
    first = clock.read()
    while len(times) < 3 or (len(times) < 8 and clock.seconds - first < 0.5):
        started, count = clock.seconds, limit.run(forward) if times else forward(1)
        times.append((clock.read() - started) / -cluster.largest(-count)[0])
        if times[0] > 1 and cluster.decide(lambda: cluster.device.type == "cpu"):
            break
    return max(min(times), 1e-9)


def make_training(
    config: DistillConfig,
    teacher: Teacher,
    recipe: Recipe,
    cluster: Cluster,
    limit: BatchLimit,
    prior: Prior | None = None,
    fresh: bool = True,
) -> JointTraining:
    """Unless it is `fresh`, its weights are left for a checkpoint to fill."""
    levels = teacher.levels(config.num_steps, recipe.top, recipe.power, recipe.shift)
    student = Student(
        teacher.denoiser, levels, recipe.eta, config.variance, recipe.channel_covariance, config.min_steps, prior
    )
    if config.init_from is not None and fresh:
        _start_from(student, config.init_from)
    accumulation = config.gradient_accumulation_steps
    training = JointTraining(teacher.denoiser, student, recipe, accumulation, cluster.average_, limit)
    unets: list[Any] = [teacher.denoiser.network, student.denoiser.network, training.critic.network]
    for network in unets:
        if config.gradient_checkpointing:
            network.enable_gradient_checkpointing()
        if config.compile:
            network.compile()
    return training


@torch.no_grad()
def _start_from(student: Student, source: str) -> None:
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
