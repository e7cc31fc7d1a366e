"""A whole run in miniature, so that whatever would fail at a run's end fails before it has cost anything."""

import dataclasses
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from diffusers.utils import logging
from safetensors.torch import load_file, save_file

from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.recipes import Measurements, make_recipe
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hardware.memory import is_out_of_memory
from hsivi_diffusers.messages import without_bars
from hsivi_diffusers.metrics.sets import pipeline_sampler
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.run.networks import make_student
from hsivi_diffusers.sampling.community import untied
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["rehearse"]


@contextmanager
def _stage(teacher: Teacher, action: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (HSIVIError, OSError):
        raise
    except Exception as error:  # The user's own code may raise anything.
        if is_out_of_memory(error):
            raise
        network, cause = type(teacher.denoiser.network).__name__, f"{type(error).__name__}: {first_line(error)}"
        raise HSIVIError(f"The teacher's {network} cannot be {action} ({cause}). {remedy}") from error


def rehearse(config: DistillConfig, teacher: Teacher) -> None:
    """Update a student, write and read its checkpoint, and sample from its saved files."""
    denoiser = teacher.denoiser
    recipe = dataclasses.replace(make_recipe(Measurements(), config), batch_size=2, warmup_ratio=0, rate=0)
    with _stage(teacher, "trained", "Its backward pass must work in eval mode, for its input and its weights."):
        training = JointTraining(denoiser, make_student(config, teacher, recipe), recipe)
        training.update(0.5, torch.Generator(denoiser.device).manual_seed(0))
    config.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".rehearsal-", dir=config.folder) as scratch:
        folder = Path(scratch)
        with _stage(teacher, "saved and loaded", "Its state_dict must hold only tensors, and load into a copy of it."):
            state = training.state_dict(lambda rows: rows)
            for name, tensors in state.items():
                save_file(untied(tensors), folder / name)
            training.load_state_dict({name: load_file(folder / name) for name in state}, 0)
            HSIVIPipeline(training.ema.denoiser.network, training.ema.scheduler(), teacher.decoder).save_pretrained(
                folder
            )
            del training, state
            with without_bars(logging):
                pipeline = HSIVIPipeline.from_pretrained(folder, **teacher.custom_components).to(denoiser.device)
        with _stage(teacher, "sampled once saved", "It must take a batch of any size, also of one sample."):
            noise, given = denoiser.noise(1, torch.Generator()), denoiser.conditioning.numbered([0], denoiser.device)
            pipeline_sampler(pipeline)(noise, given, [torch.Generator()])
