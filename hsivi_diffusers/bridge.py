"""Bridges: the rungs p_t that lead from an easy distribution to the target (section 3.1)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Noise levels are named by the timestep that has them on the paper's linear schedule: their standard timestep.
PAPER_ABAR = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64), 0)
PAPER_TOP = 800
# The standard timesteps at which a small image's fine detail, and its layout, are settled.
FINE, COARSE = 30, 500


def geometric(base: Tensor, target: Tensor, weight: float) -> Tensor:
    """A rung of the geometric bridge (Example 1), from log densities or scores: (1 - λ) base + λ target."""
    return (1 - weight) * base + weight * target


def nearest_timesteps(abar: Tensor, wanted: Tensor) -> Tensor:
    """The timesteps of the schedule `abar` that are nearest to the levels `wanted`, in log signal-to-noise ratio."""
    noise, wanted_noise = -abar.cpu().double().logit(), -wanted.cpu().double().logit()  # The first never falls.
    nearest = torch.searchsorted((noise[:-1] + noise[1:]) / 2, wanted_noise)
    return torch.searchsorted(noise, noise[nearest])  # The first of any equal levels.


class Shift(NamedTuple):
    """How many times lower the signal-to-noise ratio must be for a teacher than for a small image, to hide as much.

    Layout and colour are sums over many pixels, so a large image settles them at far noisier levels. Its fine detail
    need not move as far, so each end of the bridge has a factor of its own, with a geometric blend between them.
    """

    coarse: float = 1.0
    fine: float = 1.0

    def _log_factors(self) -> Tensor:
        snr = PAPER_ABAR.logit()
        blend = ((snr[FINE] - snr) / (snr[FINE] - snr[COARSE])).clamp(0, 1)
        return math.log(self.fine) + blend * math.log(self.coarse / self.fine)

    def levels(self) -> Tensor:
        """The teacher's ᾱ for each standard timestep, (1000,)."""
        return (PAPER_ABAR.logit() - self._log_factors()).cummin(0).values.sigmoid()

    def timesteps(self, abar: Tensor) -> Tensor:
        """The timestep of the teacher's schedule `abar` for each standard timestep, (1000,)."""
        return nearest_timesteps(abar, self.levels())

    def standard_timesteps(self, abar: Tensor) -> Tensor:
        return nearest_timesteps(self.levels(), abar)

    def standard_abar(self, abar: Tensor) -> Tensor:
        """The levels that hide as much of a small image as the levels `abar` do of the teacher's."""
        factors = self._log_factors()[self.standard_timesteps(abar)]
        return (abar.cpu().double().logit() + factors).sigmoid().float().to(abar.device)

    def within(self, timestep: int, abar: Tensor) -> int:
        """A standard timestep, lowered to the noisiest that the schedule `abar` reaches."""
        return min(timestep, int(self.standard_timesteps(abar[-1:])))


def place_levels(
    abar: Tensor, num_layers: int, top: int = PAPER_TOP, power: float = 2, shift: Shift = Shift()
) -> list[int]:
    """The T + 1 timesteps t[0] = 0 < ... < t[T] of a diffusion bridge on the schedule `abar`.

    Level i is at the standard timestep top · (i / T)^power. A schedule that never gets that noisy is used to its end,
    and levels that fall on one timestep are moved apart.
    """
    if not 1 <= num_layers < len(abar):
        raise ValueError(f"a schedule of {len(abar)} timesteps has room for 1 to {len(abar) - 1} layers")
    top = shift.within(top, abar)
    wanted = [round(top * math.pow(i / num_layers, power)) for i in range(1, num_layers + 1)]
    levels = [0]
    for i, timestep in enumerate(shift.timesteps(abar)[wanted].tolist()):
        levels.append(min(max(timestep, levels[-1] + 1), len(abar) - num_layers + i))
    return levels
