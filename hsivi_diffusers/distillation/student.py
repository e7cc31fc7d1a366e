"""The student: T layers that share one network, each sample at a layer of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian, Layers, LogGamma, layer_ends
from hsivi_diffusers.distillation.format2 import channel_gain
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.teacher.conditioning import joined, taken
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Inputs", "Student", "normal"]

Generators = torch.Generator | list[torch.Generator]


class Inputs(NamedTuple):
    """A batch for the layers: sample k is at level `layer[k] + 1`."""

    x: Tensor
    layer: Tensor
    given: Given

    def rows(self, start: int, stop: int) -> "Inputs":
        return Inputs(self.x[start:stop], self.layer[start:stop], taken(self.given, slice(start, stop)))

    def split(self, size: int) -> list["Inputs"]:
        return [self.rows(start, start + size) for start in range(0, len(self.x), size)]

    @staticmethod
    def join(parts: Sequence["Inputs"]) -> "Inputs":
        given = joined([part.given for part in parts])
        return Inputs(torch.cat([part.x for part in parts]), torch.cat([part.layer for part in parts]), given)


def normal(like: Tensor, generator: Generators) -> Tensor:
    return randn_tensor(like.shape, generator, like.device)


class Student(Layers):
    """It starts as DDIM with noise level `eta` on a copy of the teacher.

    Args:
        channel_covariance: See `format2.Retired`.
    """

    levels: Tensor

    def __init__(
        self,
        teacher: Denoiser,
        levels: Sequence[int],
        eta: float,
        variance: str,
        channel_covariance: Sequence[Sequence[float]] = (),
        min_steps: int | None = None,
    ) -> None:
        abar, gain = teacher.abar_at(levels), None
        if channel_covariance:
            end = layer_ends(len(levels) - 1, min_steps or len(levels) - 1)[-1]
            gain = channel_gain(torch.tensor(channel_covariance), *abar.cpu()[[-1, end]])
        super().__init__(abar, eta, min_steps, gain)
        self.denoiser = teacher.trainable_copy()
        self.log_gamma = LogGamma(variance, self.num_layers, teacher.shape).to(teacher.device)
        self.register_buffer("levels", torch.tensor(levels, device=teacher.device), persistent=False)

    def forward(self, inputs: Inputs, eps: Tensor | None = None) -> Gaussian:
        """Each sample's layer at the level where it ends, from the network's noise estimate unless another is given."""
        x, i = self.entering(inputs.x, inputs.layer), inputs.layer
        eps = self.denoiser(x, self.levels[i + 1], inputs.given) if eps is None else eps
        return self.gaussian(x, eps, i, self.log_gamma(i))

    def pass_on(self, layers: Gaussian, index: Tensor, generator: Generators) -> Tensor:
        """Inputs for the layers below the layers `index`."""
        return self.onward(layers, index).draw(normal(layers.mean, generator))

    @torch.no_grad()
    def descend(self, x: Tensor, given: Given, generator: Generators, steps: int | None = None) -> Tensor:
        """Take standard noise through the first few layers, or all. As in the scheduler, the last adds no noise."""
        x, last = self.starting_noise(x, given), self.num_layers - (steps or self.num_layers)
        for i in reversed(range(last, self.num_layers)):
            layer = self(Inputs(x, index := torch.full((len(x),), i, device=x.device), given))
            x = self.pass_on(layer, index, generator) if i > last else layer.mean
        return x

    def scheduler(self, **status: Any) -> HSIVIScheduler:
        def listed(parts: Any) -> dict[str, Any]:
            return {name: _listed(part) for name, part in parts._asdict().items()}

        return self.denoiser.scheduler(
            self.levels.tolist(),
            self.eta,
            log_gamma=_listed(self.log_gamma.weight),
            channel_gain=None if self.gain is None else self.gain.tolist(),
            min_steps=self.step_counts[0],
            prior=self.prior and listed(self.prior),
            regressions={name: listed(each) for name, each in self.regressions.items()} or None,
            **status,
        )


def _listed(values: Tensor) -> list[Any]:
    """In the fewest digits that give the same float32 again."""
    return values.detach().cpu().numpy().astype(str).astype(float).tolist()
