"""The hierarchical semi-implicit distribution (Definition 1), with each layer in its own rung's frame."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.layers import Gaussian, LogGamma

__all__ = ["Hierarchy", "Networks", "ShiftingHierarchy"]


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
            return torch.randn(count, self.dim, generator=generator, device=device, dtype=torch.float32).to(
                self.loc.device
            )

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
        self.log_gamma = LogGamma("per_layer", num_layers, (dim,))
        self.register_buffer("width", torch.ones(num_layers, dim))

    def forward(self, z: Tensor, t: int) -> Gaussian:
        shift, spread = self.networks(z / self.width[t], t).chunk(2, 1)
        std = self.width[t] * self._start * (self.log_gamma(t) + 2 * (spread / 4).tanh()).exp()
        return Gaussian((1 - (self._start * self.width[t]).square()).sqrt() * z + self.width[t] * shift, std)
