"""Samples of any shape, laid out for people to look at. Pictures are (N, C, H, W), in [0, 1]."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

WIDTH = 896
MOST_ZOOM = 7  # Beyond that, the eye sees tiles and no longer a picture.
PLOT = 112  # The side of a plot.
COLOURS = ("#1f77b4", "#d62728", "#2ca02c", "#9467bd", "#ff7f0e", "#8c564b")
MOST_COLUMNS, MOST_ROWS = 20, 4  # Of classes, and for each.


def bulk(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of their values, but for a hundredth at each end."""
    values = samples.flatten().float().cpu().sort().values
    return values[len(values) // 100], values[-1 - len(values) // 100]


def are_pictures(samples: Tensor, image_range: Sequence[float]) -> bool:
    """Whether nearly all values lie about `image_range`, and fill a fair part of it."""
    (low, high), (black, white) = bulk(samples), image_range
    margin, is_planar = (white - black) / 4, samples.ndim == 4 and samples.shape[1] in (1, 3, 4)
    return is_planar and bool(black - margin < low < high - 0.4 * margin and high < white + margin)


def as_pictures(x: Tensor, like: Tensor) -> Tensor:
    """Other data, on the range of `like`.

    A field shows its first channel or three, a volume its middle slice, and a series a line for each channel. Vectors
    are shown all together, on each of their first pairs of coordinates.
    """
    low, high = bulk(like)
    x = ((x.float().cpu() - low) / (high - low)).nan_to_num(0, 1, 0)
    while x.ndim > 4:
        x = x[:, :, x.shape[2] // 2]
    if x.ndim == 4:
        return x[:, : 3 if x.shape[1] >= 3 else 1].clamp(0, 1)
    x, plots = PLOT * (0.1 + 0.8 * x).clamp(0, 1), []
    if x.ndim == 2 and x.shape[1] == 1:
        x = torch.cat([x, torch.linspace(0, PLOT, len(x))[:, None]], 1)
    for rows in x[:32] if x.ndim == 3 else x.T.unfold(0, 2, 2)[:8]:
        pen = ImageDraw.Draw(plot := Image.new("RGB", (PLOT, PLOT), "white"))
        pen.rectangle((0, 0, PLOT - 1, PLOT - 1), outline="lightgray")
        if x.ndim == 2:
            pen.point([(across, PLOT - up) for across, up in rows.tolist()], COLOURS[0])
        for line, colour in zip(rows.tolist() if x.ndim == 3 else [], COLOURS, strict=False):
            pen.line([(PLOT * (k + 0.5) / len(line), PLOT - up) for k, up in enumerate(line)], colour)
        for value, height, anchor in ((high, 0.1, "ld"), (low, 0.9, "la")):  # The scale, which is alike on both axes.
            pen.line([(0, height * PLOT), (4, height * PLOT)], "gray")
            pen.text((3, height * PLOT), f"{value:.3g}", "gray", ImageFont.load_default(9), anchor)
        plots.append(torch.from_numpy(np.array(plot)).permute(2, 0, 1) / 255)
    return torch.stack(plots)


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


def enlarged(sheet: Image.Image, width: int = WIDTH) -> Image.Image:
    """Toward that width, or for a lone plot or two to a third of it in height."""
    scale = min(width / sheet.width, width / 3 / sheet.height if sheet.height == PLOT else MOST_ZOOM)
    resample = Image.Resampling.NEAREST if scale >= 1 else Image.Resampling.LANCZOS
    return sheet.resize((round(scale * sheet.width), max(round(scale * sheet.height), 1)), resample)


def by_class(
    images: Tensor | Sequence[Tensor], labels: Sequence[int], titles: Mapping[int, str], most: int = MOST_ROWS
) -> Image.Image:
    """A column for each of the first classes, under its title, and up to `most` rows."""
    shown = sorted([*dict.fromkeys(labels)][:MOST_COLUMNS])
    columns = [[image for image, own in zip(images, labels, strict=False) if own == label][:most] for label in shown]
    rows = range(max(map(len, columns)))
    tiles = [column[row] if row < len(column) else torch.ones_like(images[0]) for row in rows for column in columns]
    strip = enlarged(grid(tiles, len(shown)).convert("RGB"), min(WIDTH, 160 * len(shown)))
    sheet = Image.new("RGB", (strip.width, strip.height + 18), "white")
    font = ImageFont.load_default(12)
    room = strip.width / len(shown)
    sheet.paste(strip, (0, 18))
    for column, label in enumerate(shown):
        title = " ".join(titles[label].split())
        while font.getlength(title) > room - 2 and len(title) > 1:
            title = title[:-1]
        ImageDraw.Draw(sheet).text(((column + 0.5) * room, 2), title, "black", font, anchor="ma")
    return sheet


def labelled_rows(rows: Mapping[str, Tensor | Image.Image], width: int = WIDTH) -> Image.Image:
    """One strip of images under each label, up to `width` pixels wide."""
    margin, caption = 12, 30
    strips = {}
    for label, images in rows.items():
        if isinstance(images, Tensor):
            columns = min(len(images), max(4, min(16, width // (2 * images.shape[-1]))))
            images = enlarged(grid(images[: min(2, len(images) // columns) * columns], columns).convert("RGB"), width)
        strips[label] = images
    height = sum(strip.height + caption for strip in strips.values())
    sheet = Image.new("RGB", (width + 2 * margin, height + margin), "white")
    top = 0
    for label, strip in strips.items():
        ImageDraw.Draw(sheet).text((margin, top + 8), label, "black", ImageFont.load_default(16))
        sheet.paste(strip, (margin, top + caption))
        top += strip.height + caption
    return sheet
