"""From whatever a user names or passes to its rows."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hsivi_diffusers.data.arrays import array_format, from_arrays, from_items, open_arrays
from hsivi_diffusers.data.folders import Archive, Folder, from_files, is_image, is_packed
from hsivi_diffusers.data.rows import Choice, Rows
from hsivi_diffusers.data.tables import from_table, is_parquet, load_table, was_saved_to_disk
from hsivi_diffusers.errors import HSIVIError

__all__ = ["open_rows"]


def open_rows(source: Any, choice: Choice = Choice()) -> Rows:
    if isinstance(source, str | os.PathLike):
        return _from_name(os.fspath(source), choice)
    if any(kind.__module__.startswith("datasets.") for kind in type(source).__mro__):
        return from_table(source, "a table", choice)
    if hasattr(source, "shape"):
        return from_arrays({"array": source}, "an array", choice)
    if isinstance(source, Mapping) and all(hasattr(each, "shape") for each in source.values()):
        return from_arrays(source, "a dict of arrays", choice)
    if hasattr(source, "__getitem__") and hasattr(source, "__len__") and not isinstance(source, Mapping):
        return from_items(source, choice)
    remedy = "Pass its `dataset`" if hasattr(source, "dataset") else "Give a path, a tensor, or a Dataset with a length"
    raise HSIVIError(f"{choice.flag} cannot be a {type(source).__name__}. {remedy}.")


def _from_name(name: str, choice: Choice) -> Rows:
    path = Path(name).expanduser()
    if not path.exists() or is_parquet(path) or was_saved_to_disk(path):
        return load_table(name, choice)
    if array_format(path):
        return from_arrays(open_arrays(path, choice.flag), path.name, choice)
    if path.is_file():
        if not zipfile.is_zipfile(path):
            raise HSIVIError(
                f"{path} is not a whole zip file, an array or a parquet file. Set {choice.flag} to one of those, a "
                "folder or a Hub data set."
            )
        return from_files(Archive(path, {path.name: path}), choice)
    folder = Folder(path)
    images, tables = (
        [*filter(is_kind, folder.names)] for is_kind in (is_image, lambda each: each.endswith(".parquet"))
    )
    packed = {each: path / each for each in filter(is_packed, folder.names)}
    # A repo's card may show a few pictures beside its tables.
    if tables and len(images) < 8:
        return load_table(name, choice)
    is_archive = not images and any(map(zipfile.is_zipfile, packed.values()))
    return from_files(Archive(path, packed) if is_archive else folder, choice)
