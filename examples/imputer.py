"""Distil an imputer of CSDI's kind, which fills the gaps in a series, and judge it by the CRPS in those gaps.

Its output is untrained where an entry is given, so the conditions `known_mask` and `known_values` mark those entries.
"""

from typing import Any

import torch
from diffusers import DDPMScheduler
from torch import Tensor, nn

from hsivi_diffusers import Draw, HSIVIPipeline, distill

SCHEDULER = DDPMScheduler(50, beta_start=1e-4, beta_end=0.5, beta_schedule="scaled_linear", clip_sample=False)


class TwoChannels(nn.Module):
    """CSDI takes the given values and the noisy rest as two channels, and the mask beside them."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, timesteps: Tensor, known_mask: Tensor, known_values: Tensor) -> Tensor:
        return self.network(torch.stack([known_values, x * ~known_mask], 1), known_mask, timesteps)


class StandIn(nn.Module):
    """It predicts the noise in gaps that lie around the mean of what is given, with a spread of 0.3."""

    abar: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.rest = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), last := nn.Linear(32, 1, bias=False))
        nn.init.normal_(last.weight, std=1e-3)
        self.register_buffer("abar", SCHEDULER.alphas_cumprod)

    def forward(self, both: Tensor, mask: Tensor, timesteps: Tensor) -> Tensor:
        (known, noisy), abar = both.unbind(1), self.abar[timesteps, None, None]
        level = known.sum(2, keepdim=True) / mask.sum(2, keepdim=True).clamp(min=1)
        exact = (1 - abar).sqrt() * (noisy - abar.sqrt() * level) / (0.09 * abar + 1 - abar)
        return exact + self.rest(torch.stack([exact, abar.expand_as(exact), exact * abar], 3)).squeeze(3)


def crps(draw: Draw) -> Tensor:
    """For each series that was held out, the mean over its gaps."""
    assert draw.real is not None
    x, gaps = draw(8), ~draw.conditions["known_mask"]
    spread = (x[:, :, None] - x[:, None]).abs().sum((1, 2)) / (8 * 7)
    scores = (x - draw.real[:, None]).abs().mean(1) - spread / 2
    return (scores * gaps).sum((1, 2)) / gaps.sum((1, 2)).clamp(min=1)


def main(network: nn.Module, **options: Any) -> HSIVIPipeline:
    series = torch.randn(400, 2, 1) + 0.3 * torch.randn(400, 2, 24)
    conditions = {"known_mask": torch.rand(series.shape) < 0.7, "known_values": series}
    options |= {"sample_shape": (2, 24), "conditions": conditions, "dataset": series, "metric": crps, "num_steps": 2}
    return distill((TwoChannels(network), SCHEDULER), **options)


if __name__ == "__main__":
    main(StandIn(), max_minutes=1)
