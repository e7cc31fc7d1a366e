"""Distil a flow of torchcfm's kind, whose time runs from noise at 0 to data at 1. It takes that time first."""

from typing import Any

import torch
from diffusers import FlowMatchEulerDiscreteScheduler
from torch import Tensor, nn

from hsivi_diffusers import HSIVIPipeline, distill


class TowardNoise(nn.Module):
    """Diffusers' time runs from data at 0 to noise at 1,000, and its velocity points toward the noise."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, timesteps: Tensor) -> Tensor:
        return -self.network(1 - timesteps / 1000, x)


class StandIn(nn.Module):
    """The exact velocity toward N(mean, 0.3²)."""

    def __init__(self) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.tensor([1.0, -1.0]))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        t = t[:, None]
        return self.mean + (0.09 * t - (1 - t)) / (0.09 * t**2 + (1 - t) ** 2) * (x - t * self.mean)


def main(network: nn.Module, **options: Any) -> HSIVIPipeline:
    teacher = TowardNoise(network), FlowMatchEulerDiscreteScheduler()
    return distill(teacher, sample_shape=(2,), num_steps=2, **options)


if __name__ == "__main__":
    main(StandIn(), max_minutes=1)
