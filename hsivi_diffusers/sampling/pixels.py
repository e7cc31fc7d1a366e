"""A user's image as a model sees it. Training, evaluation and the pipeline all read images this way."""

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

__all__ = ["plain_image", "plain_mask", "to_pixels"]

STROKE_COLOURS = 12  # With more, what is opaque is a picture.


def _eight_bits(values: np.ndarray) -> np.ndarray:
    """Floats and deep integers do not say which value is white. It is 1, 255 or 65,535, whichever they fit."""
    low, high, whole = float(values.min()), float(values.max()), bool((values == values.round()).all())
    fits = {1: high <= 1.05, 255: high <= 255 and (whole or high > 32), 65535: whole and high <= 65535}
    white = next((white for white, fit in fits.items() if fit and low >= -0.05), None)
    if white is None:
        raise ValueError(f"An image of {values.dtype} has values from {low:g} to {high:g}. Scale them to [0, 1].")
    return (values * (255 / white)).round().clip(0, 255).astype(np.uint8)


def _upright(image: Image.Image) -> Image.Image:
    """In 8-bit gray, RGB or RGBA. An image of nothing but 0 and 1 is one of black and white."""
    image = ImageOps.exif_transpose(image)
    if image.mode[0] in "IF":
        return Image.fromarray(_eight_bits(np.asarray(image)))
    image = image.convert("LA") if image.mode == "La" else image
    values = np.asarray(
        image.convert("RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB")
    )
    return Image.fromarray(values * 255 if values.max() == 1 else values)


def plain_image(image: Image.Image) -> Image.Image:
    """In 8-bit gray or RGB. Anything transparent is laid on white, or on black if it would vanish there."""
    if (image := _upright(image)).mode != "RGBA":
        return image
    white, black = (Image.alpha_composite(Image.new("RGBA", image.size, name), image) for name in ("white", "black"))
    return (black if np.asarray(white).min() == 255 and np.asarray(image)[..., 3].any() else white).convert("RGB")


def plain_mask(mask: Image.Image) -> Image.Image:
    """In 8-bit gray, where white is to be painted. Strokes on transparency count as white, whatever their colour."""
    values = np.asarray(_upright(mask).convert("RGBA"))
    brightness, alpha = values[..., :3].max(2), values[..., 3]
    visible = alpha > alpha.max() / 2
    is_black_and_white = brightness[visible].min(initial=255) < 32 and brightness[visible].max(initial=0) > 223
    if not visible.all() and len(np.unique(values[visible][:, :3] // 8, axis=0)) > STROKE_COLOURS:
        raise ValueError(
            "mask_image is a picture with transparent parts, so it is unclear which to paint. Pass white on black: "
            'for the transparent parts, ImageOps.invert(mask.getchannel("A")).'
        )
    return Image.fromarray(visible * (brightness if visible.all() or is_black_and_white else np.uint8(255)))


def to_pixels(image: Image.Image, shape: tuple[int, ...]) -> Tensor:
    """A plain image, centre-cropped and resized to (C, H, W), in 8 bits."""
    channels, height, width = shape
    image = ImageOps.fit(image.convert("L" if channels == 1 else "RGB"), (width, height), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(image)).view(height, width, -1).permute(2, 0, 1)
