"""A sampler's T layers, but for its network. The student trains through this, and the scheduler samples through it."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.layer import Gaussian, ddim_layer, diffuse, layer_ends, per_sample
from hsivi_diffusers.core.prior import Prior

__all__ = ["Layers"]


class Layers(nn.Module):
    """Layer i takes a sample from the level `abar[i + 1]` to `abar[i]`. An `index` is one layer, or one per sample.

    Args:
        min_steps: The fewest steps after which a chain can stop. By default it takes all.
        gain: A (C, C) matrix. The first layer adds its product with the starting noise's channel means.
    """

    abar: Tensor
    ends: Tensor
    gain: Tensor | None

    def __init__(self, abar: Tensor, eta: float, min_steps: int | None = None, gain: Tensor | None = None) -> None:
        super().__init__()
        self.num_layers, self.eta = len(abar) - 1, eta
        self.step_counts = range(min_steps or self.num_layers, self.num_layers + 1)
        ends = torch.tensor(layer_ends(self.num_layers, self.step_counts[0]))
        for name, value in {"abar": abar, "ends": ends, "gain": gain}.items():
            self.register_buffer(name, None if value is None else value.to(abar.device), persistent=False)

    def start_from(self, prior: Prior) -> None:
        """From now on, the first layer turns its noise into a draw from this prior."""
        for name, value in prior._asdict().items():
            laid_out = value.clone(memory_format=torch.contiguous_format)  # As a checkpoint has it, so that sums agree.
            self.register_buffer(f"prior_{name}", laid_out.to(self.abar.device))

    @property
    def prior(self) -> Prior | None:
        parts = [getattr(self, f"prior_{name}", None) for name in Prior._fields]
        return None if parts[0] is None else Prior(*cast(list[Tensor], parts))

    def if_first(self, index: Tensor | int, changed: Callable[[], Tensor], x: Tensor) -> Tensor:
        """x, but `changed` for the samples at the first layer."""
        first = index == self.num_layers - 1
        if isinstance(first, Tensor):
            return torch.where(per_sample(first, x), changed(), x)
        return changed() if first else x

    def entering(self, x: Tensor, index: Tensor | int) -> Tensor:
        """What a layer works on."""
        if (prior := self.prior) is None:
            return x
        return self.if_first(index, lambda: prior.from_noise(x, self.abar[-1]), x)

    def gaussian(self, x: Tensor, eps: Tensor, index: Tensor | int, log_gamma: Tensor) -> Gaussian:
        """The layer at the level where it ends, from what it works on and the estimate of the noise in that."""
        abar, abar_end = per_sample(self.abar[index + 1], x), per_sample(self.abar[self.ends][index], x)
        mean, std = ddim_layer(x, eps, abar, abar_end, self.eta, log_gamma)
        if (gain := self.gain) is None:
            return Gaussian(mean, std)
        offsets = (x.mean((2, 3), keepdim=True)[:, None] * gain[..., None, None]).sum(2)
        return Gaussian(self.if_first(index, lambda: mean + offsets, mean), std)

    def onward(self, layer: Gaussian, index: Tensor | int) -> Gaussian:
        """That Gaussian at the level where the next layer starts."""
        if len(self.step_counts) == 1:
            return layer
        return diffuse(layer, *(per_sample(abar[index], layer.mean) for abar in (self.abar[self.ends], self.abar)))
