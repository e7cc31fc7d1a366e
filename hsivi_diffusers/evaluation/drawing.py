"""A set of samples from any sampler of a teacher."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.batches import in_batches, sample_seeds
from hsivi_diffusers.sampling.community import CommunityPipeline
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Sampler", "draw", "pipeline_sampler"]

# (starting noise, what the network is given, each sample's generator of later noise) -> clean samples
Sampler = Callable[[Tensor, Given, list[torch.Generator]], Tensor]


def draw(
    sampler: Sampler, teacher: Denoiser, numbers: range, seed: int | str, limit: BatchLimit, mirrored: bool = False
) -> Iterator[tuple[Tensor, Given]]:
    """Batches of the samples with these numbers, and what they were given.

    Args:
        mirrored: Start each odd sample from the negative of the noise of the one before it. A set's noise then has no
            mean, which would otherwise tint it by chance, and favour whichever sampler is biased the other way.
    """

    def noise(numbers: range, generators: list[torch.Generator]) -> Tensor:
        if not mirrored:
            return randn_tensor((len(numbers), *teacher.shape), generators)
        seeds = sample_seeds(f"{seed} pairs", numbers.stop)
        pairs = ((torch.Generator().manual_seed(seeds[number // 2]), (-1) ** number) for number in numbers)
        return torch.stack([sign * torch.randn(teacher.shape, generator=pair) for pair, sign in pairs])

    def batch(numbers: range, generators: list[torch.Generator]) -> tuple[Tensor, Given]:
        given = teacher.conditioning.numbered(numbers, teacher.device)
        return sampler(noise(numbers, generators).to(teacher.device), given, generators), given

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
