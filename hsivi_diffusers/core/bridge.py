"""Bridges: the rungs p_t that lead from an easy distribution to the target (section 3.1)."""

import math

import torch
from torch import Tensor

from hsivi_diffusers.core.layer import Gaussian

__all__ = ["PAPER_ABAR", "PAPER_TOP", "diffuse", "geometric", "nearest_timesteps", "place_levels", "within_schedule"]

# Noise levels are named by the timestep that has them on the paper's linear schedule.
PAPER_ABAR = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64), 0)
PAPER_TOP = 800


def geometric(base: Tensor, target: Tensor, weight: float) -> Tensor:
    """A rung of the geometric bridge (Example 1), from log densities or scores: (1 - λ) base + λ target."""
    return (1 - weight) * base + weight * target


def diffuse(layer: Gaussian, abar: Tensor, abar_to: Tensor) -> Gaussian:
    """Carry a Gaussian at level ᾱ up the diffusion bridge (Example 2), to the noisier level ᾱ'.

    With a² = ᾱ' / ᾱ, the result is N(a · mean, a² std² + 1 - a²).
    """
    kept = abar_to / abar
    return Gaussian(kept.sqrt() * layer.mean, (kept * layer.std.square() + (1 - kept)).sqrt())


def nearest_timesteps(abar: Tensor, wanted: Tensor) -> Tensor:
    """The timesteps of the schedule `abar` that are nearest to the levels `wanted`, in log signal-to-noise ratio."""
    return (abar.double().cpu().logit() - wanted.double().cpu().logit()[:, None]).abs().argmin(1)


def within_schedule(timestep: int, abar: Tensor) -> int:
    """A timestep of the paper's schedule, lowered to the noisiest that the schedule `abar` reaches."""
    return min(timestep, int(nearest_timesteps(PAPER_ABAR, abar[-1:])))


def place_levels(abar: Tensor, num_layers: int, top: int = PAPER_TOP, power: float = 2) -> list[int]:
    """The T + 1 timesteps t[0] = 0 < ... < t[T] of a diffusion bridge on the schedule `abar`.

    Level i has the noise of timestep top · (i / T)^power of the paper's schedule. A schedule that never gets that
    noisy is used to its end, and levels that fall on one timestep are moved apart.
    """
    if not 1 <= num_layers < len(abar):
        raise ValueError(f"a schedule of {len(abar)} timesteps has room for 1 to {len(abar) - 1} layers")
    top = within_schedule(top, abar)
    wanted = [round(top * math.pow(i / num_layers, power)) for i in range(1, num_layers + 1)]
    levels = [0]
    for i, timestep in enumerate(nearest_timesteps(abar, PAPER_ABAR[wanted]).tolist()):
        levels.append(min(max(timestep, levels[-1] + 1), len(abar) - num_layers + i))
    return levels
