"""A user's data set as a teacher's clean samples: a part for training to see, and a part held out for validation."""

import dataclasses
import functools
import hashlib
import itertools
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from hsivi_diffusers.batches import spread
from hsivi_diffusers.data.conditions import ConditionTable
from hsivi_diffusers.data.rows import Fitted, Rows, natural
from hsivi_diffusers.errors import HSIVIError, listed
from hsivi_diffusers.pipeline_hsivi import KNOWN_MASK
from hsivi_diffusers.scheduling_hsivi import Preparation

MOST_TRAINED, MOST_HELD_OUT = 4096, 1024
TRIES = 8  # Unreadable rows, one after another, after which the set counts as broken.


class Space(NamedTuple):
    """Where a teacher's samples lie.

    Args:
        shape, image_shape: Of a sample, and of the picture that it stands for.
        encode: Pictures in [0, 1] -> samples.
        clip: The bound on a sample's values, if there is one.
    """

    shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    encode: Callable[[Tensor], Tensor]
    device: torch.device
    clip: float | None
    preparation: Preparation


class Dataset:
    """Pictures are fitted and encoded. Arrays are samples as they stand, unless the `levels` of black and white are
    given, or they are bytes that can only be pictures.

    Args:
        by_class: Whether each class gives a fifth of its own rows to those that are held out.
        conditions: If there are as many of them, row k goes with condition k, and is held out if that is.
    """

    def __init__(
        self,
        rows: Rows,
        space: Space,
        levels: Sequence[float] | None,
        say: Callable[[str], object],
        by_class: bool = False,
        conditions: ConditionTable | None = None,
    ) -> None:
        rows = _as_pictures(rows, space) if levels is None else rows
        shape = space.image_shape if rows.are_pictures or levels else space.shape
        self.fitted, self.space = Fitted(rows, shape, "--dataset", space.preparation, levels), space
        self.rows, self._say, self._by_class = rows, say, by_class
        self._unreadable = set[int]()
        self.condition_of = _pairing(rows, conditions.rows) if conditions and len(conditions) == len(rows) else None
        self.row_of = {condition: row for row, condition in enumerate(self.condition_of or ())}
        self._masks = conditions.columns.get(KNOWN_MASK) if conditions else None
        if conditions and self.condition_of:
            order = [self.row_of[condition] for condition in spread(range(len(rows)), len(rows))]
            self.held_out, self.trained = order[: conditions.held_out], order[conditions.held_out :][:MOST_TRAINED]
        else:
            members = defaultdict(list)
            for index, label in enumerate((by_class and rows.labels) or [""] * len(rows)):
                members[label].append(index)
            classes = [random.Random(0).sample(members[label], len(members[label])) for label in sorted(members)]
            self.held_out = _in_turn([each[: len(each) // 5] for each in classes], MOST_HELD_OUT)
            self.trained = _in_turn([each[len(each) // 5 :] for each in classes], MOST_TRAINED)

    def __str__(self) -> str:
        if not self._by_class:
            return str(self.fitted)
        if not self.rows.labels:
            return f"{self.fitted} It has no labels."
        return f"{self.fitted} Its {len(self.rows.class_names):,} classes: {listed(self.rows.class_names, 10)}."

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """Its name, its size, and a fingerprint of the rows that a run can read, wherever they are kept."""
        rows, digest = self.rows, hashlib.sha256(str(len(self.rows)).encode())
        for index in (*self.held_out, *self.trained):
            digest.update(rows.content(index))
        origin = {"name": rows.name, "split": rows.split, "repo_id": rows.name if rows.on_hub else None}
        return origin | {"count": len(rows), "fingerprint": digest.hexdigest()[:16]}

    @property
    def labels_in_use(self) -> Sequence[str] | None:
        return self.rows.labels if self._by_class else None

    def read(
        self, places: Sequence[tuple[Sequence[int], int]], fitted: Fitted | None = None
    ) -> tuple[Tensor, list[int]]:
        """The sample at each place in some rows, and its index. The next of those stands in for an unreadable one."""
        fitted = fitted or self.fitted

        def readable(wanted: tuple[Sequence[int], int]) -> tuple[Tensor, int]:
            order, place = wanted
            for index in (order[(place + step) % len(order)] for step in range(TRIES)):
                try:
                    return fitted.one(index), index
                except HSIVIError as error:
                    if index not in self._unreadable:
                        self._say(f"{error} The run goes on without it.")
                    self._unreadable.add(index)
                    failure = error
            raise HSIVIError(f"{TRIES} rows of --dataset, one after another, cannot be read. The last: {failure}")

        rows, indices = zip(*fitted.each(readable, places), strict=True)
        x = self.samples(torch.stack(rows).float(), fitted)
        if self.condition_of and self._masks:  # Entries that are given count in no loss and no distance.
            x = x.masked_fill(self._masks.read([self.condition_of[index] for index in indices]).to(x.device) != 0, 0)
        return x, list(indices)

    def parts(self, rows: Sequence[int], size: int, fitted: Fitted | None = None) -> Iterator[tuple[Tensor, list[int]]]:
        """These rows, read `size` at a time."""
        for start in range(0, len(rows), size):
            yield self.read([(rows, place) for place in range(len(rows))[start : start + size]], fitted)

    def samples(self, rows: Tensor, fitted: Fitted) -> Tensor:
        """From what `fitted` has read."""
        if self.rows.are_pictures or fitted.levels:
            return self.space.encode(rows)
        if (bound := self.space.clip) is not None and (largest := float(rows.abs().max())) > 2 * bound:
            raise HSIVIError(
                f"{self.rows.name} has values up to {largest:g}, but the teacher's scheduler clips at ±{bound:g}. "
                "Scale the array as it was in the teacher's training, give its black and white as --dataset_range, or "
                "set clip_sample to false in that scheduler."
            )
        return rows.float().to(self.space.device)


def _as_pictures(rows: Rows, space: Space) -> Rows:
    """Bytes are pictures unless they could be the teacher's samples as they stand."""
    first = None if rows.are_pictures else rows.item(0)
    if not isinstance(first, Tensor) or first.dtype != torch.uint8 or first.ndim not in (2, 3):
        return rows
    is_sample = space.shape in (first.shape, (1, *first.shape)) and space.shape == space.image_shape
    if len(space.image_shape) != 3 or (is_sample and (space.clip is None or first.max() <= 2 * space.clip)):
        return rows

    def item(index: int) -> Image.Image:
        row: Any = rows.item(index)
        row = row.movedim(0, -1) if row.ndim == 3 and row.shape[0] <= 4 < row.shape[-1] else row
        return Image.fromarray(row.squeeze(-1).contiguous().numpy())

    return dataclasses.replace(rows, item=item, are_pictures=True)


def _pairing(rows: Rows, conditions: Rows) -> list[int]:
    """Each row's condition: the one with the same file name, or else at the same place, counting 2 before 10."""

    def order(each: Rows) -> list[int]:
        if len({*each.keys}) == len(each) and {*rows.keys} == {*conditions.keys}:
            return sorted(range(len(each)), key=lambda index: each.keys[index])
        return sorted(range(len(each)), key=lambda index: natural(each.files[index]) if each.files else [index])

    return [condition for _, condition in sorted(zip(order(rows), order(conditions), strict=True))]


def _in_turn(classes: list[list[int]], most: int) -> list[int]:
    """The first row of each class, then the second, and so on."""
    turns = itertools.zip_longest(*(rows[:most] for rows in classes))
    return [row for turn in turns for row in turn if row is not None][:most]
