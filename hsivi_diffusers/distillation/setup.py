"""From options and a teacher to a game that is ready to play."""

import time
from typing import Any

import torch

from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.game import Game
from hsivi_diffusers.distillation.recipes import Recipe, make_recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["make_game", "recipe_for", "seconds_per_pass"]


def recipe_for(config: DistillConfig, teacher: Denoiser) -> Recipe:
    _, height, width = teacher.shape
    return make_recipe(config, max(teacher.widths), height * width)


def make_game(config: DistillConfig, teacher: Teacher, cluster: Cluster, resumed: Recipe | None = None) -> Game:
    """With the recipe of a `resumed` run, the game is left for a checkpoint to fill."""
    denoiser, recipe = teacher.denoiser, resumed or recipe_for(config, teacher.denoiser)
    student = Student(denoiser, teacher.levels(config.num_steps, recipe.top, recipe.power), recipe.eta, config.variance)
    if config.init_from is not None and resumed is None:
        _start_from(student, config.init_from)
    game = Game(denoiser, student, recipe, config.gradient_accumulation_steps, cluster.average_)
    unets: list[Any] = [denoiser.network, student.denoiser.network, game.critic.network]
    for network in unets:
        if config.gradient_checkpointing:
            network.enable_gradient_checkpointing()
        if config.compile:
            network.compile()
    return game


@torch.no_grad()
def _start_from(student: Student, source: str) -> None:
    start = HSIVIPipeline.from_pretrained(source)
    try:
        if start.scheduler.config.prediction_type != student.denoiser.prediction_type:
            raise RuntimeError("it has another prediction_type")
        student.denoiser.network.load_state_dict(start.unet.state_dict())
    except RuntimeError as error:
        raise HSIVIError(
            f"--init_from {source} does not fit this teacher ({first_line(error)}). Use a sampler distilled from it."
        ) from error
    log_gamma = torch.tensor(start.scheduler.config.log_gamma or [])
    if log_gamma.shape == student.log_gamma.weight.shape:
        student.log_gamma.weight.copy_(log_gamma)


@torch.no_grad()
def seconds_per_pass(teacher: Denoiser, batch_size: int) -> float:
    """The time of a forward pass on one sample: the least of a few tries, since the first ones warm the device up."""
    x, labels = torch.zeros(batch_size, *teacher.shape, device=teacher.device), teacher.even_labels(0, batch_size)
    times: list[float] = []
    with torch.compiler.set_stance("force_eager"):
        while len(times) < 2 or (len(times) < 8 and sum(times) < 0.5):
            started = time.monotonic()
            teacher(x, torch.zeros(batch_size, dtype=torch.long, device=x.device), labels).sum().item()
            times.append(time.monotonic() - started)
    return min(times) / batch_size
