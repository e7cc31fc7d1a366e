"""ImageNet's ResNet-18 up to its third stage, as a view of pictures.

It is run straight from its weights. timm and torchvision have it too, but both need a torchvision that matches the
torch build, and a default must not hang on that.
"""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.metrics.features import MEAN, STD

__all__ = ["ResNetFeatures"]

SIDE = 64  # Smaller pictures are enlarged to this.


class ResNetFeatures:
    """Pictures (N, 3, H, W) with values in `image_range` -> the maps of its three stages."""

    def __init__(self, weights: Mapping[str, Tensor], image_range: tuple[float, float], device: torch.device) -> None:
        used = ("conv1", "bn1", "layer1", "layer2", "layer3")
        self.weights = {name: weight.float().to(device) for name, weight in weights.items() if name.startswith(used)}
        (black, white), (mean, std) = image_range, torch.tensor([MEAN, STD], device=device)[..., None, None]
        self.mean, self.std = black + (white - black) * mean, (white - black) * std

    def __call__(self, x: Tensor) -> list[Tensor]:
        x = F.interpolate(x, [max(size, SIDE) for size in x.shape[2:]], mode="bilinear")
        x = F.max_pool2d(self._normed((x - self.mean) / self.std, "conv1", "bn1", 2).relu(), 3, 2, 1)
        maps = []
        for stage in (1, 2, 3):
            x = self._block(self._block(x, f"layer{stage}.0", min(stage, 2)), f"layer{stage}.1", 1)
            maps.append(x)
        return maps

    def _block(self, x: Tensor, name: str, stride: int) -> Tensor:
        inner = self._normed(x, f"{name}.conv1", f"{name}.bn1", stride).relu()
        skip = x if stride == 1 else self._normed(x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        return (skip + self._normed(inner, f"{name}.conv2", f"{name}.bn2", 1)).relu()

    def _normed(self, x: Tensor, convolution: str, norm: str, stride: int) -> Tensor:
        kernel = self.weights[f"{convolution}.weight"]
        mean, variance, scale, bias = (
            self.weights[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias")
        )
        return F.batch_norm(F.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2), mean, variance, scale, bias)
