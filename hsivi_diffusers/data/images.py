"""Sets of images: a folder or zip as people have them, or a table that `datasets` reads, on the Hub or on disk."""

import contextlib
import glob
import hashlib
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError, first_line, needs_eval_extra, suggestion
from hsivi_diffusers.sampling.pixels import plain_image, to_pixels

__all__ = ["ImageSet", "load_images"]

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
SAVED = ("dataset_dict.json", "data-*.arrow")  # What `save_to_disk` writes.


@dataclass
class ImageSet:
    """
    Args:
        rows: A list or a `datasets.Dataset`, whose "image" is not yet decoded, with "label" if there are classes.
        name: What to call it in public: a repo id, or the last part of a path.
        fingerprint: Changes when the images do.
    """

    rows: Any
    name: str
    split: str | None
    fingerprint: str
    on_hub: bool = False
    archive: zipfile.ZipFile | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def labels(self) -> list[int] | None:
        if isinstance(self.rows, list):
            return [row["label"] for row in self.rows]
        return list(self.rows["label"]) if "label" in self.rows.column_names else None

    def content(self, index: int) -> bytes:
        """The image's file, or nothing if that cannot be read."""
        entry = self.rows[index]["image"]
        with contextlib.suppress(OSError, zipfile.BadZipFile, zlib.error):
            read = self.archive.read if self.archive else lambda path: Path(path).read_bytes()
            return entry["bytes"] or read(entry["path"])
        return b""

    def open(self, index: int) -> Image.Image:
        entry = self.rows[index]["image"]
        try:
            with Image.open(io.BytesIO(data) if (data := self.content(index)) else entry["path"]) as stored:
                return plain_image(stored)
        except Exception as error:  # Each of Pillow's decoders fails in its own way.
            where = entry["path"] or f"number {index}"
            problem = f"Cannot read image {where} of {self.name} ({first_line(error)})."
            raise HSIVIError(f"{problem} Mend or remove it.") from error

    def tensor(self, index: int, shape: tuple[int, ...]) -> Tensor:
        """The image as a model of this (C, H, W) would have seen it, in 8 bits."""
        return to_pixels(self.open(index), shape)

    def batches(self, shape: tuple[int, ...], batch_size: int, count: int) -> Iterator[Tensor]:
        """In a fixed random order, since data sets are often sorted by class and only some of one may be used."""
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(0))[:count]
        for indices in order.split(batch_size):
            yield torch.stack([self.tensor(index, shape) for index in indices.tolist()])


def load_images(source: str | os.PathLike[str], split: str | None = None, flag: str = "--dataset") -> ImageSet:
    """Of a folder or a zip, `split` names a subfolder, and each image's own folder gives its class.

    `flag` is the option that gave `source`, for errors to name.
    """
    path = Path(source).expanduser()
    if not path.exists() or path.suffix.lower() == ".parquet" or _was_saved_to_disk(path):
        return _from_table(os.fspath(source), split, flag)
    if path.is_file() and not zipfile.is_zipfile(path):
        raise HSIVIError(f"{path} is not a whole zip file. Set {flag} to a folder, a zip or a Hub data set.")
    archive = zipfile.ZipFile(path) if path.is_file() else None
    names = archive.namelist() if archive else _walk(path)
    if not archive and not any(map(_is_image, names)) and any(name.endswith(".parquet") for name in names):
        return _from_table(os.fspath(source), split, flag)
    names = sorted(name for name in names if _is_image(name) and (not split or split in name.split("/")[:-1]))
    if not names:
        place = f" in a subfolder called {split}" if split else ""
        raise HSIVIError(f"{path} has no images{place} ({' '.join(sorted(SUFFIXES))}). Check {flag}.")

    stats = [path.stat()] if archive else [(path / name).stat() for name in names]
    fingerprint = hashlib.sha256(repr((names, [(stat.st_size, stat.st_mtime_ns) for stat in stats])).encode())
    folders = [PurePosixPath(name).parent.name for name in names]
    classes = {folder: label for label, folder in enumerate(sorted(set(folders)))}
    rows = [
        {"image": {"bytes": None, "path": name if archive else str(path / name)}, "label": classes[folder]}
        for name, folder in zip(names, folders, strict=True)
    ]
    return ImageSet(rows, path.resolve().name, split, fingerprint.hexdigest(), archive=archive)


def _was_saved_to_disk(path: Path) -> bool:
    return any(any(path.glob(name)) for name in SAVED)


def _walk(folder: Path) -> list[str]:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


def _is_image(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in SUFFIXES and not any(part.startswith((".", "__MACOSX")) for part in path.parts)


def _load_table(name: str, flag: str) -> Any:
    """A `Dataset`, or a mapping of splits to them."""
    path = Path(name).expanduser()
    if not path.exists() and not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise HSIVIError(f"There is no folder or file {name}. Set {flag} to a folder, a zip or a Hub data set.")
    with needs_eval_extra():
        import datasets

    try:
        if path.is_file():
            return datasets.Dataset.from_parquet(glob.escape(str(path)))
        if _was_saved_to_disk(path):
            return datasets.load_from_disk(str(path))
        return datasets.load_dataset(str(path.resolve()) if path.exists() else name)
    except Exception as error:  # `datasets` reports the network, the Hub and the files by many types.
        if path.exists():
            raise HSIVIError(f"Cannot read the data set {name} ({first_line(error)}). Save it again.") from error
        raise HSIVIError(
            f"{name} is neither a folder, a zip, nor a data set that could be loaded from the Hub "
            f"({first_line(error)}). Check {flag} and the network; for a gated one, run `hf auth login`."
        ) from error


def _from_table(name: str, split: str | None, flag: str) -> ImageSet:
    rows, path = _load_table(name, flag), Path(name).expanduser()
    import datasets

    if isinstance(rows, dict):
        split = split or ("train" if "train" in rows else next(iter(rows)))
        if split not in rows:
            raise HSIVIError(f"{name} has no --split {split}. {suggestion(split, rows)}")
        rows = rows[split]
    elif split and split != str(rows.split):
        raise HSIVIError(f"{name} is one table, with no split {split}. Leave --split out.")

    def role(feature: Any) -> str | None:
        """Other programs than `datasets` store an image as bare bytes, or as bytes with a path."""
        is_bytes = "bytes" in feature if isinstance(feature, dict) else getattr(feature, "dtype", "") == "binary"
        if is_bytes or isinstance(feature, datasets.Image):
            return "image"
        return "label" if isinstance(feature, datasets.ClassLabel) else None

    columns = {role(feature): column for column, feature in reversed(rows.features.items()) if role(feature)}
    if "image" not in columns:
        raise HSIVIError(f"{name} has no column of images, only {', '.join(rows.features)}. Choose another {flag}.")
    renamed = {column: role for role, column in columns.items() if column != role}
    rows = rows.select_columns(list(columns.values())).rename_columns(renamed)
    rows, on_hub = rows.cast_column("image", datasets.Image(decode=False)), not path.exists()
    return ImageSet(rows, name if on_hub else path.resolve().name, split, rows._fingerprint, on_hub)
