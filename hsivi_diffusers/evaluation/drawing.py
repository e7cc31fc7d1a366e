"""A set of samples from any sampler of a teacher."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.batches import in_batches
from hsivi_diffusers.sampling.community import CommunityPipeline
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Sampler", "draw", "pipeline_sampler"]

# (starting noise, what the network is given, each sample's generator of later noise) -> clean samples
Sampler = Callable[[Tensor, Given, list[torch.Generator]], Tensor]


def draw(
    sampler: Sampler, teacher: Denoiser, numbers: range, seed: int | str, limit: BatchLimit
) -> Iterator[tuple[Tensor, Given]]:
    """Batches of the samples with these numbers, and what they were given."""

    def batch(numbers: range, generators: list[torch.Generator]) -> tuple[Tensor, Given]:
        given = teacher.conditioning.numbered(numbers, teacher.device)
        noise = randn_tensor((len(numbers), *teacher.shape), generators).to(teacher.device)
        return sampler(noise, given, generators), given

    return in_batches(batch, numbers, seed, limit)


def pipeline_sampler(pipeline: CommunityPipeline, steps: int | None = None) -> Sampler:
    """A stored sampler, up to its decoder."""
    pipeline.set_progress_bar_config(disable=True)

    def sample(x: Tensor, given: Given, generators: list[torch.Generator]) -> Tensor:
        inputs: dict[str, Any] = {"class_labels": given.get("labels"), "condition": given.get("condition")}
        return pipeline(
            latents=x,
            generator=generators,
            num_inference_steps=steps,
            output_type="latent",
            return_dict=False,
            **inputs,
        )[0]

    return sample
