"""Layers that undo a diffusion bridge. With the bridge as their reverse model, their density has a bound."""

import itertools

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.layers import Gaussian
from hsivi_diffusers.vi.hierarchy import Hierarchy

__all__ = ["DenoisingHierarchy"]


def _log_prob(layer: Gaussian, x: Tensor) -> Tensor:
    return -((x - layer.mean).div(layer.std).square() / 2 + layer.std.log()).sum(-1)


class DenoisingHierarchy(Hierarchy):
    """Its bridge is z_{t+1} = a_t z_t + √(1 - a_t²) ε, shifted and scaled. Each coordinate learns its own a_t.

    So a coordinate that others depend on, such as a funnel's scale, can be settled in the layers before theirs.
    """

    def __init__(self, dim: int, hidden: int, num_layers: int) -> None:
        super().__init__(dim, num_layers)
        self.settings = {"dim": dim, "hidden": hidden, "num_layers": num_layers}
        sizes = (dim, hidden), (hidden, hidden), (hidden + 2 * dim, 2 * dim)
        self.weights = nn.ParameterList(torch.randn(num_layers, *size) / size[0] ** 0.5 for size in sizes)
        self.biases = nn.ParameterList(torch.zeros(num_layers, 1, size[1]) for size in sizes)
        nn.init.zeros_(self.weights[-1])
        abar = torch.linspace(3, -3, num_layers).sigmoid() if num_layers > 1 else torch.tensor([0.2])
        kept = abar / torch.cat([abar.new_ones(1), abar[:-1]])
        self.log_snr = nn.Parameter(kept.logit()[:, None, None].repeat(1, 1, dim))
        self.offset, self.log_stretch = (nn.Parameter(torch.zeros(num_layers, 1, dim)) for _ in range(2))

    @property
    def is_trained(self) -> bool:
        """Until then, the networks' last weights are zero, and the layers keep N(0, I) as it is."""
        return bool(self.weights[-1].any())

    def _layers(self, z: Tensor, which: slice) -> Gaussian:
        """Several layers at once, each on its own inputs: z is (layers, N, D).

        A network gives each coordinate a Gaussian prior, and Bayes' rule joins that with its noisy value. The untrained
        prior is N(0, 1). A narrow one makes a neck, and a wide one a heavy tail.
        """

        def linear(k: int, x: Tensor) -> Tensor:
            return torch.baddbmm(self.biases[k][which], x, self.weights[k][which])

        tamed, log_snr = z.asinh(), self.log_snr[which]
        hidden = nn.functional.silu(linear(1, nn.functional.silu(linear(0, 1.5 * tamed))))
        centre, log_scale = linear(2, torch.cat([hidden, tamed, z.clamp(-5, 5) / 2], 2)).chunk(2, 2)
        noisy = (z * self.log_stretch[which].exp() + self.offset[which]) / log_snr.sigmoid().sqrt()
        trust = log_snr + 16 * (log_scale / 8).tanh()
        return Gaussian(centre.lerp(noisy, trust.sigmoid()), ((nn.functional.logsigmoid(trust) - log_snr) / 2).exp())

    def forward(self, z: Tensor, t: int) -> Gaussian:
        return Gaussian(*(part[0] for part in self._layers(z[None], slice(t, t + 1))))

    def _bridge(self, z: Tensor, which: slice | int = slice(None)) -> Gaussian:
        log_snr, shrink = self.log_snr[which], self.log_stretch[which].neg().exp()
        mean, std = log_snr.sigmoid().sqrt() * z - self.offset[which], log_snr.neg().sigmoid().sqrt()
        return Gaussian(shrink * mean, shrink * std)

    def ascend(self, z: Tensor) -> Tensor:
        """Paths (T + 1, N, D) up the bridge from z_0."""
        noise = torch.randn(self.num_layers, *z.shape)
        path = itertools.accumulate(range(self.num_layers), lambda z, t: self._bridge(z, t).draw(noise[t]), initial=z)
        return torch.stack(list(path))

    def bound(self, path: Tensor) -> Tensor:
        """log q(path) - log r(path | z_0), with r the bridge, and without the constant of N(0, I).

        Its mean is a lower bound on log q(z_0) on the bridge's paths, and an upper bound on the layers' own.
        """
        down, up = self._layers(path[1:], slice(None)), self._bridge(path[:-1])
        return (_log_prob(down, path[:-1]) - _log_prob(up, path[1:])).sum(0) - path[-1].square().sum(1) / 2
