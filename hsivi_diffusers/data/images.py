"""Sets of images: a Hub data set, read through `datasets`, or a folder or zip as people have them."""

import hashlib
import io
import os
import re
import zipfile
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

    def open(self, index: int) -> Image.Image:
        entry = self.rows[index]["image"]
        try:
            data = entry["bytes"] or (self.archive.read(entry["path"]) if self.archive else None)
            with Image.open(io.BytesIO(data) if data else entry["path"]) as stored:
                return plain_image(stored)
        except Exception as error:  # Each of Pillow's decoders fails in its own way.
            where = entry["path"] or f"number {index}"
            raise HSIVIError(f"Cannot read image {where} of {self.name} ({first_line(error)}). Remove it.") from error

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
    if not path.exists():
        return _from_hub(os.fspath(source), split, flag)
    if path.is_file() and not zipfile.is_zipfile(path):
        raise HSIVIError(f"{path} is not a whole zip file. Set {flag} to a folder, a zip or a Hub data set.")
    archive = zipfile.ZipFile(path) if path.is_file() else None
    names = archive.namelist() if archive else _walk(path)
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


def _walk(folder: Path) -> list[str]:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


def _is_image(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in SUFFIXES and not any(part.startswith((".", "__MACOSX")) for part in path.parts)


def _from_hub(name: str, split: str | None, flag: str) -> ImageSet:
    if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise HSIVIError(f"There is no folder or file {name}. Set {flag} to a folder, a zip or a Hub data set.")
    with needs_eval_extra():
        import datasets

    try:
        splits = datasets.load_dataset(name)
    except Exception as error:  # `datasets` reports the network, the Hub and the files by many types.
        raise HSIVIError(
            f"{name} is neither a folder, a zip, nor a data set that could be loaded from the Hub "
            f"({first_line(error)}). Check {flag} and the network; for a gated one, run `hf auth login`."
        ) from error
    split = split or ("train" if "train" in splits else next(iter(splits)))
    if split not in splits:
        raise HSIVIError(f"{name} has no --split {split}. {suggestion(split, splits)}")
    rows, kinds = splits[split], {"image": datasets.Image, "label": datasets.ClassLabel}
    columns = {
        role: column
        for role, kind in kinds.items()
        for column, feature in reversed(rows.features.items())
        if isinstance(feature, kind)
    }
    if "image" not in columns:
        raise HSIVIError(f"{name} has no column of images, only {', '.join(rows.features)}. Choose another {flag}.")
    renamed = {column: role for role, column in columns.items() if column != role}
    rows = rows.select_columns(list(columns.values())).rename_columns(renamed)
    return ImageSet(
        rows.cast_column("image", datasets.Image(decode=False)), name, split, rows._fingerprint, on_hub=True
    )
