"""The Gaussian conditional layer q_t(x_t | x_{t+1}) (Definition 1; appendices C.1 and E.2)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

__all__ = [
    "Gaussian",
    "LogGamma",
    "ddim_layer",
    "diffuse",
    "layer_ends",
    "per_sample",
]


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
