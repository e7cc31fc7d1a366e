"""The encoders on whose features plans are fitted and moments are matched: clean samples (N, C, ...) -> rows (N, D)."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.method.moments import MomentTarget, fit_target, fit_whitened_target
from hsivi_diffusers.scheduling_hsivi import pooled, sides_for
from hsivi_diffusers.teachers.denoiser import Denoiser

LEVEL = 100  # The standard timestep at which the teacher is shown a sample.
FLAT = 0.005  # Of the way from black to white: about one level of eight bits, below which grain is not seen.


class Encoder(NamedTuple):
    """`rows` takes samples, and standard noise for any that it needs."""

    rows: Callable[[Tensor, Tensor], Tensor]
    fit: Callable[[Tensor, int], MomentTarget] = fit_target


def _pooled(maps: Tensor, blocks: int) -> Tensor:
    return pooled(maps, sides_for(blocks, maps.shape[1:])).flatten(1)


def _channel_moments(features: Sequence[Tensor]) -> Tensor:
    """Each channel's mean and spread."""
    parts = []
    for maps in (each.reshape(*each.shape[:2], -1) for each in features):
        mean = maps.mean(2, keepdim=True)
        parts += [mean.flatten(1), ((maps - mean).square().mean(2) + 1e-8).sqrt()]
    return torch.cat(parts, 1)


def grain(pictures: Tensor) -> Tensor:
    """The mean log power of the detail in brightness and in colour, in three directions at the two finest scales.

    A long step lets some of its noise through. The critic sees that only at the lowest levels, where few draws fall,
    but the logarithm shows it in any flat part of a picture.
    """
    brightness, parts = pictures.mean(1, keepdim=True), []
    fine = torch.cat([brightness, pictures - brightness], 1) if pictures.shape[1] > 1 else brightness
    for x in (fine, F.avg_pool2d(fine, 2)):
        for detail in (x.diff(2, 2), x.diff(2, 3), x.diff(1, 2).diff(1, 3)):
            parts.append((F.avg_pool2d(detail.square(), 2, 1) + FLAT**2).log().mean((2, 3)))
    return torch.cat(parts, 1)


def fit_grain(rows: Tensor, rank: int) -> MomentTarget:
    """The last half of its 24 directions hardly vary, and matching them only slows the others."""
    return fit_target(rows, min(rank, 12))


class _TeacherEncoder:
    """Each channel's mean and spread in each of the teacher's inner features, and the last one's layout.

    Every sample gets the same label and condition, so a user's images need neither.
    """

    def __init__(self, teacher: Denoiser, shift: Shift) -> None:
        self.teacher, self.conditions = teacher, teacher.blank(1)[1]
        self.timestep = shift.timesteps(teacher.abar)[[LEVEL]].to(teacher.device)

    def __call__(self, x: Tensor, noise: Tensor) -> Tensor:
        abar = self.teacher.abar[self.timestep]
        conditions = {name: row.expand(len(x), *row.shape[1:]) for name, row in self.conditions.items()}
        noised = abar.sqrt() * x + (1 - abar).sqrt() * noise
        features = self.teacher.features(noised, self.timestep.expand(len(x)), conditions)
        return torch.cat([_channel_moments(features), _pooled(features[-1], 4)], 1)


def make_encoders(
    teacher: Denoiser, shift: Shift, pretrained: Mapping[str, Callable[[Tensor], list[Tensor]]]
) -> dict[str, Encoder]:
    """Those that suit the samples, by name."""
    black, white = teacher.schedule.image_range
    encoders = {"coarse": Encoder(lambda x, _: _pooled(x, 64)), "brightness": Encoder(lambda x, _: _pooled(x, 1))}
    if teacher.blocks:
        encoders["teacher"] = Encoder(_TeacherEncoder(teacher, shift))
    if teacher.pictures and not teacher.latent and min(teacher.shape[1:]) >= 8:
        encoders["grain"] = Encoder(lambda x, _: grain(x / (white - black)), fit_grain)
    if shallow := pretrained.get("textures"):
        encoders["textures"] = Encoder(lambda x, _: _channel_moments(shallow(x)), fit_whitened_target)
    if deep := pretrained.get("pretrained"):
        encoders["pretrained"] = Encoder(lambda x, _: deep(x)[-1].mean((2, 3)), fit_whitened_target)
    return encoders


MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's.


class ResNet(NamedTuple):
    """The first `stages` of a network on the Hub. Pictures that are smaller than `side` are enlarged to that."""

    repo_id: str
    stages: int
    side: int


RESNETS = {"textures": ResNet("timm/resnet18.a1_in1k", 3, 64), "pretrained": ResNet("timm/resnet50.a1_in1k", 4, 96)}


class ResNetFeatures:
    """Pictures (N, 3, H, W) with values in `image_range` -> the maps of each stage of an ImageNet ResNet.

    It is run straight from its weights. timm and torchvision have it too, but both need a torchvision that matches the
    torch build, and a default must not depend on that.
    """

    def __init__(
        self, resnet: ResNet, weights: Mapping[str, Tensor], image_range: tuple[float, float], device: torch.device
    ) -> None:
        stages = [f"layer{stage + 1}" for stage in range(resnet.stages)]
        used, self.side = ("conv1", "bn1", *stages), resnet.side
        self.weights = {name: weight.float().to(device) for name, weight in weights.items() if name.startswith(used)}
        blocks = sorted(name.removesuffix(".conv1.weight") for name in weights if name.endswith(".conv1.weight"))
        self.stages = [[block for block in blocks if block.startswith(stage)] for stage in stages]
        (black, white), (mean, std) = image_range, torch.tensor([MEAN, STD], device=device)[..., None, None]
        self.mean, self.std = black + (white - black) * mean, (white - black) * std

    def __call__(self, x: Tensor) -> list[Tensor]:
        x = F.interpolate(x, [max(size, self.side) for size in x.shape[2:]], mode="bilinear")
        x = F.max_pool2d(self._normed((x - self.mean) / self.std, "conv1", "bn1", 2).relu(), 3, 2, 1)
        maps: list[Tensor] = []
        for blocks in self.stages:
            for block in blocks:
                x = self._block(x, block, stride=2 if maps and block == blocks[0] else 1)
            maps.append(x)
        return maps

    def _block(self, x: Tensor, name: str, stride: int) -> Tensor:
        """A basic block has two convolutions, and a bottleneck three. The one before the last has the stride."""
        depth, inner = 3 if f"{name}.conv3.weight" in self.weights else 2, x
        for k in range(1, depth):
            inner = self._normed(inner, f"{name}.conv{k}", f"{name}.bn{k}", stride if k == depth - 1 else 1).relu()
        if f"{name}.downsample.0.weight" in self.weights:
            x = self._normed(x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        return (x + self._normed(inner, f"{name}.conv{depth}", f"{name}.bn{depth}", 1)).relu()

    def _normed(self, x: Tensor, convolution: str, norm: str, stride: int) -> Tensor:
        kernel = self.weights[f"{convolution}.weight"]
        mean, variance, scale, bias = (
            self.weights[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias")
        )
        return F.batch_norm(F.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2), mean, variance, scale, bias)
