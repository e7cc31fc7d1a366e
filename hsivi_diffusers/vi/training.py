"""The rungs of a posterior's bridge, and training the layers on them: in turn (Algorithm 1), or together (2)."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from hsivi_diffusers.bridge import geometric
from hsivi_diffusers.method.objectives import (
    conditional_noise,
    critic_loss,
    k_sample_loss,
    lower_bound_loss,
    score_matching_loss,
)
from hsivi_diffusers.scheduling_hsivi import Gaussian, diffuse
from hsivi_diffusers.vi.hierarchy import Networks, ShiftingHierarchy
from hsivi_diffusers.vi.mcmc import moments
from hsivi_diffusers.vi.pilot import Pilot, fit_pilot
from hsivi_diffusers.vi.target import LogDensity, value_and_score

BROADER = 3  # The default base's scale, as a multiple of the target's.
INNER_SAMPLES = 32  # For each estimate of a diffused density.


class Rung(NamedTuple):
    """p_t in the frame x = loc + scale · z, in which it has about zero mean and unit covariance.

    Args:
        log_density: Of z, unnormalised.
        width: (D,), the standard deviation of z within one mode.
    """

    log_density: LogDensity
    loc: Tensor
    scale: Tensor
    width: Tensor


def _framed(log_density: LogDensity, pilot: Pilot) -> Rung:
    loc, covariance = moments(log_density, pilot)
    scale = torch.linalg.cholesky(covariance)
    inverse = torch.linalg.inv(scale)
    width = (inverse @ pilot.within @ inverse.T).diagonal().sqrt().clamp(max=1).float()
    return Rung(lambda z: log_density(loc + z.double() @ scale.T).float(), loc, scale, width)


def _between(base: LogDensity, target: LogDensity, weight: float) -> LogDensity:
    return lambda x: geometric(base(x), target(x), weight)


def _levelled(broad: MultivariateNormal, pilot: Pilot, softness: float) -> LogDensity:
    """`broad`, raised or lowered around each mode to that mode's own height.

    Every rung then gives each mode its true share. Plain tempering evens the shares out, and the modes have parted
    before the later layers could put that right.
    """
    if len(pilot.weights) == 1:
        return broad.log_prob
    modes = MultivariateNormal(pilot.means, pilot.covariances, validate_args=False)
    peaks = modes.log_prob(pilot.means)
    lifts = pilot.weights.log() + peaks - broad.log_prob(pilot.means)
    return lambda x: broad.log_prob(x) + (softness * (modes.log_prob(x[..., None, :]) - peaks)).softmax(-1) @ lifts


def geometric_rungs(target: LogDensity, pilot: Pilot, num_layers: int, base: LogDensity | None) -> list[Rung]:
    """Example 1. From a given base, λ_t = 1 - t / T as in the paper.

    Otherwise the base is a Gaussian broader than the target, since a layer draws mass in more readily than it
    spreads it out. Then λ falls geometrically, far enough for the first rung's modes to overlap: a layer can only
    share mass out between modes that still touch.
    """
    rungs = [bottom := _framed(target, pilot)]
    weights = [1 - t / num_layers for t in range(1, num_layers)]
    if base is None:
        narrowest = float(torch.linalg.eigvals(torch.linalg.solve(pilot.covariance, pilot.within)).real.min())
        weights = [min(1 / num_layers, 4 * narrowest) ** (t / (num_layers - 1)) for t in range(1, num_layers)]
        broad = MultivariateNormal(bottom.loc, scale_tril=BROADER * bottom.scale, validate_args=False)
        base = _levelled(broad, pilot, min(weights, default=1))
    for weight in weights:
        log_density = _between(base, target, weight)
        rungs.append(_framed(log_density, fit_pilot(log_density, pilot.means)))
    return rungs


def diffusion_rungs(target: LogDensity, pilot: Pilot, num_layers: int) -> list[Rung]:
    """Example 2 in the target's frame, with ᾱ_t = 1 - (t / T)²."""
    bottom = _framed(target, pilot)
    inverse = torch.linalg.inv(bottom.scale)
    modes = Pilot(pilot.weights, (pilot.means - bottom.loc) @ inverse.T, inverse @ pilot.covariances @ inverse.T)
    rungs = [bottom]
    for t in range(1, num_layers):
        abar = bottom.width.new_tensor(1 - (t / num_layers) ** 2)
        width = diffuse(Gaussian(0 * bottom.width, bottom.width), abar.new_ones(()), abar).std
        rungs.append(bottom._replace(log_density=_diffused(bottom.log_density, modes, float(abar)), width=width))
    return rungs


def _diffused(log_density: LogDensity, pilot: Pilot, abar: float) -> LogDensity:
    """An estimate of log p_t(y) = log ∫ p(z) N(y; √ᾱ z, (1 - ᾱ) I) dz, by importance sampling.

    Were p the pilot's mixture g, then p_t and the law of z given y would be Gaussian mixtures too. So draw z from
    each part of that law, and weigh it by p(z) / g(z). It is exact for well-separated Gaussian modes.
    """
    eye = torch.eye(pilot.means.shape[1], dtype=torch.float64, device=pilot.means.device)
    noisy = MultivariateNormal(abar**0.5 * pilot.means, abar * pilot.covariances + (1 - abar) * eye)
    gain = abar**0.5 * pilot.covariances @ noisy.precision_matrix
    root = torch.linalg.cholesky((1 - abar) / abar**0.5 * (gain + gain.mT) / 2)
    mixture, pairs = pilot.mixture(), max(1, INNER_SAMPLES // (2 * len(pilot.weights)))

    def estimate(y: Tensor) -> Tensor:
        y = y.double()[:, None]
        centres = pilot.means + torch.einsum("kij,nkj->nki", gain, y - noisy.mean)
        offsets = torch.einsum("kij,mnkj->mnki", root, torch.randn(pairs, *centres.shape).to(y))
        z = (centres + torch.cat([offsets, -offsets])).flatten(0, 2)
        ratios = (log_density(z) - mixture.log_prob(z)).view(2 * pairs, len(y), -1)
        return (ratios + pilot.weights.log() + noisy.log_prob(y)).logsumexp((0, 2)).float()

    return estimate


ROUND = 50  # Updates between checks of the bound.
PATIENCE, MOST_ROUNDS = 3, 14
SMALLEST_GAIN = 0.02  # In nats.
HELD = 0.2  # The progress at which learning rates stay while the bound rises.


def paced(steps: int | None, bound: Callable[[], float]) -> Iterator[tuple[int, float]]:
    """Each update's number, and the progress from 0 to 1 that its learning rates follow.

    Without `steps`, progress is held while the last few rounds have raised `bound()` over the few before them. It then
    runs to 1 in as many updates again, since falling learning rates take out the noise that hides further gains.
    """
    if steps is not None:
        yield from ((step, step / steps) for step in range(steps))
        return
    bounds, numbers = list[float](), itertools.count()
    while len(bounds) < MOST_ROUNDS:
        yield from ((next(numbers), HELD) for _ in range(ROUND))
        bounds.append(bound())
        span = min(len(bounds) // 2, PATIENCE)
        if span > 1 and (sum(bounds[-span:]) - sum(bounds[-2 * span : -span])) / span < SMALLEST_GAIN:
            break
    left = ROUND * len(bounds) * 3 // 4
    yield from ((next(numbers), HELD + (1 - HELD) * step / left) for step in range(left))


BATCH = 256
LEARNING_RATE, CRITIC_LEARNING_RATE, VARIANCE_LEARNING_RATE = 4e-3, 8e-3, 5e-3
BETAS = (0.5, 0.99)
POOL = 50  # Batches that are drawn at once from frozen layers.
# Score matching takes over from the lower bound after this share of the updates. The Fisher divergence is blind to
# how mass is shared between modes, and from a cold start it drops whole modes and tails to avoid the gaps between.
WARM_START = 0.75
SM_FACTOR = 0.25  # On its learning rate. Its gradient is far noisier, and does not restore a mode's share.


def fit_on_bridge(
    target: LogDensity,
    pilot: Pilot,
    num_layers: int,
    steps: int | None,
    tick: Callable[[], object],
    base: LogDensity | None,
    objective: str,
    bridge: str = "geometric",
    training: str = "sequential",
    bound_samples: int = 255,
) -> ShiftingHierarchy:
    """By the paper's objectives."""
    if bridge == "geometric":
        rungs = geometric_rungs(target, pilot, num_layers, base)
    else:
        rungs = diffusion_rungs(target, pilot, num_layers)
    joint = training == "joint"
    hierarchy = ShiftingHierarchy(pilot.means.shape[1], 128, num_layers, shared=joint)
    for t, rung in enumerate(rungs):
        hierarchy.loc[t], hierarchy.scale[t], hierarchy.width[t] = rung.loc, rung.scale, rung.width
    trainer = LayerTrainer(hierarchy, rungs, objective, bound_samples)
    for layers in [range(num_layers)] if joint else [range(t, t + 1) for t in reversed(range(num_layers))]:
        trainer.train(layers, steps, tick)
    return hierarchy


class LayerTrainer:
    """`bound_samples` is the K of the lower bound. With none, a critic stands in for the marginal's score."""

    def __init__(self, hierarchy: ShiftingHierarchy, rungs: Sequence[Rung], objective: str, bound_samples: int) -> None:
        self.hierarchy, self.rungs, self.objective = hierarchy, rungs, objective
        self.bound_samples = bound_samples if objective == "lb" else 0
        self.critics = Networks(**hierarchy.settings)

    def train(self, layers: Sequence[int], steps: int | None, tick: Callable[[], object]) -> None:
        """Update these layers together, each on detached draws from the layer above it."""
        hierarchy, count = self.hierarchy, max(BATCH, self.bound_samples + 1)
        slow = min(1, 8 / hierarchy.dim) ** 0.5  # In more dimensions, the same step in each weight is a larger error.
        groups = [
            {"params": hierarchy.networks.parameters(), "lr": LEARNING_RATE * slow},
            {"params": hierarchy.log_gamma.parameters(), "lr": VARIANCE_LEARNING_RATE * slow},
            {"params": self.critics.parameters(), "lr": CRITIC_LEARNING_RATE * slow},
        ]
        optimizer = torch.optim.Adam(groups, betas=BETAS, fused=True)
        peaks = [group["lr"] for group in optimizer.param_groups]
        ours, theirs = list(hierarchy.parameters()), list(self.critics.parameters())
        pool = POOL if len(layers) == 1 else 1  # The layers above a lone one are frozen, so can be drawn from in bulk.
        warming = self.objective == "sm"
        for step, progress in paced(steps, lambda: self._bound(layers)):
            if step % pool == 0:
                chains = [z.split(count) for z in reversed(hierarchy.descend(count * pool, min(layers) + 1))]
            if warming and progress >= WARM_START:
                warming = False
                # The bound's gradients are far smaller, so their moments would let the layers jump.
                for weight in ours:
                    optimizer.state.pop(weight, None)
            # The critic slows down later than the layers do, so that it stays ahead of them.
            layers_factor, critic_factor = (min((step + 1) / 20, (1 - progress) ** power) for power in (2, 1))
            if self.objective == "sm" and not warming:
                layers_factor *= SM_FACTOR
            factors = layers_factor, layers_factor, critic_factor
            for group, peak, factor in zip(optimizer.param_groups, peaks, factors, strict=True):
                group["lr"] = peak * factor
            losses = [self._losses(t, chains[t - min(layers)][step % pool], warming) for t in layers]
            optimizer.zero_grad()
            torch.stack([loss for loss, _ in losses]).sum().backward(inputs=ours, retain_graph=True)
            if critic_losses := [loss for _, loss in losses if loss is not None]:
                torch.stack(critic_losses).sum().backward(inputs=theirs)
            for weights in (ours, theirs):
                torch.nn.utils.clip_grad_norm_(weights, 10, foreach=True)
            optimizer.step()
            tick()

    @torch.no_grad()
    def _bound(self, layers: Sequence[int]) -> float:
        """The layers' mean lower bound, up to a constant. Its noise is the same each time, so that gains show."""
        generator, bounds = torch.Generator().manual_seed(0), []
        chain = self.hierarchy.descend(4 * BATCH, min(layers), generator)[::-1]
        for t in layers:
            z, above = chain[t - min(layers) :][:2]
            ratios = self.rungs[t].log_density(z) - self.hierarchy(above, t).pairwise_log_prob(z).logsumexp(1)
            bounds.append(ratios[ratios.isfinite()].mean())
        return float(torch.stack(bounds).mean())

    def _losses(self, t: int, above: Tensor, warming: bool) -> tuple[Tensor, Tensor | None]:
        """The layer's loss, and its critic's if it has one."""
        rung, layers = self.rungs[t], self.hierarchy(above, t)
        bound = BATCH if warming else self.bound_samples + 1
        count = min(BATCH, bound) if bound > 1 else BATCH
        # Each mean is used with ε and with -ε, which cancels the objectives' largest noise: the term odd in ε / std.
        layer, noise = Gaussian(*(part[:count].repeat(2, 1) for part in layers)), torch.randn_like(above[:count])
        noise = torch.cat([noise, -noise])
        z = layer.draw(noise)
        value, score = value_and_score(rung.log_density, z, differentiable=self.objective == "sm" and not warming)
        usable = value.isfinite()
        if bound > 1:
            loss = k_sample_loss(Gaussian(*(part[:bound] for part in layers)), -score, z)
        if self.bound_samples:
            return (usable * loss).mean(), None
        # Scores are in units of a mode's width, and the critic learns only its gap from the target (section 3.2).
        target, conditional = -rung.width * score, conditional_noise(layer, noise, rung.width)
        critic = target + self.critics(z / rung.width, t)
        if self.objective == "lb":
            loss = lower_bound_loss(critic, target, z / rung.width)
        elif not warming:
            loss = score_matching_loss(critic, target, conditional)
        return (usable * loss).mean(), (usable * critic_loss(critic, conditional)).mean()
