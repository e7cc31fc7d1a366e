"""A network's conditions: named columns with one number of rows, each read when it is wanted."""

import functools
import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.batches import spread
from hsivi_diffusers.data.arrays import array_format, open_arrays
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice, Fitted, Rows
from hsivi_diffusers.errors import HSIVIError, listed
from hsivi_diffusers.pipeline_hsivi import KNOWN_MASK, KNOWN_VALUES
from hsivi_diffusers.scheduling_hsivi import Preparation, check_values, only_known

FLAG = "--conditions"
MOST_HELD_OUT, MOST_FINGERPRINTED = 1024, 8192
OVERSHOOT = 0.15  # Of a range's width. Resizing takes a picture's values that far beyond black and white.
Specs = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class ConditionTable:
    """`specs` describes each column's rows, as a `Signature` does."""

    columns: Mapping[str, Fitted]
    specs: Specs

    def __len__(self) -> int:
        return len(self.rows)

    def __str__(self) -> str:
        if len(self.columns) == 1:
            return str(*self.columns.values())
        return "\n".join(str(column).replace(":", f" ({name}):", 1) for name, column in self.columns.items())

    @property
    def rows(self) -> Rows:
        """Of the first column."""
        return next(iter(self.columns.values())).rows

    @property
    def stamp(self) -> str:
        return repr([(name, column.rows.stamp) for name, column in self.columns.items()])

    @functools.cached_property
    def fingerprint(self) -> str:
        """Of the rows' content, wherever they are kept."""
        digest = hashlib.sha256(str(len(self)).encode())
        for name in sorted(self.columns):
            for index in spread(range(min(len(self), MOST_FINGERPRINTED)), len(self)):
                digest.update(self.columns[name].rows.content(index))
        return digest.hexdigest()[:16]

    @property
    def held_out(self) -> int:
        """How many of the first places in `spread`'s order are kept from training."""
        return min(math.ceil(len(self) / 10), MOST_HELD_OUT)

    def read(self, indices: Sequence[int]) -> dict[str, Tensor]:
        conditions = {name: column.read(indices) for name, column in self.columns.items()}
        try:
            for name, column in self.columns.items():
                if column.rows.are_pictures:
                    conditions[name] = column.preparation.as_condition(conditions[name], name, self.specs[name])
                conditions[name] = conditions[name].to(getattr(torch, self.specs[name]["dtype"]))
            check_values(conditions, self.specs)
        except ValueError as error:
            raise HSIVIError(f"{FLAG}: {error}") from None
        return dict(only_known(conditions))


def open_conditions(
    source: Any,
    expected: Specs,
    size: Sequence[int],
    choice: Choice = Choice(),
    preparation: Preparation = Preparation(),
    sample_shape: Sequence[int] | None = None,
    is_latent: bool = False,
) -> ConditionTable:
    """From a dict of sources by name, a file of named arrays, or the one source of the one condition that is expected.

    Args:
        expected: What is known of the conditions that the network needs. Any others are taken as they come.
        size: The height and width to which pictures are fitted, unless their shape is expected.
        sample_shape: That of given entries.
        is_latent: Whether the network works on latents.
    """
    choice = choice._replace(flag=FLAG)
    columns, specs = {}, {}
    for name, each in _by_name(source, list(expected), choice).items():
        rows = open_rows(each, choice._replace(column=None) if hasattr(each, "shape") else choice)
        specs[name] = spec = dict(expected.get(name) or _spec_of(rows, size))
        if name in (KNOWN_MASK, KNOWN_VALUES) and rows.are_pictures and sample_shape:
            spec["shape"] = list(sample_shape)
        own = () if rows.are_pictures else tuple(rows.item(0).shape)  # type: ignore[union-attr]
        is_free = len(own) == len(spec["shape"])
        shape = tuple(own[k] if side == -1 and is_free else side for k, side in enumerate(spec["shape"]))
        if not isinstance(each, str | os.PathLike) and isinstance(source, str | os.PathLike):
            rows.name = Path(source).name
        columns[name] = Fitted(rows, shape, FLAG, preparation, None, name == KNOWN_VALUES, spec.get("white"))
        if -1 in spec["shape"]:
            spec.setdefault("example_shape", list(shape))
    if missing := expected.keys() - columns.keys():
        raise HSIVIError(f"The network also takes {listed(sorted(missing))}. Add that to {FLAG}.")
    counts = {name: len(column.rows) for name, column in columns.items()}
    if len({*counts.values()}) > 1:
        raise HSIVIError(
            f"The conditions differ in their number of rows, {counts}. Give each one row for each example."
        )
    if len(columns.keys() & {KNOWN_MASK, KNOWN_VALUES}) == 1 or not _known_shapes_agree(specs, sample_shape):
        raise HSIVIError(
            f"Given entries need both {KNOWN_MASK} and {KNOWN_VALUES}, and each row must have a sample's shape, "
            f"{sample_shape}. Give the conditions so."
        )
    table = ConditionTable(columns, specs)
    for name, spec in specs.items():
        if "range" not in spec and len(spec["shape"]) == 3 and spec["shape"][0] in (1, 3, 4):
            holds_latents = is_latent and (spec["shape"][0] == 4 or name == KNOWN_VALUES)
            spec |= {"range": None} if holds_latents else _picture_spec(table, name)
    table.read([0])  # Pictures that cannot be this network's conditions are refused at once.
    return table


def _known_shapes_agree(specs: Specs, sample_shape: Sequence[int] | None) -> bool:
    shapes = [specs[name]["shape"] for name in (KNOWN_MASK, KNOWN_VALUES) if name in specs]
    return sample_shape is None or all(shape == list(sample_shape) for shape in shapes)


def _picture_spec(table: ConditionTable, name: str) -> dict[str, Any]:
    """How a later picture is to be read, so that it is like these examples."""
    column = table.columns[name]
    usual = list(column.preparation.condition_range)
    if name == KNOWN_MASK:
        return {"range": None}  # A mask is read as true and false, whatever its examples' values.
    if column.rows.are_pictures:
        return {"range": usual} | ({"white": column.whites[True]} if True in column.whites else {})
    indices = spread(range(min(len(table), MOST_HELD_OUT)), len(table))
    low, high = math.inf, -math.inf
    for index in indices:
        row = column.one(index).float()
        if name == KNOWN_VALUES:
            row = row.where(table.columns[KNOWN_MASK].one(index) != 0, sum(usual) / 2)
        low, high = min(low, float(row.min())), max(high, float(row.max()))
    ranges = [usual] if name == KNOWN_VALUES else [[0.0, 1.0], usual, [-1.0, 1.0]]
    if high > 32:  # Smaller numbers are more likely a map of classes than a dark picture.
        ranges.append([0.0, 255.0])
    for levels in ranges:
        margin = OVERSHOOT * abs(levels[1] - levels[0])
        if min(levels) - margin <= low and high <= max(levels) + margin:
            return {"range": levels}
    return {"range": None}


def _by_name(source: Any, expected: list[str], choice: Choice) -> Mapping[str, Any]:
    if isinstance(source, Mapping) and not type(source).__module__.startswith("datasets."):
        if not source or not all(isinstance(name, str) and name.replace(".", "_").isidentifier() for name in source):
            raise HSIVIError(f"{FLAG} must name each condition as the network's forward does, such as {{'y': labels}}.")
        return source
    if isinstance(source, str | os.PathLike) and array_format(path := Path(source).expanduser()) and not choice.column:
        arrays = open_arrays(path, FLAG)
        if arrays.keys() >= {*expected} and arrays.keys() != {"array"}:
            return arrays
    if len(expected) != 1:
        example = ", ".join(f"{name!r}: ..." for name in expected or ["y"])
        raise HSIVIError(f"{FLAG} must name each condition: give a dict, {{{example}}}, or a file of named arrays.")
    return {expected[0]: source}


def _spec_of(rows: Rows, size: Sequence[int]) -> dict[str, Any]:
    first = rows.item(0)
    if isinstance(first, Tensor):
        dtype = torch.long if first.dtype == torch.uint8 and not first.ndim else first.dtype
        return {"shape": list(first.shape), "dtype": str(dtype).removeprefix("torch.")}
    channels = 1 if first.mode[0] in "1LIF" else 3
    return {"shape": [channels, *(size if len(size) == 2 else first.size[::-1])], "dtype": "float32"}
