"""A user's image as a model sees it. Training, evaluation and the pipeline all read images this way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

__all__ = ["Preparation", "plain_image", "plain_mask", "to_pixels", "white_level"]

STROKE_COLOURS = 12  # With more, what is opaque is a picture.


class Preparation(NamedTuple):
    """How a teacher's pictures were made from files.

    Args:
        center_crop: Whether they were cropped to its shape, and not stretched.
        background: The colour behind transparency, or "drop" for what the pixels hold under it. By default it is white,
            or black where the picture would vanish on white.
        condition_range: The values that stand for black and white in a condition.
    """

    center_crop: bool = True
    background: str | None = None
    condition_range: Sequence[float] = (-1.0, 1.0)


def white_level(values: np.ndarray) -> int:
    """Floats and deep integers do not say which value is white. It is 1, 255 or 65,535, whichever they fit."""
    low, high, whole = float(values.min()), float(values.max()), bool((values == values.round()).all())
    fits = {1: high <= 1.05, 255: high <= 255 and (whole or high > 32), 65535: whole and high <= 65535}
    white = next((white for white, fit in fits.items() if fit and low >= -0.05), None)
    if white is None:
        raise ValueError(f"An image of {values.dtype} has values from {low:g} to {high:g}. Scale them to [0, 1].")
    return white


def _upright(image: Image.Image, levels: Sequence[float] | None = None) -> Image.Image:
    """In 8-bit gray, RGB or RGBA. Without the `levels` of black and white, an image of 0 and 1 is one of those two."""
    image = ImageOps.exif_transpose(image)
    if image.mode[0] not in "IF":
        image = image.convert("LA") if image.mode == "La" else image
        image = image.convert("RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB")
    values = np.asarray(image)
    black, white = levels or (0, white_level(values))
    if (black, white) != (0, 255) or values.dtype != np.uint8:
        values = ((values.astype(np.float32) - black) * (255 / (white - black))).round().clip(0, 255).astype(np.uint8)
    return Image.fromarray(values)


def plain_image(
    image: Image.Image, background: str | None = None, levels: Sequence[float] | None = None
) -> Image.Image:
    """In 8-bit gray or RGB, with anything transparent laid on the `background` of a `Preparation`."""
    if (image := _upright(image, levels)).mode != "RGBA":
        return image
    if background == "drop":
        return image.convert("RGB")
    laid = Image.alpha_composite(Image.new("RGBA", image.size, background or "white"), image).convert("RGB")
    has_vanished = background is None and np.asarray(laid).min() == 255 and np.asarray(image)[..., 3].any()
    return plain_image(image, "black") if has_vanished else laid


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


def to_pixels(
    image: Image.Image,
    shape: tuple[int, ...],
    preparation: Preparation = Preparation(),
    levels: Sequence[float] | None = None,
) -> Tensor:
    """An image as a model of gray, RGB or RGBA pictures (C, H, W) sees it, in 8 bits."""
    channels, height, width = shape
    if channels not in (1, 3, 4):
        raise ValueError(f"A picture cannot fill {channels} channels: pass a tensor.")
    image = _upright(image, levels) if channels == 4 else plain_image(image, preparation.background, levels)
    fit = ImageOps.fit if preparation.center_crop else Image.Image.resize
    image = fit(image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels]), (width, height), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(image)).view(height, width, -1).permute(2, 0, 1)
