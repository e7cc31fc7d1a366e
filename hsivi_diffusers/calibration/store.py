"""The store: samples of the teacher's sampler, each with the noise that it was drawn from."""

import functools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, joined
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.sampling import TeacherSampler
from hsivi_diffusers.teachers.solvers import draw

FEWEST, MOST = 8, 4096
MOST_VALUES = 2**25  # Of all samples together, which are held on the device and in each checkpoint.


def paired_conditions(teacher: Denoiser, numbers: Sequence[int]) -> Conditions:
    """Samples 2k and 2k + 1 share theirs, so that variety shows within one condition. None is held out."""
    return teacher.conditioning.numbered([number // 2 for number in numbers], teacher.device, training=True)


class Store:
    """Every process holds all of it. Validation never sees it.

    Args:
        has_twins: Whether the sampler is deterministic, so that each sample is the twin of its noise.

    Attributes:
        noise, samples: (N, ...). Samples are clipped as the teacher's are, and zero where entries are given.
    """

    def __init__(
        self,
        teacher: Denoiser,
        sampler: TeacherSampler,
        has_twins: bool,
        seed: int,
        cluster: Cluster,
        limit: BatchLimit,
    ) -> None:
        self.teacher, self.sampler, self.has_twins = teacher, sampler, has_twins
        self.seed, self.cluster, self.limit = seed, cluster, limit
        self.noise = self.samples = torch.empty(0, *teacher.shape, device=teacher.device)

    def __len__(self) -> int:
        return len(self.samples)

    def conditions(self, numbers: Sequence[int]) -> Conditions:
        return paired_conditions(self.teacher, numbers)

    def grow(self, allowance: Allowance, most: int = MOST) -> None:
        """To as many samples as the allowance would pay for in all, or for as long as it has time."""
        teacher = self.teacher
        most = min(most, max(MOST_VALUES // math.prod(teacher.shape), 4 * FEWEST))
        numbers = range(len(self), allowance.count(self.sampler.passes, FEWEST, most))

        def with_noise(noise: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> dict[str, Tensor]:
            samples = teacher.clipped(self.sampler.sample(noise, conditions, generators).nan_to_num(0, 0, 0))
            return {"noise": noise, "samples": teacher.masked(samples, conditions)}

        def rows(some: range) -> dict[str, Tensor]:
            conditions_of = functools.partial(paired_conditions, teacher)
            return joined(
                [each for each, _ in draw(with_noise, teacher, some, f"{self.seed} store", self.limit, conditions_of)]
            )

        rounds = self.cluster.in_rounds(rows, numbers, FEWEST, self.limit.size, allowance)
        self.load_state_dict(joined([{name: each.cpu() for name, each in self.state_dict().items()}, *rounds]))

    def state_dict(self) -> dict[str, Tensor]:
        return {"noise": self.noise, "samples": self.samples}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.noise, self.samples = state["noise"].to(self.teacher.device), state["samples"].to(self.teacher.device)
