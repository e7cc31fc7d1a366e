"""A short run of many Markov chains. It sizes the layers' frames before training and checks the fit afterwards."""

import torch
from torch import Tensor

from hsivi_diffusers.vi.pilot import Pilot
from hsivi_diffusers.vi.target import LogDensity, value_and_score

__all__ = ["CHAINS", "moments", "run_chains"]

CHAINS = 3000
LEAPS = 10


def _accept(x: Tensor, proposal: Tensor, log_ratio: Tensor) -> Tensor:
    return torch.where((torch.rand_like(log_ratio).log() < log_ratio)[:, None], proposal, x)


def _hamiltonian(log_density: LogDensity, x: Tensor, root: Tensor) -> Tensor:
    """One move of HMC in the metric `root`. Step sizes span two decades, so that some suit a narrow neck."""
    size = x.shape[1] ** -0.25 * 10 ** (-2 * torch.rand_like(x[:, :1]).square())
    momentum, y, sound = torch.randn_like(x), x, torch.ones_like(size, dtype=torch.bool)
    value, score = value_and_score(log_density, y)
    energy = momentum.square().sum(1) / 2 - value
    for _ in range(LEAPS):
        momentum = momentum + size / 2 * (score @ root)
        # A trajectory that flies off is refused, before it gets to where the user's code might fail.
        sound &= momentum.norm(dim=1, keepdim=True) < 10 + 3 * x.shape[1] ** 0.5
        y = torch.where(sound, y + size * momentum @ root.T, x)
        value, score = value_and_score(log_density, y)
        momentum = momentum + size / 2 * (score @ root)
    return _accept(x, y, energy - momentum.square().sum(1) / 2 + value)


@torch.no_grad()
def _jump(log_density: LogDensity, x: Tensor, pilot: Pilot) -> Tensor:
    """One independence move, from the pilot's mixture: HMC alone would never cross from one mode to another."""
    mixture = pilot.mixture()
    y = mixture.sample((len(x),))
    return _accept(x, y, log_density(y) - mixture.log_prob(y) - log_density(x) + mixture.log_prob(x))


def run_chains(log_density: LogDensity, x: Tensor, pilot: Pilot, moves: int = 30) -> Tensor:
    """Move each row of x (N, D) by steps that leave the density unchanged."""
    x, root = x.double(), torch.linalg.cholesky(pilot.within)
    for move in range(moves):
        x = _hamiltonian(log_density, _jump(log_density, x, pilot) if move % 5 == 0 else x, root)
    return x


def moments(log_density: LogDensity, pilot: Pilot) -> tuple[Tensor, Tensor]:
    """The density's mean and covariance: the pilot's, corrected wherever chains show them to be off beyond chance.

    Gaussian variational inference is too narrow for a curved density. But it is exact for a Gaussian one, where
    the chains' own moments would only add noise.
    """
    root = torch.linalg.cholesky(pilot.covariance)
    count = CHAINS if len(root) <= 64 else max(CHAINS // 4, 2 * len(root))
    x = run_chains(log_density, pilot.mixture().sample((count,)), pilot, 20)
    z = torch.linalg.solve_triangular(root, (x - pilot.mean).T, upper=False)
    variances, axes = torch.linalg.eigh(torch.atleast_2d(z.cov()))
    chance = (len(z) ** 0.5 + 3) / count**0.5  # The Marchenko-Pastur edge, with a margin.
    variances = variances.where((variances.sqrt() - 1).abs() > chance, 1)
    shift = z.mean(1) * (z.mean(1).norm() > chance)
    return pilot.mean + root @ shift, root @ (axes * variances) @ axes.T @ root.T
