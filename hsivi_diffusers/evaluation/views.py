"""A description of samples that needs no data, no download and no teacher, by other statistics than training matches.

Each view of a sample is projected on the same few fixed directions, which is all that a sliced distance needs.
"""

import functools
import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

DIRECTIONS = 64
SKETCH = 512
WIDTH = 32  # Of the random network.


@functools.cache
def _random(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def projected(views: Sequence[Tensor]) -> Tensor:
    """Each (N, ...) -> (N, views, DIRECTIONS), on the CPU."""
    return torch.stack([view.flatten(1).cpu() @ _random(view[0].numel(), DIRECTIONS) for view in views], 1)


def sketch(x: Tensor) -> Tensor:
    """(N, ...) -> (N, up to SKETCH) on the CPU, with nearly the same distances: values are summed with random signs."""
    values = x.flatten(1).float().cpu()
    if values.shape[1] <= SKETCH:
        return values
    signed = values * _random(values.shape[1]).sign()
    return F.pad(signed, (0, -values.shape[1] % SKETCH)).unflatten(1, (-1, SKETCH)).sum(1)


def _quantiles(maps: Tensor, count: int) -> Tensor:
    """Of each channel's values, (N, C, count)."""
    values = maps.flatten(2).sort().values
    return values[..., [int((k + 0.5) / count * values.shape[2]) for k in range(count)]]


def _halved(maps: Tensor) -> Tensor:
    return F.avg_pool2d(maps, [min(2, size) for size in maps.shape[2:]])


def _grain(x: Tensor) -> Tensor:
    """How the size of the detail is distributed over a sample, at each scale.

    Speckle raises the low quantiles, which are of flat parts, and blur lowers the high ones, which are of edges.
    """
    scales: list[Tensor] = []
    while not scales or min(x.shape[2:]) >= 8:
        variances, x = _halved(x.square()) - _halved(x).square(), _halved(x)
        scales.append(_quantiles(variances.clamp(min=0).sqrt(), 8))
    return torch.cat(scales, 1)


def _edges(x: Tensor) -> list[Tensor]:
    """The stages of a convolutional network with random weights, down to 4×4. It is blind to flat colour."""
    stages: list[Tensor] = []
    for stage in itertools.count():
        kernels = _random(WIDTH + stage, x.shape[1], 3, 3)
        kernels = kernels if stage else kernels - kernels.mean((2, 3), keepdim=True)
        kernels = (kernels * (2 / kernels[0].numel()) ** 0.5).to(x.device)
        x = _halved(F.conv2d(F.pad(x, (1, 1, 1, 1), "replicate"), kernels).relu())
        stages.append(x)
        if stage and max(x.shape[2:]) <= 4:
            break
    return stages


@torch.no_grad()
def describe(x: Tensor) -> Tensor:
    """Clean samples -> (N, views, DIRECTIONS).

    The views of an image or a volume are its tones, grain, fine and coarse textures, and layout. Those of a series are
    its tones, its changes from place to place, and its values. A vector has only its values.
    """
    if x.ndim < 4:
        series = [_quantiles(x, 16), sketch(x.diff())] if x.ndim == 3 and x.shape[2] > 1 else []
        return projected([*series, sketch(x)])
    x = x.flatten(2, -2)  # A volume's slices, one below another.
    first, *_, last = _edges(x)
    return projected([_quantiles(x, 16), _grain(x), first.mean((2, 3)), last.mean((2, 3)), last])
