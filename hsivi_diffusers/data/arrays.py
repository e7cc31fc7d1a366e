"""Arrays: in `.npy`, `.npz` or `.safetensors` files, or in memory as tensors, lists and torch `Dataset`s."""

import contextlib
import functools
import math
import random
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from safetensors import SafetensorError, safe_open
from torch import Tensor

from hsivi_diffusers.data.rows import Choice, Rows, choose_column, label_column, stamp_of_contents
from hsivi_diffusers.errors import HSIVIError, first_line, printable

MOST_LABELLED = 20_000  # Items of a `Dataset` that are read for their labels alone.
MOST_PROBED = 512  # Items of a `Dataset` that are read to tell it from others.


def array_format(path: Path) -> str | None:
    """By its first bytes too, since a link in the Hub's cache leads to a file with no suffix."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(9)
    if zipfile.is_zipfile(path) and (names := zipfile.ZipFile(path).namelist()):
        return "npz" if all(name.endswith(".npy") for name in names) else None
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head[4:] == b"\0\0\0\0{":
        return "safetensors"
    return path.suffix.lower()[1:] if path.suffix.lower() in (".npy", ".npz", ".safetensors") else None


class _Stored:
    """One tensor of a safetensors file, read a row at a time."""

    def __init__(self, part: Any) -> None:
        self._part, self.shape = part, tuple(part.get_shape())

    def __getitem__(self, index: Any) -> Tensor:
        return self._part[index]


def open_arrays(path: Path, flag: str) -> dict[str, Any]:
    """By name. Those of a `.npz` file are held in memory."""
    try:
        if (kind := array_format(path)) == "safetensors":
            file = safe_open(path, "pt")
            return {name: _Stored(file.get_slice(name)) for name in file.keys()}  # noqa: SIM118
        if kind == "npy":
            return {"array": np.load(path, mmap_mode="r", allow_pickle=False)}
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, EOFError, ValueError, SafetensorError, zipfile.BadZipFile) as error:
        raise HSIVIError(f"Cannot read {path} ({first_line(error)}). Set {flag} to arrays of numbers.") from error


def as_row(values: Any) -> Tensor:
    """On the CPU, in float32, int64, uint8 or bool."""
    if isinstance(values, Tensor):
        row = values.detach().cpu()
    else:
        array = np.array(values)
        row = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    if row.is_floating_point():
        return row.float()
    return row if row.dtype in (torch.uint8, torch.bool) else row.long()


def _is_label(cell: Any) -> bool:
    """Whether it is one number, one word or a one-hot row."""
    values = np.asarray(cell.tolist() if isinstance(cell, Tensor) else cell)
    if values.size == 1:
        return True
    return values.ndim == 1 and values.dtype.kind in "fiub" and math.isclose(values.sum(), 1, abs_tol=1e-3)


def label_names(labels: Any) -> list[str]:
    """From numbers, words or one-hot rows."""
    values = np.asarray(labels[:].tolist() if hasattr(labels, "shape") else [*labels])
    values = values.reshape(len(values), -1)
    values = values.argmax(1) if values.shape[1] > 1 else values[:, 0]
    return [f"{value:g}" if isinstance(value, float) else str(value) for value in values.tolist()]


def from_arrays(arrays: Mapping[str, Any], name: str, choice: Choice) -> Rows:
    """One of them. Another that holds one number for each row is taken for labels."""
    name = printable(name)
    if choice.split and len(arrays) <= 1:
        raise HSIVIError("An array has no splits. Leave --split out.")
    columns = [key for key, array in arrays.items() if len(array.shape) > 1] or list(arrays)
    if not columns:
        raise HSIVIError(f"{name} holds no array. Check {choice.flag}.")
    columns.sort(key=lambda key: ("train" not in key, -len(arrays[key].shape)))
    column, where = choose_column(columns, choice, name)
    array = arrays[column]
    holds_numbers = not isinstance(getattr(array, "dtype", None), np.dtype) or array.dtype.kind in "fiub"
    if not array.shape or not array.shape[0] or not holds_numbers:
        raise HSIVIError(f"{name} has no rows of numbers. Set {choice.flag} to an array of shape (N, ...).")
    count = array.shape[0]
    others = [key for key, each in arrays.items() if key != column and each.shape[:1] == (count,)]
    scalars = [key for key in others if len(arrays[key].shape) == 1 or arrays[key].shape[1:] == (1,)]
    one_hot = [key for key in others if len(arrays[key].shape) == 2 and _is_label(arrays[key][0])]
    labels = label_column([*dict.fromkeys(scalars + one_hot)], choice, name) or next(iter(scalars), None)

    def item(index: int) -> Tensor:
        return as_row(array[index])

    def content(index: int) -> bytes:
        return item(index).float().numpy().tobytes()

    def find_stamp() -> str:
        return f"{tuple(array.shape)} {item(0).dtype} {stamp_of_contents(content, count)}"

    find_labels = (lambda: label_names(arrays[labels])) if labels else (lambda: None)
    return Rows(name, count, item, content, find_stamp, where, find_labels, are_pictures=False)


@contextlib.contextmanager
def _same_random_numbers() -> Iterator[None]:
    """So that a random transform gives the same row at each reading. The global generators are left as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    with torch.random.fork_rng([]):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def from_items(items: Sequence[Any], choice: Choice) -> Rows:
    """Each is a picture or an array: alone, or first in a tuple with its label, or in a dict of columns."""
    name = f"a {type(items).__name__}"
    if not len(items):
        raise HSIVIError(f"{choice.flag} is empty. Give it some rows.")
    first, where = items[0], ""
    column: str | int | None = None
    labels: str | int | None = None
    if isinstance(first, Mapping):
        columns = [key for key, value in first.items() if isinstance(value, Image.Image) or np.ndim(value)]
        column, where = choose_column(columns or list(first), choice, name)
        labels = label_column([key for key in first if key != column and _is_label(first[key])], choice, name)
    elif isinstance(first, tuple) or (isinstance(first, list) and not np.isscalar(first[0]) and np.isscalar(first[-1])):
        column, labels = 0, 1 if len(first) > 1 and np.ndim(first[1]) == 0 else None

    def item(index: int) -> Image.Image | Tensor:
        row = items[index] if column is None else items[index][column]
        try:
            return row.copy() if isinstance(row, Image.Image) else as_row(row)
        except (TypeError, ValueError) as error:
            raise HSIVIError(f"{choice.flag} holds a {type(row).__name__}. Give it pictures or arrays.") from error

    def find_labels() -> list[str] | None:
        if labels is None:
            return None
        known = getattr(items, "targets", None)  # As in torchvision, where it saves reading every picture.
        if known is None or len(known) != len(items) or getattr(items, "target_transform", None):
            if len(items) > MOST_LABELLED:
                return None
            known = [np.asarray(items[index][labels]).tolist() for index in range(len(items))]
        return [order[int(each)] if order and each.isdecimal() else each for each in label_names(known)]

    order = [str(each) for each in getattr(items, "classes", ())] if labels is not None else []

    def seeded_bytes(index: int) -> bytes:
        with _same_random_numbers():
            return np.asarray(item(index)).tobytes()

    @functools.cache
    def is_repeatable() -> bool:
        """A transform may have a generator of its own. Then nothing is known of the rows' content."""
        return all(len({seeded_bytes(index) for _ in range(3)}) == 1 for index in range(min(len(items), 8)))

    def content(index: int) -> bytes:
        is_cheap = isinstance(items, list | tuple | torch.utils.data.TensorDataset)
        is_probed = is_cheap or index % math.ceil(len(items) / MOST_PROBED) == 0
        return seeded_bytes(index) if is_probed and is_repeatable() else b""

    rows = Rows(name, len(items), item, content, lambda: uuid.uuid4().hex, where, find_labels, class_order=order)
    rows.are_pictures = isinstance(item(0), Image.Image)
    return rows
