"""Many short Markov chains at once. They show the layers where the mass is, and check the fit afterwards.

Exact MCMC moves leave the true posterior as it is, so a good fit agrees with the chains' points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.vi.pilot import Pilot
from hsivi_diffusers.vi.target import LogDensity, value_and_score

CHAINS = 512
MOST_LEAPFROG_STEPS = 20


class Proposal(NamedTuple):
    """For jumps. `draw(n)` gives n points with their log density, and `log_prob` gives that of other points.

    Both may be estimates by one hidden path, whose other terms cancel in the acceptance ratio.
    """

    draw: Callable[[int], tuple[Tensor, Tensor]]
    log_prob: LogDensity


class MarkovChains:
    """Points `x` (N, D), moved in ways that leave a density unchanged. They tune one step size for all together."""

    def __init__(self, log_density: LogDensity, x: Tensor, pilot: Pilot) -> None:
        self.log_density, self.x, self._root = log_density, x.double(), torch.linalg.cholesky(pilot.within)
        self._value, self._score = value_and_score(log_density, self.x)
        mixture = pilot.mixture()
        self._modes = Proposal(lambda count: (y := mixture.sample((count,)), mixture.log_prob(y)), mixture.log_prob)
        self._longest = 1.2 * x.shape[1] ** -0.25
        self._shortest = self._longest / 2

    def _accept(self, y: Tensor, value: Tensor, score: Tensor, correction: Tensor) -> Tensor:
        taken = torch.rand_like(correction).log() < value - self._value + correction
        self.x, self._score = y.where(taken[:, None], self.x), score.where(taken[:, None], self._score)
        self._value = value.where(taken, self._value)
        return taken

    def _length(self) -> float:
        """Of a trajectory: a quarter period along the coordinate in which the chains have spread furthest."""
        spread = torch.linalg.solve_triangular(self._root, self.x.T, upper=False).std(1).max()
        return 1.5 * float(spread.clamp(1, 4))

    def hmc_step(self) -> None:
        """One move of HMC. Step sizes span a range, from what is mostly taken to what suits the narrowest neck."""
        count, dim = self.x.shape
        share = torch.rand_like(self.x[:, :1])
        size = self._longest * (self._shortest / self._longest) ** share
        momentum = torch.randn_like(self.x)
        y = self.x
        score = self._score
        sound = torch.ones(count, 1, dtype=torch.bool)
        energy = momentum.square().sum(1) / 2
        for _ in range(min(math.ceil(self._length() / math.sqrt(self._longest * self._shortest)), MOST_LEAPFROG_STEPS)):
            momentum = momentum + size / 2 * (score @ self._root)
            # A trajectory that flies off is refused, before it gets to where the user's code might fail.
            sound &= momentum.norm(dim=1, keepdim=True) < 10 + 3 * dim**0.5
            y = torch.where(sound, y + size * momentum @ self._root.T, self.x)
            value, score = value_and_score(self.log_density, y)
            sound &= value.isfinite()[:, None]
            momentum = momentum + size / 2 * (score @ self._root)
        sound &= momentum.norm(dim=1, keepdim=True) < 10 + 3 * dim**0.5
        taken = self._accept(y, value, score, (energy - momentum.square().sum(1) / 2).where(sound[:, 0], -torch.inf))
        long, *_, short = (float(part.mean()) for part in taken.double()[share[:, 0].argsort()].chunk(4))
        self._longest *= math.exp(long - 0.55)
        self._shortest *= math.exp(4 * (short - 0.975))
        self._shortest = min(max(self._shortest, self._longest / 100), self._longest / 2)

    @torch.no_grad()
    def jump(self, proposal: Proposal | None = None) -> None:
        """One independence move, by default from the pilot: HMC alone would never cross from one mode to another."""
        proposal = proposal or self._modes
        y, log_prob = proposal.draw(len(self.x))
        self._accept(y, *value_and_score(self.log_density, y), proposal.log_prob(self.x) - log_prob)

    def run(self, moves: int, proposal: Proposal | None = None) -> Tensor:
        """The points after each move, (moves, N, D)."""
        states = []
        for _ in range(moves):
            self.jump(proposal)
            self.hmc_step()
            states.append(self.x)
        return torch.stack(states)

    def settle(self, most_moves: int, proposal: Proposal | None = None) -> Tensor:
        """Run until the chains have forgotten where they were, and as long again. Returns that half's points (M, D)."""
        start, moves = self.x, 0
        while 2 * moves < most_moves and (moves == 0 or _memory(start, self.x) > 0.2):
            moves += len(self.run(4, proposal))
        return self.run(max(moves, 10), proposal).flatten(0, 1)


def _memory(start: Tensor, now: Tensor) -> float:
    """The highest correlation that any coordinate's rank, or its distance from the middle rank, has with its start."""
    ranks = torch.stack([start, now]).argsort(1).argsort(1) / (len(start) - 1) - 0.5
    both = torch.cat([ranks, ranks.abs() - 0.25], 2)
    return float(torch.cosine_similarity(both[0], both[1], dim=0).max())


def are_apart(log_density: LogDensity, pilot: Pilot) -> bool:
    """Whether the pilot's Gaussians sit on modes that HMC cannot cross between, and not along one curved mode."""
    if (count := len(pilot.weights)) == 1:
        return False
    modes, homes = pilot.mixture().component_distribution, torch.arange(CHAINS) % count
    chains = MarkovChains(log_density, modes.sample((CHAINS,))[range(CHAINS), homes], pilot)
    for _ in range(12):
        chains.hmc_step()
    ends = modes.log_prob(chains.x[:, None]).argmax(1)
    crossed = (homes * count + ends).bincount(minlength=count**2).view(count, count) > 0.03 * CHAINS / count
    gaps = pilot.means[:, None] - pilot.means
    whitened = torch.linalg.solve(pilot.covariances[:, None] + pilot.covariances, gaps[..., None])[..., 0]
    near = (gaps * whitened).sum(2) < 16
    linked = torch.linalg.matrix_power((near | crossed | crossed.T).double(), count)
    weighty = pilot.weights > 0.02
    return not linked[weighty][:, weighty].all()


def moments(log_density: LogDensity, pilot: Pilot) -> tuple[Tensor, Tensor]:
    """The density's mean and covariance: the pilot's, corrected wherever chains show them to be off beyond chance.

    Gaussian variational inference is too narrow for a curved density. But it is exact for a Gaussian one, where
    the chains' own moments would only add noise.
    """
    root = torch.linalg.cholesky(pilot.covariance)
    x = MarkovChains(log_density, pilot.mixture().sample((CHAINS,)), pilot).settle(40)
    z = torch.linalg.solve_triangular(root, (x - pilot.mean).T, upper=False)
    variances, axes = torch.linalg.eigh(torch.atleast_2d(z.cov()))
    # The Marchenko-Pastur edge, with a margin. A chain's points count as three independent ones.
    chance = (len(z) ** 0.5 + 3) / (3 * CHAINS) ** 0.5
    variances = variances.where((variances.sqrt() - 1).abs() > chance, 1)
    shift = z.mean(1) * (z.mean(1).norm() > chance)
    return pilot.mean + root @ shift, root @ (axes * variances) @ axes.T @ root.T


POINTS_PER_DRAW = 12  # Of a chain in a far tail, that are worth about one independent draw.


@dataclass(frozen=True)
class Diagnostic:
    """How far Markov chains are from the fit's draws, in the worst coordinate. It misses a mode that nothing found.

    Attributes:
        mean_shift: In standard deviations.
        scale_ratio: Of the standard deviations, the larger over the smaller.
        shape_change: The Kolmogorov-Smirnov distance between the marginals.
    """

    mean_shift: float
    scale_ratio: float
    shape_change: float

    @property
    def ok(self) -> bool:
        return self.mean_shift < 0.2 and self.scale_ratio < 1.2 and self.shape_change < 0.08

    def __str__(self) -> str:
        moved = (
            f"MCMC moves its means by at most {self.mean_shift:.2f} sd, scales by a factor of "
            f"{self.scale_ratio:.2f}, and marginals by {self.shape_change:.2f} (limits: 0.2, 1.2 and 0.08)."
        )
        return (
            f"Good fit: {moved}" if self.ok else f"POOR FIT: {moved} Raise `steps` or `num_layers`, or reparametrise."
        )


def diagnose(before: Tensor, after: Tensor) -> Diagnostic:
    """From the fit's draws (N, D), and the points (M, D) of Markov chains.

    A heavy tail's standard deviation rests on few points, so its added sampling noise is subtracted.
    """
    (std, mean), (own_std, own_mean) = torch.std_mean(after, 0), torch.std_mean(before, 0)
    kurtosis = ((after - mean) / std).pow(4).mean(0).clamp(min=3)
    allowance = ((kurtosis - 1).sqrt() - math.sqrt(2)) / math.sqrt(len(after) / POINTS_PER_DRAW)
    ordered, moved = (each.T.sort().values.contiguous() for each in (before, after))
    shares = [torch.searchsorted(each, ordered, right=True) / each.shape[1] for each in (moved, ordered)]
    return Diagnostic(
        mean_shift=float(((mean - own_mean) / std).abs().nan_to_num(0).max()),
        scale_ratio=float(((std / own_std).log().abs() - allowance).nan_to_num(0).clamp(min=0).max().exp()),
        shape_change=float((shares[0] - shares[1]).abs().max()),
    )
