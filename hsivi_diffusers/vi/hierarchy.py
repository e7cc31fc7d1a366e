"""The hierarchical semi-implicit distribution (Definition 1), with each layer in its own rung's frame."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.scheduling_hsivi import Gaussian


class Networks(nn.Module):
    """A small MLP for each layer, or one that all share and that is told which layer it serves. They start at zero."""

    def __init__(self, dim: int, hidden: int, num_layers: int, shared: bool, heads: int = 1) -> None:
        super().__init__()
        self.shared = shared
        self.offsets = nn.Parameter(torch.randn(num_layers, hidden)) if shared else None
        count = 1 if shared else num_layers
        self.first, self.middle, self.last, self.direct = (
            nn.ModuleList(nn.Linear(*sizes) for _ in range(count))
            for sizes in ((dim, hidden), (hidden, hidden), (hidden, heads * dim), (dim, heads * dim))
        )
        for weight in (*self.last.parameters(), *self.direct.parameters()):
            nn.init.zeros_(weight)

    def forward(self, z: Tensor, t: int) -> Tensor:
        k = 0 if self.shared else t
        hidden = self.first[k](z) if self.offsets is None else self.first[k](z) + self.offsets[t]
        # Waves at the scale of one mode let the network tell modes apart in hundreds of updates, not many thousands.
        waves, ramps = hidden.chunk(2, 1)
        phases = torch.arange(waves.shape[1], device=z.device)
        features = torch.cat([(1.5 * waves + phases).sin(), nn.functional.silu(ramps)], 1)
        hidden = nn.functional.silu(self.middle[k](features))
        return self.last[k](hidden) + 0.1 * self.direct[k](z)


class Hierarchy(nn.Module):
    """z_T ~ N(0, I);   z_t ~ N(mean_t(z_{t+1}), std_t(z_{t+1})²);   x_t = loc_t + scale_t z_t.

    Untrained, each layer keeps N(0, I) as it is, so that a fit starts from its frame's mean and covariance.

    Attributes:
        settings: The arguments that build it again.
    """

    loc: Tensor
    scale: Tensor
    settings: dict[str, Any]

    def __init__(self, dim: int, num_layers: int) -> None:
        super().__init__()
        self.dim, self.num_layers = dim, num_layers
        self.register_buffer("loc", torch.zeros(num_layers, dim, dtype=torch.float64))
        self.register_buffer("scale", torch.zeros(num_layers, dim, dim, dtype=torch.float64))

    def forward(self, z: Tensor, t: int) -> Gaussian:
        raise NotImplementedError

    def walk(self, count: int, stop: int = 0, generator: torch.Generator | None = None) -> list[Tensor]:
        """Draws of z_T, ..., z_stop, with gradients."""

        def noise() -> Tensor:
            device = self.loc.device if generator is None else generator.device
            z = torch.randn(count, self.dim, generator=generator, device=device, dtype=torch.float32)
            return z.to(self.loc.device)

        chain = [noise()]
        for t in reversed(range(stop, self.num_layers)):
            chain.append(self(chain[-1], t).draw(noise()))
        return chain

    descend = torch.no_grad()(walk)

    def unframe(self, z: Tensor, t: int) -> Tensor:
        return self.loc[t] + z.double() @ self.scale[t].T

    def frame(self, x: Tensor) -> Tensor:
        """x_0 -> z_0."""
        return torch.linalg.solve_triangular(self.scale[0].T, x - self.loc[0], upper=True, left=False).float()


class ShiftingHierarchy(Hierarchy):
    """The layers of the paper's objectives: each network shifts its input, in units of the `width` of a mode."""

    width: Tensor

    def __init__(self, dim: int, hidden: int, num_layers: int, shared: bool) -> None:
        super().__init__(dim, num_layers)
        self.settings = {"dim": dim, "hidden": hidden, "num_layers": num_layers, "shared": shared}
        # A layer's standard deviation starts at this share of a mode's width. It then passes on about two nats of its
        # input in any dimension, which is within the log(K + 1) that the K-sample bound can account for.
        self._start = max(0.6, math.exp(-2 / dim))
        self.networks = Networks(dim, hidden, num_layers, shared, heads=2)
        self.log_gamma = nn.Embedding.from_pretrained(torch.zeros(num_layers, dim), freeze=False)
        self.register_buffer("width", torch.ones(num_layers, dim))

    def forward(self, z: Tensor, t: int) -> Gaussian:
        shift, spread = self.networks(z / self.width[t], t).chunk(2, 1)
        std = self.width[t] * self._start * (self.log_gamma.weight[t] + 2 * (spread / 4).tanh()).exp()
        return Gaussian((1 - (self._start * self.width[t]).square()).sqrt() * z + self.width[t] * shift, std)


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
