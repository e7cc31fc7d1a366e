"""Training the layers on their rungs: one after another (Algorithm 1), or all at once (Algorithm 2)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hsivi_diffusers.core.layer import Gaussian
from hsivi_diffusers.core.objectives import (
    conditional_noise,
    critic_loss,
    k_sample_loss,
    lower_bound_loss,
    score_matching_loss,
)
from hsivi_diffusers.vi.hierarchy import Hierarchy, Networks
from hsivi_diffusers.vi.rungs import Rung
from hsivi_diffusers.vi.target import require_finite, value_and_score

__all__ = ["LayerTrainer"]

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


class LayerTrainer:
    """`bound_samples` is the K of the lower bound. With none, a critic stands in for the marginal's score."""

    def __init__(self, hierarchy: Hierarchy, rungs: Sequence[Rung], objective: str, bound_samples: int) -> None:
        self.hierarchy, self.rungs, self.objective = hierarchy, rungs, objective
        self.bound_samples = bound_samples if objective == "lb" else 0
        self.critics = Networks(**hierarchy.settings)  # type: ignore[arg-type]

    def train(self, layers: Sequence[int], steps: int, tick: Callable[[], object]) -> None:
        """Update these layers together, each on detached draws from the layer above it."""
        hierarchy, count = self.hierarchy, max(BATCH, self.bound_samples + 1)
        slow = min(1, 8 / hierarchy.dim) ** 0.5  # In more dimensions, the same step in each weight is a larger error.
        groups = [
            {"params": hierarchy.networks.parameters(), "lr": RATE * slow},
            {"params": hierarchy.log_gamma.parameters(), "lr": VARIANCE_RATE * slow},
            {"params": self.critics.parameters(), "lr": CRITIC_RATE * slow},
        ]
        optimizer = torch.optim.Adam(groups, betas=BETAS, fused=True)

        switch = int(WARM_START * steps) if self.objective == "sm" else 0

        def layer_rate(step: int) -> float:
            rate = min((step + 1) / 20, (1 - step / steps) ** 2)
            return rate * SM_RATE if self.objective == "sm" and step >= switch else rate

        def critic_rate(step: int) -> float:  # It slows down later than the layers do, so that it stays ahead of them.
            return min((step + 1) / 20, 1 - step / steps)

        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, [layer_rate, layer_rate, critic_rate])
        ours, theirs = list(hierarchy.parameters()), list(self.critics.parameters())
        pool = POOL if len(layers) == 1 else 1  # The layers above a lone one are frozen, so can be drawn from in bulk.
        for step in range(steps):
            if step % pool == 0:
                chains = [z.split(count) for z in reversed(hierarchy.descend(count * pool, min(layers) + 1))]
            if step == switch:  # The bound's gradients are far smaller, so their moments would let the layers jump.
                for weight in ours:
                    optimizer.state.pop(weight, None)
            warming = step < switch
            losses = [self._losses(t, chains[t - min(layers)][step % pool], warming) for t in layers]
            optimizer.zero_grad()
            torch.stack([loss for loss, _ in losses]).sum().backward(inputs=ours, retain_graph=True)
            if critic_losses := [loss for _, loss in losses if loss is not None]:
                torch.stack(critic_losses).sum().backward(inputs=theirs)
            for weights in (ours, theirs):
                torch.nn.utils.clip_grad_norm_(weights, 10, foreach=True)
            optimizer.step()
            rates.step()
            tick()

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
        require_finite(value, score, f"drawn from layer {t}")
        if bound > 1:
            loss = k_sample_loss(Gaussian(*(part[:bound] for part in layers)), -score, z)
        if self.bound_samples:
            return loss.mean(), None
        # Scores are in units of a mode's width, and the critic learns only its gap from the target (section 3.2).
        target, conditional = -rung.width * score, conditional_noise(layer, noise, rung.width)
        critic = target + self.critics(z / rung.width, t)
        if self.objective == "lb":
            loss = lower_bound_loss(critic, target, z / rung.width)
        elif not warming:
            loss = score_matching_loss(critic, target, conditional)
        return loss.mean(), critic_loss(critic, conditional).mean()
