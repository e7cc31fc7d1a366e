"""The student: T layers that share one network, each sample at a layer of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor, nn

from hsivi_diffusers.core.layer import (
    Gaussian,
    LogGamma,
    channel_gain,
    channel_offsets,
    ddim_layer,
    diffuse,
    layer_ends,
    per_sample,
)
from hsivi_diffusers.core.prior import Prior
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
        min_steps: The fewest steps after which a chain can stop. By default it takes all.
        prior: What the first layer makes of its noise. By default it takes it as it is.
    """

    levels: Tensor
    ends: Tensor
    abar: Tensor
    gain: Tensor | None

    def __init__(
        self,
        teacher: Denoiser,
        levels: Sequence[int],
        eta: float,
        variance: str,
        channel_covariance: Sequence[Sequence[float]] = (),
        min_steps: int | None = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.num_layers, self.eta = len(levels) - 1, eta
        self.step_counts = range(min_steps or self.num_layers, self.num_layers + 1)
        self.denoiser = teacher.trainable_copy()
        self.log_gamma = LogGamma(variance, self.num_layers, teacher.shape).to(teacher.device)
        ends, abar = layer_ends(self.num_layers, self.step_counts[0]), teacher.abar_at(levels).cpu()
        gain = channel_gain(torch.tensor(channel_covariance), *abar[[-1, ends[-1]]]) if channel_covariance else None
        fixed = {"levels": torch.tensor(levels), "ends": torch.tensor(ends), "abar": abar, "gain": gain}
        for name, value in fixed.items():
            self.register_buffer(name, None if value is None else value.to(teacher.device), persistent=False)
        for name, value in prior._asdict().items() if prior else ():
            self.register_buffer(f"prior_{name}", value.to(teacher.device, copy=True))

    @property
    def prior(self) -> Prior | None:
        parts = [getattr(self, f"prior_{name}", None) for name in Prior._fields]
        return None if parts[0] is None else Prior(*cast(list[Tensor], parts))

    def entering(self, inputs: Inputs) -> Tensor:
        """What each sample's layer works on: the first layer's noise becomes a draw from the prior."""
        x, first = inputs.x, per_sample(inputs.layer == self.num_layers - 1, inputs.x)
        return torch.where(first, self.prior.from_noise(x, self.abar[-1]), x) if self.prior else x

    def forward(self, inputs: Inputs, eps: Tensor | None = None) -> Gaussian:
        """Each sample's layer at the level where it ends, from the network's noise estimate unless another is given."""
        x, i = self.entering(inputs), inputs.layer
        if eps is None:
            eps = self.denoiser(x, self.levels[i + 1], inputs.given)
        abar, abar_end = per_sample(self.abar[i + 1], x), per_sample(self.abar[self.ends[i]], x)
        mean, std = ddim_layer(x, eps, abar, abar_end, self.eta, self.log_gamma(i))
        if self.gain is not None:
            mean = mean + per_sample(i == self.num_layers - 1, x) * channel_offsets(x, self.gain)
        return Gaussian(mean, std)

    def pass_on(self, layers: Gaussian, index: Tensor, generator: Generators) -> Tensor:
        """Inputs for the layers below the layers `index`."""
        if len(self.step_counts) > 1:
            layers = diffuse(layers, *(per_sample(self.abar[i], layers.mean) for i in (self.ends[index], index)))
        return layers.draw(normal(layers.mean, generator))

    @torch.no_grad()
    def descend(self, x: Tensor, given: Given, generator: Generators, steps: int | None = None) -> Tensor:
        """Take starting noise through the first few layers, or all. As in the scheduler, the last adds no noise."""
        last = self.num_layers - (steps or self.num_layers)
        for i in reversed(range(last, self.num_layers)):
            layer = self(Inputs(x, index := torch.full((len(x),), i, device=x.device), given))
            x = self.pass_on(layer, index, generator) if i > last else layer.mean
        return x

    def scheduler(self) -> HSIVIScheduler:
        prior = self.prior and {name: _rounded(part, 6) for name, part in self.prior._asdict().items()}
        return self.denoiser.scheduler(
            self.levels.tolist(),
            self.eta,
            log_gamma=_rounded(self.log_gamma.weight, 4),
            channel_gain=None if self.gain is None else self.gain.tolist(),
            min_steps=self.step_counts[0],
            prior=prior,
        )


def _rounded(values: Tensor, decimals: int) -> list[Any]:
    return values.detach().cpu().double().round(decimals=decimals).tolist()
