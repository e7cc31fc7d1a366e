"""The sampler while it is trained: T layers that share one network, each sample at a layer of its own."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.layer import Gaussian, LogGamma, ddim_layer, per_sample
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Inputs", "Student", "normal"]


class Inputs(NamedTuple):
    """A batch for the layers: sample k is at level `layer[k] + 1`."""

    x: Tensor
    layer: Tensor
    labels: Tensor | None


def normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, device=generator.device).to(like.device)


class Student(nn.Module):
    """It starts as DDIM with noise level `eta` on a copy of the teacher."""

    levels: Tensor
    abar: Tensor

    def __init__(self, teacher: Denoiser, levels: Sequence[int], eta: float, variance: str) -> None:
        super().__init__()
        self.num_layers, self.eta = len(levels) - 1, eta
        self.denoiser = copy.deepcopy(teacher).requires_grad_(True)
        self.log_gamma = LogGamma(variance, self.num_layers, teacher.shape).to(teacher.device)
        self.register_buffer("levels", torch.tensor(levels, device=teacher.device), persistent=False)
        self.register_buffer("abar", teacher.abar_at(levels), persistent=False)

    def forward(self, inputs: Inputs, eps: Tensor | None = None) -> Gaussian:
        """Each sample's layer, from the network's noise estimate unless another is given."""
        x, i, labels = inputs
        if eps is None:
            eps = self.denoiser(x, self.levels[i + 1], labels)
        abar, abar_next = per_sample(self.abar[i + 1], x), per_sample(self.abar[i], x)
        return ddim_layer(x, eps, abar, abar_next, self.eta, self.log_gamma(i))

    @torch.no_grad()
    def descend(self, x: Tensor, labels: Tensor | None, generator: torch.Generator, stop: int = 0) -> Tensor:
        """Take starting noise down to level `stop`. As in the scheduler, the last layer adds no noise."""
        for i in reversed(range(stop, self.num_layers)):
            layer = self(Inputs(x, torch.full((len(x),), i, device=x.device), labels))
            x = layer.draw(normal(x, generator)) if i > 0 else layer.mean
        return x

    def scheduler(self) -> HSIVIScheduler:
        return self.denoiser.scheduler(self.levels.tolist(), self.eta, self.log_gamma.weight.detach())
