"""A user's image as a model sees it. Training, evaluation and the pipeline all read images this way."""

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

__all__ = ["plain_image", "to_pixels"]


def plain_image(image: Image.Image) -> Image.Image:
    """Upright, in 8-bit gray or RGB, with anything transparent laid on white."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):  # Converting 16 bits would saturate them.
        return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("L" if image.mode in ("1", "L") else "RGB")


def to_pixels(image: Image.Image, shape: tuple[int, ...]) -> Tensor:
    """A plain image, centre-cropped and resized to (C, H, W), in 8 bits."""
    channels, height, width = shape
    image = ImageOps.fit(image.convert("L" if channels == 1 else "RGB"), (width, height), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(image)).view(height, width, -1).permute(2, 0, 1)
