"""Distil a network of NVIDIA's EDM, which is already preconditioned: it takes sigma and gives the clean sample.

Its labels are one-hot. Pass the `ema` of one of their files in place of the stand-in.
"""

from typing import Any

import torch
import torch.nn.functional as F
from diffusers import EDMEulerScheduler
from torch import Tensor, nn

from hsivi_diffusers import HSIVIPipeline, distill


class WithoutPreconditioning(nn.Module):
    """It takes the preconditioning off again, since `EDMEulerScheduler` stands for a network without it."""

    def __init__(self, network: nn.Module, classes: int, sigma_data: float = 0.5) -> None:
        super().__init__()
        self.network, self.classes, self.sigma_data = network, classes, sigma_data

    def forward(self, x: Tensor, timesteps: Tensor, y: Tensor) -> Tensor:
        sigma = (4 * timesteps).exp().view(-1, *[1] * (x.ndim - 1))
        spread = (sigma**2 + self.sigma_data**2).sqrt()
        noisy = x * spread
        clean = self.network(noisy, sigma.flatten(), F.one_hot(y, self.classes).float())
        return (clean - (self.sigma_data / spread) ** 2 * noisy) * spread / (sigma * self.sigma_data)


class StandIn(nn.Module):
    """The exact denoiser of a narrow normal distribution around each class's own point."""

    def __init__(self) -> None:
        super().__init__()
        self.means = nn.Linear(3, 2)

    def forward(self, x: Tensor, sigma: Tensor, class_labels: Tensor) -> Tensor:
        return torch.lerp(self.means(class_labels), x, 0.04 / (0.04 + sigma[:, None] ** 2))


def main(network: nn.Module, **options: Any) -> HSIVIPipeline:
    teacher = WithoutPreconditioning(network, classes=3), EDMEulerScheduler()
    return distill(teacher, sample_shape=(2,), conditions={"y": torch.arange(3)}, num_steps=2, **options)


if __name__ == "__main__":
    main(StandIn(), max_minutes=1)
