"""Measures of a set of images in [0, 1], against real ones. None is FID.

Each judge gives two distances. One is on features that training never sees. The other is on coarse pixels, which show
brightness and colour, and which training does hold to its reference.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from hsivi_diffusers.evaluation.distances import frechet, precision_recall, summarise
from hsivi_diffusers.evaluation.features import DINOV2
from hsivi_diffusers.method.encoders import MEAN, STD

__all__ = ["Judge", "colour_judge", "gray_judge"]

FASHION_JUDGE = Path(__file__).with_name("fashion_judge.safetensors")


class Judge(NamedTuple):
    """`rows` holds an image's features and then its `pixels`."""

    rows: Callable[[Tensor], Tensor]
    pixels: int
    distance: Callable[[Tensor, Tensor], float]

    def views(self, rows: Tensor) -> dict[str, Tensor]:
        return {"features": rows[:, : -self.pixels], "pixels": rows[:, -self.pixels :]}

    def distances(self, rows: Tensor, reference: Tensor) -> dict[str, float]:
        return {name: self.distance(view, self.views(reference)[name]) for name, view in self.views(rows).items()}

    def scores(self, rows: Tensor, reference: Tensor) -> dict[str, float]:
        recall = precision_recall(self.views(rows)["features"], self.views(reference)["features"])[1]
        return self.distances(rows, reference) | {"recall": recall}


def gaussian_mmd(rows: Tensor, reference: Tensor) -> float:
    """1,000 times the unbiased squared MMD, under a Gaussian kernel as wide as the reference's median distance."""
    within, own, between = (torch.cdist(*pair).square() for pair in ((reference,) * 2, (rows,) * 2, (rows, reference)))

    def mean(squares: Tensor, is_square: bool) -> float:
        itself = len(squares) if is_square else 0
        return float(((-squares / within.median()).exp().double().sum() - itself) / (squares.numel() - itself))

    return 1000 * (mean(within, True) + mean(own, True) - 2 * mean(between, False))


def _resized(images: Tensor, size: int) -> Tensor:
    return F.interpolate(images.nan_to_num().cpu(), size, mode="area" if images.shape[-1] >= size else "bilinear")


def gray_judge() -> Judge:
    """Fréchet distances on the 64 features of a small classifier of Fashion-MNIST at 28×28, and on 8×8 pixels."""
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

    return Judge(rows, 64, lambda a, b: frechet(summarise(a), summarise(b)))


def colour_judge() -> Judge:
    """Kernel distances, which few samples do not bias, on DINOv2's class token at 112×112, and on 4×4 colours."""
    from transformers import Dinov2Model

    network = Dinov2Model.from_pretrained(DINOV2).eval().requires_grad_(False)
    mean, std = torch.tensor([MEAN, STD])[..., None, None]

    def rows(images: Tensor) -> Tensor:
        x = _resized(images, 112)
        return torch.cat([network((x - mean) / std).pooler_output, F.adaptive_avg_pool2d(x, 4).flatten(1)], 1)

    return Judge(rows, 48, gaussian_mmd)
