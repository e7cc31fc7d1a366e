"""What every kind of source is read as: rows of pictures or of values, and how those are fitted to a network."""

import functools
import hashlib
import math
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError, first_line, listed, printable
from hsivi_diffusers.options.commands import IN_MEMORY, DataOptions
from hsivi_diffusers.scheduling_hsivi import Preparation, is_deep, white_level

# What people call a column, a folder or the end of a file's name that holds conditions, and not the samples.
CONDITION_WORDS = re.compile(
    r"(masks?|labels?|annotations?|seg(mentation)?s?|trimaps?|gt|depths?|edges?|sketch(es)?|lr|low_?res|sources?"
    r"|guides?|controls?|cond(ition(s|ing)?)?)(_(images?|maps?))?",
    re.IGNORECASE,
)
LABEL_COLUMNS = ("label", "labels", "class", "class_label", "class_name", "category", "target", "y")
PROBED = 256  # Images, from which a set's level of white is told.
KEPT_DETAIL = 3  # A large photo is decoded or reduced to no less than this many times the size that is wanted.


class Choice(NamedTuple):
    """Which rows of a source are wanted. `flag` is the option that gave the source, for messages to name."""

    flag: str = "--dataset"
    split: str | None = None
    config_name: str | None = None
    column: str | None = None
    label_column: str | None = None

    @classmethod
    def of(cls, options: DataOptions, flag: str) -> "Choice":
        """Conditions are of the data set's split and config if they come from the same place."""
        if flag == "--dataset":
            return cls(flag, options.split, options.dataset_config_name, options.image_column, options.label_column)
        is_same = options.conditions == options.dataset != IN_MEMORY
        config_name = options.dataset_config_name if is_same or not options.dataset else None
        return cls(flag, options.split if is_same else None, config_name, options.conditioning_image_column)

    @property
    def column_flag(self) -> str:
        return "--image_column" if self.flag == "--dataset" else "--conditioning_image_column"


@dataclass
class Rows:
    """
    Args:
        name: What to call the source in public: a repo id, or the last part of a path.
        item: A picture that is not yet decoded, or a row of values.
        content: A little that tells a row from others, wherever the source is kept.
        find_stamp: Gives a name that changes when any row does.
        where: The folders or the column that were read, and what was left out.
        find_labels: Each row's class, by its name, or None if the source has no classes.
        files: Each row's file, if it has one.
        keys: What a row's file has in common with its condition's.
    """

    name: str
    count: int
    item: Callable[[int], Image.Image | Tensor]
    content: Callable[[int], bytes]
    find_stamp: Callable[[], str]
    where: str = ""
    find_labels: Callable[[], Sequence[str] | None] = lambda: None
    files: Sequence[str] = ()
    keys: Sequence[str] = ()
    class_order: Sequence[str] = ()
    split: str | None = None
    on_hub: bool = False
    are_pictures: bool = True
    thread_safe: bool = False

    def __len__(self) -> int:
        return self.count

    @functools.cached_property
    def stamp(self) -> str:
        return self.find_stamp()

    @functools.cached_property
    def labels(self) -> Sequence[str] | None:
        return self.find_labels()

    @property
    def class_names(self) -> list[str]:
        """In the order that the source gives, or else as numbers, or else as `imagefolder` sorts them."""
        names = set(self.labels or ())
        return list(self.class_order) or sorted(names, key=int if all(map(str.isdecimal, names)) else None)


@dataclass
class Fitted:
    """Rows at one shape. Pictures come in [0, 1], and values as they are, or in [0, 1] too if `levels` are given.

    Args:
        levels: The stored values that stand for black and white. For pictures, they are told from the whole set.
        has_gaps: Whether rows may hold values that are not finite.
        deep_white: The white of images of more than 8 bits, if it is known already.
    """

    rows: Rows
    shape: tuple[int, ...]
    flag: str
    preparation: Preparation = field(default_factory=Preparation)
    levels: Sequence[float] | None = None
    has_gaps: bool = False
    deep_white: int | None = None

    def __post_init__(self) -> None:
        wanted = f"(N, {', '.join(map(str, self.shape))})"
        if self.rows.are_pictures and (len(self.shape) != 3 or self.shape[0] not in (1, 3, 4)):
            raise HSIVIError(
                f"A row of shape {self.shape} is no gray or RGB image. Set {self.flag} to an array of shape {wanted}."
            )
        if not self.rows.are_pictures and self._shaped(first := self._values(0)) is None:
            found = (len(self.rows), *first.shape)
            raise HSIVIError(f"{self.rows.name} has shape {found}. Set {self.flag} to an array of shape {wanted}.")

    def but(self, **changes: Any) -> "Fitted":
        return replace(self, preparation=self.preparation._replace(**changes))

    def __str__(self) -> str:
        rows, size = self.rows, "×".join(map(str, self.shape))
        fit = f"{'cropped' if self.preparation.center_crop else 'stretched'} to {size}"
        shape = f"of shape {size}" if size else "of one number"
        how = [fit if rows.are_pictures else shape]
        if self.levels:
            how.append(f"with black at {self.levels[0]:g} and white at {self.levels[1]:g}")
        elif not rows.are_pictures:
            how.append("taken as they are")
        if self.preparation.background:
            how.append(f"on the background {self.preparation.background}")
        found = f"{len(rows):,} {'images' if rows.are_pictures else 'rows'} in {rows.name}"
        return printable(f"{self.flag}: {', '.join(filter(None, [found, rows.where, *how]))}.")

    def read(self, indices: Sequence[int]) -> Tensor:
        return torch.stack(self.each(self.one, indices))

    def each(self, read: Callable[[Any], Any], indices: Sequence[Any]) -> list[Any]:
        """Decoders let go of the interpreter, so threads read files side by side."""
        if not self.rows.thread_safe or len(indices) < 2:
            return [*map(read, indices)]
        with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as threads:
            return [*threads.map(read, indices)]

    def one(self, index: int) -> Tensor:
        if self.rows.are_pictures:
            return self._picture(index)
        if (row := self._shaped(self._values(index))) is None:
            raise HSIVIError(f"Row {index} of {self.rows.name} has another shape than the first. Correct or remove it.")
        if not self.has_gaps and not row.isfinite().all():
            raise HSIVIError(f"Row {index} of {self.rows.name} is not finite. Correct or remove it.")
        return (row.float() - self.levels[0]) / (self.levels[1] - self.levels[0]) if self.levels else row

    def _values(self, index: int) -> Tensor:
        row = self.rows.item(index)
        assert isinstance(row, Tensor)
        return row

    def _shaped(self, row: Tensor) -> Tensor | None:
        """It may lack its one channel, or be a picture with its channels last."""
        options = [row, row[None], *([row.movedim(-1, 0)] if row.ndim == 3 and row.shape[-1] <= 4 else [])]
        return next((each for each in options if each.shape == self.shape), None)

    def _picture(self, index: int) -> Tensor:
        try:
            image = self._reduced(index)
            return self.preparation.pixels(image, self.shape, self.levels or self._levels_of(image)) / 255
        except Exception as error:  # Each of Pillow's decoders fails in its own way.
            file = self.rows.files[index] if self.rows.files else f"number {index}"
            problem = f"Cannot read image {file} of {self.rows.name} ({first_line(error)}). Correct or remove it."
            raise HSIVIError(printable(problem)) from error

    def _reduced(self, index: int) -> Image.Image:
        image, side = self.rows.item(index), KEPT_DETAIL * max(self.shape[1:])
        assert isinstance(image, Image.Image)
        image.draft(None, (side, side))
        if image.width * image.height > (limit := Image.MAX_IMAGE_PIXELS or np.inf):
            raise ValueError(f"it has {image.width:,}×{image.height:,} pixels, and the limit is {limit:,} in all")
        if self.preparation.background == "drop" and self.shape[0] < 4 and image.mode == "RGBA":
            image = image.convert("RGB")  # Reducing would blacken what is under the transparency.
        factor = min(image.size) // side
        if factor < 2 or image.mode not in ("L", "RGB", "RGBA") or np.max(image.getextrema()) <= 1:
            return image
        return image.reduce(factor)

    def _levels_of(self, image: Image.Image) -> tuple[float, float]:
        """One dark image looks like one on another scale, so the rest of the set decides."""
        deep = is_deep(image)
        if deep and self.deep_white:
            return 0, self.deep_white
        own = white_level(np.asarray(image if deep else image.convert("RGBA" if self.shape[0] == 4 else "RGB")))
        return 0, own if own == (65535 if deep else 255) else self.whites.get(deep, own)

    @functools.cached_property
    def whites(self) -> dict[bool, int]:
        """Of the set's deep images, under True, and of its 8-bit ones."""
        whites: dict[bool, int] = {}
        for index in range(0, len(self.rows), math.ceil(len(self.rows) / PROBED)):
            try:
                deep = is_deep(image := self._reduced(index))
                if whites.get(deep) != (65535 if deep else 255):
                    white = white_level(np.asarray(image if deep else image.convert("RGB")))
                    whites[deep] = max(white, whites.get(deep, 1))
            except Exception:  # An unreadable image is reported when a run reads it.
                continue
        return whites


def choose_column(columns: Sequence[str], choice: Choice, name: str) -> tuple[str, str]:
    """The one that is asked for or else the likeliest, and a note that names any others."""
    if choice.column is not None and choice.column not in columns:
        raise HSIVIError(
            f"{name} has no column {choice.column}. Set {choice.column_flag} to one of: {listed(columns)}."
        )
    wants_condition = choice.flag != "--dataset"
    likely = [column for column in columns if bool(CONDITION_WORDS.fullmatch(column)) == wants_condition]
    if wants_condition and len(columns) > 1 and not likely and choice.column is None:
        raise HSIVIError(f"{name} has several columns. Set {choice.column_flag} to one of: {listed(columns)}.")
    column = choice.column or ("image" if "image" in likely else [*likely, *columns][0])
    others = [other for other in columns if other != column]
    return column, f"column {column} (not {listed(others)}: see {choice.column_flag})" if others else ""


def stamp_of_contents(content: Callable[[int], bytes], count: int) -> str:
    stamp = hashlib.sha256()
    for index in range(count):
        stamp.update(content(index))
    return f"{count} {stamp.hexdigest()}"


def label_column(columns: Sequence[str], choice: Choice, name: str) -> str | None:
    """`columns` are those that could hold classes, which a mask or a picture cannot."""
    if choice.label_column is not None and choice.label_column not in columns:
        remedy = f"Set --label_column to one of: {listed(columns)}" if columns else "Leave --label_column out"
        raise HSIVIError(f"{name} has no column {choice.label_column} that holds classes. {remedy}.")
    known = [column for word in LABEL_COLUMNS for column in columns if column.lower() == word]
    return choice.label_column or next(iter(known), None)


def natural(name: str) -> list[str | int]:
    """A key that sorts 2.png before 10.png."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
