"""Training by maximum likelihood on the points of Markov chains: Markovian score climbing (Naesseth et al., 2020).

The paper's objectives are expectations under the fit, so a tail that it lacks costs little. This one is an expectation
under the posterior, where that costs much. The chains in turn jump by the fit, which takes them through necks and along
curves where HMC crawls.
"""

import collections
from collections.abc import Callable

import torch
from torch import Tensor

from hsivi_diffusers.vi.hierarchy import DenoisingHierarchy
from hsivi_diffusers.vi.mcmc import CHAINS, MarkovChains, Proposal, diagnose
from hsivi_diffusers.vi.pilot import Pilot
from hsivi_diffusers.vi.target import Target
from hsivi_diffusers.vi.training import ROUND, paced

HIDDEN, BATCH = 48, 256
LEARNING_RATE, LEVEL_LEARNING_RATE = 8e-3, 1.5e-2
MOVES, REMEMBERED = 6, 6  # In each round; and the rounds whose points are trained on.
# From this progress on, two more losses take back the stray draws that maximum likelihood does not mind.
TRIMMING, REVERSE_WEIGHT, MARGINAL_WEIGHT = 0.5, 0.5, 15


def fit_by_likelihood(
    target: Target, pilot: Pilot, num_layers: int, steps: int | None, tick: Callable[[], object]
) -> tuple[DenoisingHierarchy, Tensor]:
    """The layers, and points of the chains that they were not trained on."""
    hierarchy = DenoisingHierarchy(pilot.means.shape[1], HIDDEN, num_layers)
    hierarchy.loc[:], hierarchy.scale[:] = pilot.mean, torch.linalg.cholesky(pilot.covariance)
    chains = MarkovChains(target, pilot.mixture().sample((CHAINS,)), pilot)
    points = chains.settle(32)
    if steps is None and len(pilot.weights) == 1 and _is_gaussian(target, pilot, points):
        return hierarchy, points
    hierarchy.loc[:], hierarchy.scale[:] = points.mean(0), hierarchy.scale[0] * hierarchy.frame(points).std(0)
    _climb(hierarchy, target, chains, points, steps, tick)
    return hierarchy, chains.run(24, _proposal(hierarchy)).flatten(0, 1)


@torch.no_grad()
def _is_gaussian(target: Target, pilot: Pilot, points: Tensor) -> bool:
    """Whether the pilot is so near that layers have nothing to add. Half the log ratio's variance is about the KL."""
    gaussian, last = pilot.mixture(), points[-2 * CHAINS :]
    divergence, drift = (target(last) - gaussian.log_prob(last)).var() / 2, diagnose(gaussian.sample((20_000,)), points)
    return bool(divergence < (0.05 if drift.mean_shift < 0.06 and drift.scale_ratio < 1.05 else 0.005))


def _proposal(hierarchy: DenoisingHierarchy) -> Proposal:
    def draw(count: int) -> tuple[Tensor, Tensor]:
        path = torch.stack(hierarchy.descend(count)[::-1])
        return hierarchy.unframe(path[0], 0), hierarchy.bound(path).double()

    return Proposal(draw, lambda x: hierarchy.bound(hierarchy.ascend(hierarchy.frame(x))).double())


def _trimming_loss(hierarchy: DenoisingHierarchy, target: Target, points: Tensor) -> Tensor:
    """The reverse KL's bound, and each coordinate's Wasserstein distance from the `points`, with far tails damped."""
    path = torch.stack(hierarchy.walk(BATCH)[::-1])
    ratios = hierarchy.bound(path) - target(x := hierarchy.unframe(path[0], 0))
    x, points = target.on_both_scales(x), target.on_both_scales(points)
    spread, centre = torch.std_mean(points, 0)
    ours, theirs = (
        (5 * ((each - centre) / spread / 5).asinh()).unflatten(0, (2, -1)).sort(1).values for each in (x, points)
    )
    # The product of two halves' gaps. One gap's square would also count its sampling noise, and so shorten the tails.
    first, second = ours - theirs.unflatten(1, (BATCH // 2, -1)).mean(2)
    return REVERSE_WEIGHT * ratios[ratios.isfinite()].mean() + MARGINAL_WEIGHT * (first * second).mean(0).sum()


def _climb(
    hierarchy: DenoisingHierarchy,
    target: Target,
    chains: MarkovChains,
    points: Tensor,
    steps: int | None,
    tick: Callable[[], object],
) -> None:
    """Train all layers, at first on the chains' earlier `points`. The newest round's are held out, to show the gain."""
    # A coordinate that depends on others is a mixture, and so has heavier tails. It starts by being settled later.
    tails = hierarchy.frame(points).pow(4).mean(0).log()
    hierarchy.log_snr.data -= (3 * (tails - tails.mean())).clamp(-2, 2)
    learning_rates = LEARNING_RATE * min(1, 16 / hierarchy.dim) ** 0.5, LEVEL_LEARNING_RATE
    networks = [weight for weight in hierarchy.parameters() if weight is not hierarchy.log_snr]
    optimizer = torch.optim.Adam([{"params": networks}, {"params": [hierarchy.log_snr]}], betas=(0.9, 0.99), fused=True)
    rounds, gains = collections.deque([points], maxlen=REMEMBERED + 1), list[float]()

    def likelihood(x: Tensor) -> Tensor:
        return hierarchy.bound(hierarchy.ascend(hierarchy.frame(x))).mean()

    @torch.no_grad()
    def held_out() -> float:
        with torch.random.fork_rng([]):  # With the same noise before and after a round.
            torch.default_generator.manual_seed(len(gains))
            return float(likelihood(rounds[-1]))

    def gained() -> float:
        gains.append(held_out() - before)
        return sum(gains)

    for step, progress in paced(steps, gained):
        if step % ROUND == 0:
            rounds.append(chains.run(MOVES, _proposal(hierarchy)).flatten(0, 1))
            points, before = torch.cat(list(rounds)[:-1]), held_out()
        batch = points[torch.randint(len(points), (4 * BATCH,))]
        loss = -likelihood(batch[:BATCH])
        if progress > TRIMMING:
            loss = loss + _trimming_loss(hierarchy, target, batch)
        for group, learning_rate in zip(optimizer.param_groups, learning_rates, strict=True):
            group["lr"] = learning_rate * min((step + 1) / 20, 1 - progress)
        optimizer.zero_grad()
        loss.backward(inputs=list(hierarchy.parameters()))
        if torch.nn.utils.clip_grad_norm_(hierarchy.parameters(), 5, foreach=True).isfinite():
            optimizer.step()
        tick()
