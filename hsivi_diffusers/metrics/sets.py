"""A set of samples from any sampler of a teacher, and its description."""

import copy
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.hardware import clock
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.descriptors import sketch
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.metrics.questions import ASKED, keeps, questions_of
from hsivi_diffusers.sampling.batches import in_batches, sample_seeds
from hsivi_diffusers.sampling.community import CommunityPipeline
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.sampling.pictures import to_bytes
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.conditioning import taken
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Described", "Sampler", "Sets", "draw", "pipeline_sampler"]

# (starting noise, what the network is given, each sample's generator of later noise) -> clean samples
Sampler = Callable[[Tensor, Given, list[torch.Generator]], Tensor]
# A row for each sample: its "features"; and for the questions its "values", "label" and "group" of samples that were
# given the same, and whether it keeps its "class" and its "condition".
Described = dict[str, Tensor]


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
        extract: Gives the features, of pictures if `on_pictures`, and otherwise of samples and what they were given.
        paired: Whether samples 2k and 2k + 1 are given the same, so that variety shows within one condition.
        tick: Hears of each batch's passes through the network.
        times: Each batch's seconds and samples, for drawing alone.
    """

    teacher: Teacher
    seed: int
    limit: BatchLimit
    extract: Callable[..., Tensor]
    on_pictures: bool
    shift: Callable[[], Shift]
    paired: bool = True
    tick: Callable[[int], object] = lambda passes: None
    times: list[tuple[float, int]] = field(default_factory=list)

    def units(self, numbers: range) -> list[int]:
        """The numbers by which these samples get their class and conditions."""
        return [number // (1 + self.paired) for number in numbers]

    def given(self, numbers: range) -> Given:
        denoiser = self.teacher.denoiser
        return denoiser.conditioning.numbered(self.units(numbers), denoiser.device)

    def features(self, x: Tensor, given: Given) -> Tensor:
        if not self.on_pictures:
            return self.extract(x, given)
        is_finite = x.flatten(1).isfinite().all(1, keepdim=True).cpu()
        return self.picture_features(self.teacher.images(x)).where(is_finite, torch.nan)

    def picture_features(self, images: Tensor) -> Tensor:
        if images.shape[1] == 4:  # The networks read three channels, so transparency is laid on white.
            images = 1 - images[:, 3:] * (1 - images[:, :3])
        return self.extract(to_bytes(images))

    def batches(
        self, sampler: Sampler, passes: int, numbers: range, purpose: str, mirrored: bool = False, asked: int = 0
    ) -> Iterator[tuple[Tensor, Described]]:
        """Samples as they are shown, and their description. Sets with one `purpose` start from the same noise.

        Args:
            asked: The samples below this number are asked whether they keep their class and condition.
        """
        denoiser, first, started = self.teacher.denoiser, numbers.start, clock.now()
        for x, given in draw(sampler, denoiser, numbers, f"{self.seed} {purpose}", self.limit, mirrored, self.given):
            x, some = denoiser.clipped(x), range(first, first := first + len(x))
            values = sketch(x)  # This waits for the device.
            self.times.append((clock.now() - started, len(x)))
            described = {"features": self.features(x, given), "values": values} | self._groups(given, some)
            yield x, described | (self._keeping(x, given, some, min(asked, ASKED)) if asked else {})
            self.tick(passes * len(x))
            started = clock.now()

    def _groups(self, given: Given, numbers: range) -> Described:
        conditioning, zeros = self.teacher.denoiser.conditioning, torch.zeros(len(numbers), dtype=torch.long)
        labels = given[conditioning.classes.name].cpu() if conditioning.classes else zeros
        examples = zeros + torch.tensor(conditioning.indices(self.units(numbers)) or [0])
        return {"label": labels, "group": labels + 2**20 * examples}

    def _keeping(self, x: Tensor, given: Given, numbers: range, asked: int) -> Described:
        denoiser, count = self.teacher.denoiser, max(min(asked - numbers.start, len(x)), 0)
        kept = {name: torch.zeros(0) for name in questions_of(denoiser.conditioning)}
        if kept and count:
            kept = keeps(denoiser, self.shift(), x[:count], taken(given, slice(count)), numbers[:count])
        return {name: F.pad(each, (0, len(x) - count)) for name, each in kept.items()}

    def race(self, sampler: Sampler, size: int) -> Estimate:
        """The seconds for each sample, in three batches of `size` that are not described."""
        self.times, started = [], clock.now()
        for x, _ in draw(sampler, self.teacher.denoiser, range(3 * size), "race", BatchLimit(size), givens=self.given):
            sketch(x)
            self.times.append((clock.now() - started, len(x)))
            started = clock.now()
        return self.seconds()

    def seconds(self) -> Estimate:
        """For each sample, in the whole batches of `times`. The first of several only warms the device up."""
        each = [seconds / count for seconds, count in self.times if count == self.times[0][1]]
        each = each[1:] if len(each) > 2 else each
        return Estimate(
            max(statistics.median(each), 1e-9), statistics.stdev(each) / len(each) ** 0.5 if len(each) > 1 else 0
        )


def pipeline_sampler(pipeline: CommunityPipeline, steps: int | None = None) -> Sampler:
    """A stored sampler, up to its decoder."""
    pipeline = copy.copy(pipeline)
    pipeline.set_progress_bar_config(disable=True)

    def sample(x: Tensor, given: Given, generators: list[torch.Generator]) -> Tensor:
        options: dict[str, Any] = {"num_inference_steps": steps, "output_type": "latent", "return_dict": False}
        return pipeline(latents=x, generator=generators, **_arguments(pipeline, given), **options)[0].to(x.device)

    return sample


def _arguments(pipeline: CommunityPipeline, given: Given) -> dict[str, Any]:
    classes = pipeline._signature.classes
    others = {name: rows for name, rows in given.items() if not classes or name != classes.name}
    return {
        "class_labels": classes and given[classes.name],
        "condition": next(iter(others.values())) if len(others) == 1 else others or None,
    }
