"""Images (N, C, H, W) in [0, 1], laid out for people to look at."""

import math
from collections.abc import Mapping, Sequence

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

__all__ = ["are_pictures", "bulk", "grid", "labelled_rows", "to_bytes", "to_pil"]


def bulk(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of their values, but for a hundredth at each end."""
    values = samples.flatten().cpu().sort().values
    return values[len(values) // 100], values[-1 - len(values) // 100]


def are_pictures(samples: Tensor, image_range: Sequence[float]) -> bool:
    """Whether nearly all values lie about `image_range`, and fill a fair part of it."""
    (low, high), (black, white) = bulk(samples), image_range
    margin = (white - black) / 4
    return samples.shape[1] in (1, 3, 4) and bool(black - margin < low < high - 0.4 * margin and high < white + margin)


def to_bytes(images: Tensor) -> Tensor:
    """The images as they would be saved, in 8 bits."""
    return images.float().nan_to_num().mul(255).round().to("cpu", torch.uint8)


def to_pil(image: Tensor) -> Image.Image:
    return Image.fromarray(to_bytes(image[:4]).permute(1, 2, 0).squeeze(2).contiguous().numpy())


def grid(images: Tensor | Sequence[Tensor], columns: int | None = None) -> Image.Image:
    """Tile the images, in a square unless `columns` is given."""
    count, (_, height, width) = len(images), images[0].shape
    columns = columns or math.ceil(math.sqrt(count))
    tiles = [to_pil(image) for image in images]
    sheet = Image.new(tiles[0].mode, (columns * width, math.ceil(count / columns) * height))
    for i, tile in enumerate(tiles):
        sheet.paste(tile, (i % columns * width, i // columns * height))
    return sheet


def labelled_rows(rows: Mapping[str, Tensor], width: int = 896) -> Image.Image:
    """One strip of images under each label, all `width` pixels wide."""
    margin, caption = 12, 30
    strips = {}
    for label, images in rows.items():
        columns = min(len(images), max(4, width // (2 * images.shape[-1])))
        strip = grid(images[: min(2, len(images) // columns) * columns], columns).convert("RGB")
        resample = Image.Resampling.NEAREST if strip.width <= width else Image.Resampling.LANCZOS
        strips[label] = strip.resize((width, strip.height * width // strip.width), resample)
    height = sum(strip.height + caption for strip in strips.values())
    sheet = Image.new("RGB", (width + 2 * margin, height + margin), "white")
    top = 0
    for label, strip in strips.items():
        ImageDraw.Draw(sheet).text((margin, top + 8), label, "black", ImageFont.load_default(16))
        sheet.paste(strip, (margin, top + caption))
        top += strip.height + caption
    return sheet
