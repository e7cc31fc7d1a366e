"""Training the layers on their rungs: one after another (Algorithm 1), or all at once (Algorithm 2)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian
from hsivi_diffusers.core.objectives import (
    conditional_noise,
    critic_loss,
    k_sample_loss,
    lower_bound_loss,
    score_matching_loss,
)
from hsivi_diffusers.vi.hierarchy import Networks, ShiftingHierarchy
from hsivi_diffusers.vi.pace import paced
from hsivi_diffusers.vi.pilot import Pilot
from hsivi_diffusers.vi.rungs import Rung, diffusion_rungs, geometric_rungs
from hsivi_diffusers.vi.target import LogDensity, value_and_score

__all__ = ["fit_on_bridge"]

BATCH = 256
RATE = 4e-3
CRITIC_RATE = 8e-3
VARIANCE_RATE = 5e-3
BETAS = (0.5, 0.99)
POOL = 50
# Score matching takes over from the lower bound after this share of the updates. The Fisher divergence is blind to
# how mass is shared between modes, and from a cold start it drops whole modes and tails to avoid the gaps between.
WARM_START = 0.75
SM_RATE = 0.25  # Its gradient is far noisier than the bound's, and nothing in it brings shares back that have wandered.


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
    hierarchy = ShiftingHierarchy(pilot.means.shape[1], 128, num_layers, shared=(joint := training == "joint"))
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
            {"params": hierarchy.networks.parameters(), "lr": RATE * slow},
            {"params": hierarchy.log_gamma.parameters(), "lr": VARIANCE_RATE * slow},
            {"params": self.critics.parameters(), "lr": CRITIC_RATE * slow},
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
                for (
                    weight
                ) in ours:  # The bound's gradients are far smaller, so their moments would let the layers jump.
                    optimizer.state.pop(weight, None)
            # The critic slows down later than the layers do, so that it stays ahead of them.
            rate, critic_rate = (min((step + 1) / 20, (1 - progress) ** power) for power in (2, 1))
            rate *= SM_RATE if self.objective == "sm" and not warming else 1
            for group, peak, factor in zip(optimizer.param_groups, peaks, (rate, rate, critic_rate), strict=True):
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
