"""The student: T layers that share one network, each sample at a layer of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor, nn

from hsivi_diffusers.core.layer import Gaussian, LogGamma, channel_gain, channel_offsets, ddim_layer, per_sample
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Inputs", "Student", "normal"]

Generators = torch.Generator | list[torch.Generator]


class Inputs(NamedTuple):
    """A batch for the layers: sample k is at level `layer[k] + 1`."""

    x: Tensor
    layer: Tensor
    given: Given

    def rows(self, start: int, stop: int) -> "Inputs":
        given = {name: rows[start:stop] for name, rows in self.given.items()}
        return Inputs(self.x[start:stop], self.layer[start:stop], given)

    def split(self, size: int) -> list["Inputs"]:
        return [self.rows(start, start + size) for start in range(0, len(self.x), size)]

    @staticmethod
    def join(parts: Sequence["Inputs"]) -> "Inputs":
        given = {name: torch.cat([part.given[name] for part in parts]) for name in parts[0].given}
        return Inputs(torch.cat([part.x for part in parts]), torch.cat([part.layer for part in parts]), given)


def normal(like: Tensor, generator: Generators) -> Tensor:
    return randn_tensor(like.shape, generator, like.device)


class Student(nn.Module):
    """It starts as DDIM with noise level `eta` on a copy of the teacher.

    Args:
        channel_covariance: The teacher's, if the first layer is to have a `channel_gain`.
    """

    levels: Tensor
    abar: Tensor
    gain: Tensor | None

    def __init__(
        self,
        teacher: Denoiser,
        levels: Sequence[int],
        eta: float,
        variance: str,
        channel_covariance: Sequence[Sequence[float]] = (),
    ) -> None:
        super().__init__()
        self.num_layers, self.eta = len(levels) - 1, eta
        self.denoiser = teacher.trainable_copy()
        self.log_gamma = LogGamma(variance, self.num_layers, teacher.shape).to(teacher.device)
        self.register_buffer("levels", torch.tensor(levels, device=teacher.device), persistent=False)
        self.register_buffer("abar", teacher.abar_at(levels), persistent=False)
        gain = (
            channel_gain(torch.tensor(channel_covariance), *self.abar[[-1, -2]].cpu()) if channel_covariance else None
        )
        self.register_buffer("gain", None if gain is None else gain.to(teacher.device), persistent=False)

    def forward(self, inputs: Inputs, eps: Tensor | None = None) -> Gaussian:
        """Each sample's layer, from the network's noise estimate unless another is given."""
        x, i, given = inputs
        if eps is None:
            eps = self.denoiser(x, self.levels[i + 1], given)
        abar, abar_next = per_sample(self.abar[i + 1], x), per_sample(self.abar[i], x)
        mean, std = ddim_layer(x, eps, abar, abar_next, self.eta, self.log_gamma(i))
        if self.gain is not None:
            mean = mean + per_sample(i == self.num_layers - 1, x) * channel_offsets(x, self.gain)
        return Gaussian(mean, std)

    @torch.no_grad()
    def descend(self, x: Tensor, given: Given, generator: Generators, stop: int = 0) -> Tensor:
        """Take starting noise down to level `stop`. As in the scheduler, the last layer adds no noise."""
        for i in reversed(range(stop, self.num_layers)):
            layer = self(Inputs(x, torch.full((len(x),), i, device=x.device), given))
            x = layer.draw(normal(x, generator)) if i > 0 else layer.mean
        return x

    def scheduler(self) -> HSIVIScheduler:
        return self.denoiser.scheduler(self.levels.tolist(), self.eta, self.log_gamma.weight.detach(), self.gain)
