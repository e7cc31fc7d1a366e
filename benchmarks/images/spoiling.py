"""Good samples, spoiled in each of the ways that validation must see."""

import torch
import torch.nn.functional as F
from torch import Tensor

__all__ = ["spoiled"]


def blurred(x: Tensor, factor: int) -> Tensor:
    return F.interpolate(F.adaptive_avg_pool2d(x, max(x.shape[-1] // factor, 1)), x.shape[2:], mode="bilinear")


def spoiled(x: Tensor, features: Tensor, block: int) -> dict[str, Tensor]:
    """Clean samples in [-1, 1], spoiled at the scale of `block` pixels. Kinds of image are told apart by `features`."""
    generator, count = torch.Generator().manual_seed(0), len(x)
    noise = F.interpolate(torch.randn(F.avg_pool2d(x, block).shape, generator=generator), scale_factor=block)
    by_kind = (features @ torch.linalg.svd(features - features.mean(0), full_matrices=False).Vh[0]).argsort()
    tint = torch.tensor([1.0, -0.5, -1.0])[: x.shape[1], None, None]
    return {
        "Noise 0.15": x + 0.15 * noise,
        "Noise 0.6": x + 0.6 * noise,
        "Blur 2": blurred(x, 2 * block),
        "Blur 4": blurred(x, 4 * block),
        "Colour shifted by 0.15": x + 0.15 * tint,
        "Colour shifted by 0.5": x + 0.5 * tint,
        "A third of the kinds dropped": x[by_kind[: 2 * count // 3].sort().values],
        "Two thirds of the kinds dropped": x[by_kind[: count // 3].sort().values],
        "Collapsed to 1 image": x[torch.zeros(count, dtype=torch.long)] + 0.02 * noise,
        "Collapsed to 6 images": x[torch.arange(count) % 6] + 0.02 * noise,
    }
