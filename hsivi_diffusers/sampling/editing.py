"""Images that a user gives to the pipeline, to vary or to paint into, and the way between images and samples."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from diffusers import AutoencoderKL, VQModel
from PIL import Image
from torch import Tensor

from hsivi_diffusers.sampling.pixels import Preparation, plain_mask, to_pixels

__all__ = ["Images", "decode", "encode", "image_shape", "read_images", "read_mask", "steps_at_strength"]

Images = Image.Image | np.ndarray | Tensor | Sequence[Image.Image | np.ndarray | Tensor]
Autoencoder: TypeAlias = VQModel | AutoencoderKL | None


def image_shape(shape: tuple[int, ...], vqvae: Autoencoder) -> tuple[int, ...]:
    """(C, H, W) of the image that a sample of `shape` stands for."""
    if vqvae is None:
        return shape
    factor = 2 ** (len(vqvae.config.block_out_channels) - 1)
    return vqvae.config.in_channels, shape[1] * factor, shape[2] * factor


def decode(x: Tensor, vqvae: Autoencoder, image_range: Sequence[float]) -> Tensor:
    """The end of a chain as images (N, C, H, W) in [0, 1]."""
    black, white = image_range if vqvae is None else (-1, 1)
    if vqvae is not None:
        x = vqvae.decode((x / vqvae.config.scaling_factor + (vqvae.config.get("shift_factor") or 0)).to(vqvae.dtype))[0]
    return ((x.float() - black) / (white - black)).clamp(0, 1)


def encode(images: Tensor, vqvae: Autoencoder, image_range: Sequence[float]) -> Tensor:
    """The inverse of `decode`."""
    if vqvae is None:
        return image_range[0] + images * (image_range[1] - image_range[0])
    code = vqvae.encode((2 * images - 1).to(vqvae.dtype))[0]
    latents = code if isinstance(code, Tensor) else code.mode()
    return (latents.float() - (vqvae.config.get("shift_factor") or 0)) * vqvae.config.scaling_factor


Fit = Callable[[Image.Image, tuple[int, ...]], Tensor]


def read_images(images: Images, shape: tuple[int, ...], name: str, fit: Fit) -> Tensor:
    """As (N, C, H, W) in [0, 1]. PIL images are `fit` to `shape`. Arrays have their channels last."""
    listed: list[Any] = list(images) if isinstance(images, list | tuple) else [images]
    if not listed or not all(isinstance(image, Image.Image | np.ndarray | Tensor) for image in listed):
        raise ValueError(f"{name} must be a PIL image, an array, a tensor, or a list of them.")
    return torch.cat([_as_batch(image, shape, name, fit) for image in listed])


def _as_batch(image: Image.Image | np.ndarray | Tensor, shape: tuple[int, ...], name: str, fit: Fit) -> Tensor:
    if isinstance(image, Image.Image):
        return fit(image, shape)[None] / 255
    x = _channels_first(image, shape).cpu()
    if x.shape[-2:] != shape[1:] or x.ndim not in (3, 4):
        raise ValueError(f"Each {name} must have (channels, height, width) {shape}, not {tuple(x.shape)}: resize it.")
    x = x.reshape(-1, *x.shape[-3:])
    x = x / 255 if x.dtype == torch.uint8 and x.max() > 1 else x.float()
    if not ((x >= 0) & (x <= 1)).all():
        raise ValueError(f"{name} has values from {float(x.min()):g} to {float(x.max()):g}. Scale them to [0, 1].")
    if x.shape[1] == shape[0]:
        return x
    if x.shape[1] > 4 or shape[0] not in (1, 3, 4):
        raise ValueError(f"Each {name} must have {shape[0]} channel(s), not {x.shape[1]}.")
    pictures = (255 * x).round().byte().permute(0, 2, 3, 1).squeeze(3).numpy()
    return torch.cat([_as_batch(Image.fromarray(picture), shape, name, fit) for picture in pictures])


def _channels_first(x: np.ndarray | Tensor, shape: tuple[int, ...]) -> Tensor:
    channels_last = isinstance(x, np.ndarray) and x.shape[-3:-1] == shape[1:] and x.shape[-1] <= max(4, shape[0])
    x = torch.tensor(np.ascontiguousarray(x)) if isinstance(x, np.ndarray) else x
    if channels_last:
        return x.movedim(-1, -3)
    return x.unsqueeze(-3) if x.ndim == 2 or (x.ndim == 3 and shape[0] == 1) else x


def read_mask(mask: Images, size: tuple[int, ...], sample_size: tuple[int, ...], how: Preparation) -> Tensor:
    """(N, 1, H, W) at a sample's size: true where the mask is white, and so is to be painted."""
    gray = read_images(mask, (1, *size), "mask_image", lambda image, shape: to_pixels(plain_mask(image), shape, how))
    painted = F.adaptive_max_pool2d((gray >= 0.5).float(), list(sample_size)).bool()
    for alike, kept in ((painted, "nothing"), (~painted, "everything")):
        if alike.flatten(1).all(1).any():
            warnings.warn(f"A mask_image keeps {kept} of its image. White is painted, and black is kept.", stacklevel=5)
    return painted


def steps_at_strength(steps: int, strength: float) -> int:
    """How many of the last steps are taken, as in Diffusers."""
    if not 0 <= strength <= 1 or int(steps * strength + 1e-9) < 1:
        raise ValueError(
            f"strength cannot be {strength} with {steps} step(s). Set it from 1/{steps} to 1, or take more."
        )
    return int(steps * strength + 1e-9)
