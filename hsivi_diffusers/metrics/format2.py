"""The distances of format 2, with which a run of that format ends as it began. Only resuming one needs this file."""

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.metrics.descriptors import projected
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["MEANS", "describe"]

MEANS = {
    "geometric": lambda plain, damped: plain.log().mean().lerp(damped.log().mean(), 0.4).exp(),
    "colours": lambda plain, damped: damped.mean().lerp(plain[0], 0.75),
}


def _bands(x: Tensor) -> Tensor:
    bands = []
    while min(x.shape[2:]) >= 2:
        coarser = F.avg_pool2d(x, 2)
        bands.append((F.avg_pool2d(x.square(), 2) - coarser.square()).mean((2, 3)).clamp(min=0).sqrt())
        x = coarser
    return torch.cat(bands, 1) if bands else x


@torch.no_grad()
def describe(teacher: Denoiser, shift: Shift, x: Tensor, given: Given) -> Tensor:
    """Coarse values, the size of the detail at each scale, and the teacher's activations."""
    timesteps = shift.timesteps(teacher.abar)[[100] * len(x)].to(x.device)
    blocks = teacher.features(x * teacher.abar[timesteps[0]].sqrt(), timesteps, given)
    chosen = blocks[0], blocks[(len(blocks) - 1) // 2], blocks[-1]
    moments = [torch.cat([maps.mean((2, 3)), maps.std((2, 3), correction=0)], 1) for maps in chosen]
    colours, layout = (F.adaptive_avg_pool2d(maps.cpu(), 4) for maps in (x, blocks[-1]))
    return projected([colours, _bands(x), *moments, layout])
