"""A description of samples that needs no data and no download: their own statistics, and the teacher's activations.

Each view of a sample is projected on the same few fixed directions, which is all that a sliced distance needs.
"""

import contextlib
import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["COLOURS", "LAYOUT", "PASSES", "Describer"]

LEVEL = 100  # The standard timestep at which the teacher is shown a sample.
DIRECTIONS = 64
PASSES = 0.5  # Only the first half of the UNet is run.
COLOURS, LAYOUT = 0, -1  # The view of coarse values, and the one that tells one sample from another.


class _Seen(Exception):
    """Ends a forward pass that has given what was wanted of it."""


@functools.cache
def _directions(width: int) -> Tensor:
    return torch.randn(width, DIRECTIONS, generator=torch.Generator().manual_seed(0))


def _pooled(maps: Tensor, size: int) -> Tensor:
    """On the CPU, since MPS pools only by whole factors."""
    return F.adaptive_avg_pool2d(maps.cpu(), size).flatten(1)


def _band_amplitudes(x: Tensor) -> Tensor:
    """The size of each channel's detail at each scale, (N, scales · C). Noise raises the finest, and blur lowers it."""
    bands = []
    while min(x.shape[2:]) >= 2:
        coarser = F.avg_pool2d(x, 2)
        bands.append((F.avg_pool2d(x.square(), 2) - coarser.square()).mean((2, 3)).clamp(min=0).sqrt())
        x = coarser
    return torch.cat(bands, 1).cpu() if bands else x.flatten(1).cpu()


class Describer:
    def __init__(self, teacher: Denoiser, shift: Shift) -> None:
        self.teacher, self.timestep = teacher, int(shift.timesteps(teacher.abar)[LEVEL])

    @torch.no_grad()
    def __call__(self, x: Tensor, given: Given) -> Tensor:
        """Clean samples (N, C, H, W) -> (N, views, DIRECTIONS), on the CPU."""
        x = self.teacher.clipped(x)
        activations = self._activations(x, given)
        views = [_pooled(x, 4), _band_amplitudes(x)]
        views += [torch.cat([maps.mean((2, 3)), maps.std((2, 3), correction=0)], 1).cpu() for maps in activations]
        views += [_pooled(activations[-1], 4)]
        return torch.stack([view @ _directions(view.shape[1]) for view in views], 1)

    def _activations(self, x: Tensor, given: Given) -> list[Tensor]:
        """After the UNet's first block, after the one halfway down, and at its deepest."""
        unet: Any = self.teacher.network
        blocks = [*unet.down_blocks, *filter(None, [unet.mid_block])]
        chosen, seen = [blocks[0], blocks[(len(blocks) - 1) // 2], blocks[-1]], {}

        def keep(module: torch.nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
            seen[module] = (output[0] if isinstance(output, tuple) else output).float()
            if module is blocks[-1]:
                raise _Seen

        with contextlib.ExitStack() as hooks, contextlib.suppress(_Seen):
            for block in set(chosen):
                hooks.enter_context(block.register_forward_hook(keep))
            timesteps = torch.full((len(x),), self.timestep, device=x.device)
            self.teacher(x * self.teacher.abar[self.timestep].sqrt(), timesteps, given)
        return [seen[block] for block in chosen]
