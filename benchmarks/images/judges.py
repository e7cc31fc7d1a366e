"""Measures of a set of images in [0, 1] that owe nothing to the teacher or the run. Neither is FID.

Each judge gives two Fréchet distances: one on a classifier's features, which see shapes and textures, and one on
coarse pixels, which see brightness and colour.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from hsivi_diffusers.evaluation.distances import Summary, frechet, precision_recall, summarise

__all__ = ["Judge", "colour_judge", "fashion_distances", "gray_judge"]

FASHION_JUDGE = Path(__file__).with_name("fashion_judge.safetensors")
RESNET = "hf-hub:timm/resnet18.a1_in1k"


class Judge(NamedTuple):
    """`rows` holds an image's features and then its `pixels`. A `relative` distance is in per cent of the variance."""

    rows: Callable[[Tensor], Tensor]
    pixels: int
    relative: bool

    def views(self, rows: Tensor) -> dict[str, Tensor]:
        return {"features": rows[:, : -self.pixels], "pixels": rows[:, -self.pixels :]}

    def distances(self, rows: Tensor, reference: Tensor, relative: bool = False) -> dict[str, float]:
        distances = {}
        for name, view in self.views(rows).items():
            real = summarise(self.views(reference)[name])
            unit = float(real.covariance.trace()) / 100 if self.relative or relative else 1
            distances[name] = frechet(summarise(view), real) / unit
        return distances

    def scores(self, rows: Tensor, reference: Tensor) -> dict[str, float]:
        recall = precision_recall(self.views(rows)["features"], self.views(reference)["features"])[1]
        return self.distances(rows, reference) | {"recall": recall}


def _resized(images: Tensor, size: int) -> Tensor:
    return F.interpolate(images.nan_to_num().cpu(), size, mode="area" if images.shape[-1] >= size else "bilinear")


def gray_judge() -> Judge:
    """The 64 features of a small classifier of Fashion-MNIST at 28×28, and 8×8 pixels."""
    network = nn.Sequential(
        *(
            part
            for sizes in ((1, 16, 3, 1), (16, 32, 3, 2), (32, 32, 3, 2))
            for part in (nn.Conv2d(*sizes, 1), nn.ReLU())
        ),
        *(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(512, 64)),
    ).requires_grad_(False)
    stored = load_file(FASHION_JUDGE)
    network.load_state_dict({name: stored[name] for name in network.state_dict()})

    def rows(images: Tensor) -> Tensor:
        x = _resized(images, 28) * 2 - 1
        return torch.cat([network(x), F.adaptive_avg_pool2d(x, 8).flatten(1)], 1)

    return Judge(rows, 64, relative=False)


def fashion_distances(images: Tensor) -> dict[str, float]:
    """The gray judge's distances from Fashion-MNIST's 10,000 test images, whose moments are stored with it."""
    judge, stored = gray_judge(), load_file(FASHION_JUDGE)
    return {
        name: frechet(
            summarise(view), Summary(stored[f"{name}.mean"].double(), stored[f"{name}.covariance"].double(), view, 0)
        )
        for name, view in judge.views(judge.rows(images)).items()
    }


def colour_judge() -> Judge:
    """The mean of the third stage of ImageNet's ResNet-18 at 64×64, and 4×4 colours."""
    import timm

    network = timm.create_model(RESNET, pretrained=True, features_only=True, out_indices=[3])
    network.eval().requires_grad_(False)
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]

    def rows(images: Tensor) -> Tensor:
        x = _resized(images, 64).expand(-1, 3, -1, -1)
        return torch.cat([network((x - mean) / std)[0].mean((2, 3)), F.adaptive_avg_pool2d(x, 4).flatten(1)], 1)

    return Judge(rows, 48, relative=True)
