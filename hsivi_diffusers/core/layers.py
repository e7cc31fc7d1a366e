"""The Gaussian conditional layers q_t(x_t | x_{t+1}) of a sampler (Definition 1; appendices C.1 and E.2)."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.prior import Prior, Regression

__all__ = ["Gaussian", "Layers", "LogGamma", "ddim_layer", "diffuse", "layer_ends", "per_sample"]


class Gaussian(NamedTuple):
    """N(mean, diag(std²)) for each of N samples. `mean` is (N, ...), and `std` broadcasts against it."""

    mean: Tensor
    std: Tensor

    def draw(self, noise: Tensor) -> Tensor:
        """The reparametrisation x = mean + std · ε."""
        return self.mean + self.std * noise

    def pairwise_log_prob(self, x: Tensor) -> Tensor:
        """log N(x_m; mean_n, std_n²) for every pair: (M, ...) -> (M, N)."""
        precision = self.std.pow(-2).expand_as(self.mean).flatten(1)
        x, mean = x.flatten(1), self.mean.flatten(1)
        square = x.square() @ precision.T - 2 * x @ (mean * precision).T + (mean.square() * precision).sum(1)
        return 0.5 * ((precision / (2 * math.pi)).log().sum(1) - square)


class LogGamma(nn.Module):
    """The learned part of the variance: layer t's standard deviation is multiplied by exp(log_gamma[t]).

    `shared` is one diagonal for all layers (the paper's), `per_layer` one diagonal each, `isotropic` one number each.
    """

    def __init__(self, variance: str, num_layers: int, shape: tuple[int, ...]) -> None:
        super().__init__()
        sizes = {"shared": (1, *shape), "per_layer": (num_layers, *shape), "isotropic": (num_layers, *[1] * len(shape))}
        self.weight = nn.Parameter(torch.zeros(sizes[variance]))

    def forward(self, layer: Tensor | int) -> Tensor:
        if len(self.weight) == 1:
            return self.weight[0]
        # Unlike indexing, `index_select` sums its gradient in a fixed order on the CPU.
        return self.weight[layer] if isinstance(layer, int) else self.weight.index_select(0, layer)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """(N,) -> (N, 1, ..., 1), to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def diffuse(layer: Gaussian, abar: Tensor, abar_to: Tensor) -> Gaussian:
    """Carry a Gaussian at level ᾱ up the diffusion bridge (Example 2), to the noisier level ᾱ'.

    With a² = ᾱ' / ᾱ, the result is N(a · mean, a² std² + 1 - a²).
    """
    kept = abar_to / abar
    return Gaussian(kept.sqrt() * layer.mean, (kept * layer.std.square() + (1 - kept)).sqrt())


def layer_ends(num_layers: int, min_steps: int) -> list[int]:
    """The level at which each layer's Gaussian lies. Layer i ends at level i, or else clean, so that a chain can stop.

    Every step from the `min_steps`-th on ends clean. A chain that goes on is diffused from there to level i, with fresh
    noise, which still makes the layer a Gaussian.
    """
    return [0 if num_layers - i >= min_steps else i for i in range(num_layers)]


def ddim_layer(x: Tensor, eps: Tensor, abar: Tensor, abar_next: Tensor, eta: float, log_gamma: Tensor) -> Gaussian:
    """The layer that takes x from level ᾱ to the cleaner level ᾱ', given an estimate `eps` of the noise in x.

    It is a step of DDIM with noise level η, whose standard deviation s is scaled by a learned γ:

        s² = η² (1 - ᾱ') / (1 - ᾱ) · (1 - ᾱ / ᾱ')
        mean = √ᾱ' (x - √(1 - ᾱ) eps) / √ᾱ + √(1 - ᾱ' - s²) eps,    std = s γ
    """
    variance = eta**2 * (1 - abar_next) / (1 - abar) * (1 - abar / abar_next)
    gain = (abar_next / abar).sqrt()
    eps_gain = (1 - abar_next - variance).clamp(min=0).sqrt() - gain * (1 - abar).sqrt()
    return Gaussian(gain * x + eps_gain * eps, variance.sqrt() * log_gamma.exp())


class Layers(nn.Module):
    """A sampler but for its network. The student trains through this, and the scheduler samples through it.

    Layer i takes a sample from the level `abar[i + 1]` to `abar[i]`. An `index` is one layer, or one per sample.

    Args:
        min_steps: The fewest steps after which a chain can stop. By default it takes all.
        gain: A (C, C) matrix. The first layer adds its product with the starting noise's channel means.
    """

    abar: Tensor
    ends: Tensor
    gain: Tensor | None
    followed: tuple[str, ...] = ()

    def __init__(self, abar: Tensor, eta: float, min_steps: int | None = None, gain: Tensor | None = None) -> None:
        super().__init__()
        self.num_layers, self.eta = len(abar) - 1, eta
        self.step_counts = range(min_steps or self.num_layers, self.num_layers + 1)
        ends = torch.tensor(layer_ends(self.num_layers, self.step_counts[0]))
        for name, value in {"abar": abar, "ends": ends, "gain": gain}.items():
            self.register_buffer(name, None if value is None else value.to(abar.device), persistent=False)

    def start_from(self, prior: Prior, regressions: Mapping[str, Regression] | None = None) -> None:
        """From now on, the first layer turns its noise into a draw from this prior, which follows these conditions."""
        self.followed = tuple(regressions or ())
        parts: dict[str, Prior | Regression] = {f"follows_{name}": each for name, each in (regressions or {}).items()}
        for prefix, part in {"prior": prior, **parts}.items():
            for name, value in part._asdict().items():  # Laid out as a checkpoint has it, so that sums agree.
                laid_out = value.clone(memory_format=torch.contiguous_format)
                self.register_buffer(f"{prefix}_{name}", laid_out.to(self.abar.device))

    @property
    def prior(self) -> Prior | None:
        parts = [getattr(self, f"prior_{name}", None) for name in Prior._fields]
        return None if parts[0] is None else Prior(*cast(list[Tensor], parts))

    @property
    def regressions(self) -> dict[str, Regression]:
        return {
            name: Regression(*[getattr(self, f"follows_{name}_{field}") for field in Regression._fields])
            for name in self.followed
        }

    def starting_noise(self, z: Tensor, given: Mapping[str, Tensor]) -> Tensor:
        """Standard noise, moved so that the prior's draw shows its class and its conditions, as the top rung does."""
        if not self.followed or (prior := self.prior) is None:
            return z
        offsets = [each.offsets(given[name], prior.mean.shape) for name, each in self.regressions.items()]
        return prior.moved(z, sum(offsets[1:], offsets[0]), self.abar[-1])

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
