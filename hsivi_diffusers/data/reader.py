"""From whatever a user names or passes to its rows. Tables are read by `datasets`."""

import contextlib
import dataclasses
import glob
import io
import json
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from hsivi_diffusers.data.arrays import array_format, as_row, from_arrays, from_items, label_names, open_arrays
from hsivi_diffusers.data.folders import Archive, Folder, from_files, is_image, is_packed
from hsivi_diffusers.data.rows import Choice, Rows, choose_column, label_column, stamp_of_contents
from hsivi_diffusers.errors import HSIVIError, first_line, listed, needs_eval_extra, printable, suggestion
from hsivi_diffusers.storage.download import cache_folder, lasting_name
from hsivi_diffusers.storage.files import digest, read_json, write_text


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
    images = [each for each in folder.names if is_image(each)]
    tables = [each for each in folder.names if each.endswith(".parquet")]
    packed = {each: path / each for each in filter(is_packed, folder.names)}
    # A repo's card may show a few pictures beside its tables.
    if tables and len(images) < 8:
        return load_table(name, choice)
    is_archive = not images and any(map(zipfile.is_zipfile, packed.values()))
    return from_files(Archive(path, packed) if is_archive else folder, choice)


def was_saved_to_disk(path: Path) -> bool:
    return path.is_dir() and any(any(path.glob(name)) for name in ("dataset_dict.json", "data-*.arrow"))


def is_parquet(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"
    return False


def _split_of(splits: list[str], asked: str | None, name: str) -> str:
    if (split := asked or ("train" if "train" in splits else splits[0])) not in splits:
        raise HSIVIError(f"{name} has no --split {split}. {suggestion(split, splits)}")
    return split


@contextlib.contextmanager
def _explained(name: str, is_local: bool, flag: str) -> Iterator[None]:
    try:
        yield
    except HSIVIError:
        raise
    except Exception as error:  # `datasets` reports the network, the Hub and the files by many types.
        if configs := re.search(r"(?:available configs|Available): \[(.*?)\]", str(error)):
            known = listed(re.findall(r"'(.*?)'", configs[1]), 20)
            raise HSIVIError(f"{name} has several configs. Set --dataset_config_name to one of: {known}.") from error
        if is_local:
            raise HSIVIError(f"Cannot read the data set {name} ({first_line(error)}). Save it again.") from error
        raise HSIVIError(
            f"{name} is neither a folder, a zip, nor a data set that could be loaded from the Hub "
            f"({type(error).__name__}). Check {flag} and the network; for a gated one, run `hf auth login`."
        ) from error


def _downloaded(source: str, choice: Choice) -> tuple[str, dict[str, Path], bool]:
    """One split's name, its files on this machine, and whether those are zips. Other splits are not downloaded.

    Offline, `datasets` cannot find a split that was downloaded alone, so we keep a list of its files.
    """
    import datasets

    listing = cache_folder() / f"split-{digest(source, choice.config_name, choice.split)}.json"
    try:
        remote = datasets.load_dataset_builder(source, choice.config_name).config.data_files
    except Exception:
        if not listing.is_file():
            raise
        remote = None
    if remote is None and listing.is_file():
        kept = read_json(listing)
        return kept["split"], {name: Path(file) for name, file in kept["files"].items()}, kept["zipped"]

    split = _split_of([*map(str, remote)], choice.split, source) if remote else None
    is_zipped = bool(remote) and not Path(source).exists() and all(map(is_packed, remote[split]))
    if is_zipped:
        files = {file: datasets.DownloadManager().download(file) for file in remote[split]}
    else:
        only = {"data_files": {split: list(remote[split])}, "verification_mode": "no_checks"} if remote else {}
        tables = datasets.load_dataset(source, choice.config_name, **only)
        split = _split_of(list(tables), choice.split, source)
        files = {each["filename"]: each["filename"] for each in tables[split].cache_files}
    with contextlib.suppress(OSError):
        write_text(listing, json.dumps({"split": split, "files": files, "zipped": is_zipped}))
    return str(split), {name: Path(file) for name, file in files.items()}, is_zipped


def load_table(name: str, choice: Choice) -> Rows:
    path = Path(name).expanduser()
    if not path.exists() and not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
        raise HSIVIError(
            f"There is no folder or file {name}. Set {choice.flag} to a folder, a zip, an array, or a Hub data set "
            "with its owner, such as uoft-cs/cifar10."
        )
    with needs_eval_extra():
        import datasets

    with _explained(name, path.exists(), choice.flag):
        if path.is_file():
            table = datasets.Dataset.from_parquet(glob.escape(str(path)))
        elif was_saved_to_disk(path):
            table = datasets.load_from_disk(str(path))
        else:
            split, files, is_zipped = _downloaded(str(path.resolve()) if path.exists() else name, choice)
            if is_zipped:  # `datasets` fails on the classes' folders in a remote zip, and knows nothing of masks.
                rows = from_files(Archive(Path(name), files), choice._replace(split=None))
                return dataclasses.replace(rows, name=name, split=split, on_hub=True)
            table = {split: datasets.concatenate_datasets([datasets.Dataset.from_file(file) for file in files])}
    rows = from_table(table, printable(Path(lasting_name(name)).name if path.exists() else name), choice)
    rows.on_hub = not path.exists()
    return rows


def from_table(table: Any, name: str, choice: Choice) -> Rows:
    """From a `Dataset`, or a mapping of splits to them."""
    import datasets
    from datasets.utils.file_utils import xopen

    split = choice.split
    if isinstance(table, dict):
        table = table[split := _split_of(list(table), split, name)]
    elif split and split != str(table.split):
        raise HSIVIError(f"{name} is one table, with no split {split}. Leave --split out.")
    if not isinstance(table, datasets.Dataset):
        raise HSIVIError(f"{choice.flag} is streamed, so its rows cannot be counted. Load it without streaming.")

    def is_image(feature: Any) -> bool:
        """Other programs than `datasets` store an image as bare bytes, or as bytes with a path."""
        is_bytes = "bytes" in feature if isinstance(feature, dict) else "binary" in str(getattr(feature, "dtype", ""))
        return is_bytes or isinstance(feature, datasets.Image)

    table, features = table.with_format(None), table.features
    images = [column for column, feature in features.items() if is_image(feature)]
    arrays = [
        column for column, feature in features.items() if hasattr(feature, "feature") or hasattr(feature, "shape")
    ]
    if not images and not arrays:
        raise HSIVIError(f"{name} has no column of images or arrays, only {listed([*features])}. Check {choice.flag}.")
    column, where = choose_column(images + arrays if choice.column or not images else images, choice, name)
    cells = table.select_columns(column)
    cells = cells.cast_column(column, datasets.Image(decode=False)) if column in images else cells

    def content(index: int) -> bytes:
        cell = cells[index][column]
        if column in arrays:
            return as_row(cell).numpy().tobytes()
        with contextlib.suppress(Exception):  # The row is named when it is read.
            if cell["bytes"]:
                return cell["bytes"]
            with xopen(cell["path"], "rb") as file:  # A repo's zips stay packed, under paths such as zip://1.png::...
                return file.read()
        return b""

    def item(index: int) -> Image.Image | Tensor:
        return Image.open(io.BytesIO(content(index))) if column in images else as_row(cells[index][column])

    def find_stamp() -> str:
        """A table's own fingerprint does not cover the files that its cells name."""
        names_files = column in images and not cells[0][column]["bytes"]
        return stamp_of_contents(content, len(table)) if names_files else cells._fingerprint

    scalars = [each for each in features if each not in images + arrays]
    typed = [each for each in scalars if isinstance(features[each], datasets.ClassLabel)]
    labels = label_column(scalars, choice, name) or next(iter(typed), None)
    order = list(getattr(features.get(labels), "names", ()))

    def find_labels() -> list[str] | None:
        values: list[Any] = list(table[labels]) if labels else [None]
        if any(value is None or value == -1 for value in values):  # As in a test split whose labels are secret.
            return None
        return [order[value] for value in values] if order else label_names(values)

    where = ", ".join(filter(None, [split and f"split {split}", where or f"column {column}"]))
    rows = Rows(name, len(table), item, content, find_stamp, where, find_labels, class_order=order, split=split)
    rows.are_pictures = rows.thread_safe = column in images
    return rows
