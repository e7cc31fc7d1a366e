"""A small network for vectors and series, as a user might write one, and its training."""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from diffusers import DDPMScheduler
from safetensors.torch import load_model, save_model
from torch import Tensor, nn

__all__ = ["Perceptron", "trained_teacher"]

Batch = tuple[Tensor, dict[str, Tensor]]


class Perceptron(nn.Module):
    """Residual layers on a flattened sample, waves of it, and any `scene`. The timestep scales and shifts each."""

    def __init__(self, shape: tuple[int, ...], scene: int = 0, width: int = 128, waves: float = 0) -> None:
        super().__init__()
        size = math.prod(shape)
        self.register_buffer("waves", waves * torch.randn(size, 32 * bool(waves)))
        self.register_buffer("times", torch.logspace(-1, -3, 16))
        self.first, self.last = nn.Linear(size + 2 * self.waves.shape[1] + scene, width), nn.Linear(width, size)
        self.time = nn.Sequential(nn.Linear(32, 64), nn.SiLU(), nn.Linear(64, 3 * width))
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(3))

    def forward(self, x: Tensor, timesteps: Tensor, scene: Tensor | None = None) -> Tensor:
        places, times = x.flatten(1) @ self.waves, timesteps[:, None] * self.times
        scale, shift, gain = self.time(torch.cat([times.sin(), times.cos()], 1)).chunk(3, 1)
        hidden = self.first(
            torch.cat([x.flatten(1), places.sin(), places.cos(), *([] if scene is None else [scene])], 1)
        )
        for layer in self.layers:
            hidden = hidden + layer(nn.functional.silu(hidden * (1 + scale) + shift))
        return self.last(hidden * (1 + gain)).view_as(x)


def trained_teacher(
    network: nn.Module, batch: Callable[[int], Batch], updates: int, path: Path, predicts: str
) -> tuple[nn.Module, DDPMScheduler]:
    """On the cosine schedule. Its weights are kept at `path`."""
    scheduler = DDPMScheduler(beta_schedule="squaredcos_cap_v2", prediction_type=predicts, clip_sample=False)
    if not path.is_file():
        optimizer = torch.optim.Adam(network.parameters(), fused=True)
        rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, updates)
        for _ in range(updates):
            (clean, given), timesteps = batch(256), (1000 * torch.rand(256) ** 1.5).long()
            noise = torch.randn_like(clean)
            output = network(scheduler.add_noise(clean, noise, timesteps), timesteps, **given)
            optimizer.zero_grad()
            target = clean if predicts == "sample" else scheduler.get_velocity(clean, noise, timesteps)
            (output - target).square().mean().backward()
            optimizer.step()
            rates.step()
        path.parent.mkdir(parents=True, exist_ok=True)
        save_model(network, str(path))
    load_model(network, path)
    return network.eval(), scheduler
