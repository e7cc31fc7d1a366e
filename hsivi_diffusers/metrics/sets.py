"""A set of samples from any sampler of a teacher, and its description."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.batches import in_batches, sample_seeds
from hsivi_diffusers.sampling.community import CommunityPipeline
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Sampler", "Sets", "draw", "pipeline_sampler"]

# (starting noise, what the network is given, each sample's generator of later noise) -> clean samples
Sampler = Callable[[Tensor, Given, list[torch.Generator]], Tensor]


def draw(
    sampler: Sampler,
    teacher: Denoiser,
    numbers: range,
    seed: int | str,
    limit: BatchLimit,
    mirrored: bool = False,
    givens: Callable[[range], Given] | None = None,
) -> Iterator[tuple[Tensor, Given]]:
    """Batches of the samples with these numbers, and what they were given.

    Args:
        mirrored: Start each odd sample from the negative of the noise of the one before it. A set's noise then has no
            mean, which would otherwise tint it by chance, and favour whichever sampler is biased the other way.
        givens: What the samples with some numbers are given, if not what they are in every set that is measured.
    """

    def noise(numbers: range, generators: list[torch.Generator]) -> Tensor:
        if not mirrored:
            return randn_tensor((len(numbers), *teacher.shape), generators)
        seeds = sample_seeds(f"{seed} pairs", numbers.stop)
        pairs = ((torch.Generator().manual_seed(seeds[number // 2]), (-1) ** number) for number in numbers)
        return torch.stack([sign * torch.randn(teacher.shape, generator=pair) for pair, sign in pairs])

    def batch(numbers: range, generators: list[torch.Generator]) -> tuple[Tensor, Given]:
        given = givens(numbers) if givens else teacher.conditioning.numbered(numbers, teacher.device)
        return sampler(noise(numbers, generators).to(teacher.device), given, generators), given

    return in_batches(batch, numbers, seed, limit)


@dataclass
class Sets:
    """Draws sets and describes them, for validation and for evaluation alike.

    Args:
        show: Makes of a sampler's output what a user would see.
        describe: Makes rows of that, and of what it was given.
        tick: Hears of each batch's passes through the network.
        seconds: The time that drawing and showing have taken, if `show` waits for the device.
    """

    teacher: Denoiser
    seed: int
    limit: BatchLimit
    show: Callable[[Tensor], Tensor]
    describe: Callable[[Tensor, Given], Tensor]
    tick: Callable[[int], object] = lambda passes: None
    seconds: float = 0.0

    def batches(
        self, sampler: Sampler, passes: int, numbers: range, purpose: str, mirrored: bool = False
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """As shown, and as described. Sets start from the same noise if they have one `purpose`, and only then."""
        started = time.perf_counter()
        for x, given in draw(sampler, self.teacher, numbers, f"{self.seed} {purpose}", self.limit, mirrored):
            shown = self.show(x)
            self.seconds += time.perf_counter() - started
            yield shown, self.describe(shown, given)
            self.tick(passes * len(x))
            started = time.perf_counter()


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
