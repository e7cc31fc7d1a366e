"""Folders and zips of images, as people have them: with splits, classes, masks, metadata, links and stray files."""

import contextlib
import functools
import io
import os
import posixpath
import re
import unicodedata
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

from PIL import Image

from hsivi_diffusers.data.metadata import FILE, is_metadata, read_metadata
from hsivi_diffusers.data.rows import CONDITION_WORDS, Choice, Rows, choose_column, label_column
from hsivi_diffusers.errors import HSIVIError, listed, printable
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import digest

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
SPLIT = re.compile(
    r"(?P<prefix>.*[\W_])?(?P<kind>train|test|val|valid|validation|eval)(ing)?([\W_]?(set|data|images|\d+))?",
    re.IGNORECASE,
)
PLAIN = re.compile(r"(jpeg)?(images?|imgs?)", re.IGNORECASE)  # A folder's name that says nothing of a class.
SHARDED = re.compile(r"(.*/)?\d{5}/img\d{8}\.png")  # As StyleGAN's dataset_tool.py writes them.
COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
EXCERPT = 16 * 1024  # Bytes, from each of three places in a large file.


def is_image(name: str) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
    return posixpath.splitext(name)[1].lower() in SUFFIXES and not is_hidden


def is_packed(name: str) -> bool:
    """Whether a file belongs to an `Archive`."""
    return name.lower().endswith(".zip") or is_metadata(name)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.names = sorted(self._walk(path, "", set()))

    def _walk(self, folder: Path, prefix: str, seen: set[Path]) -> Iterator[str]:
        """Links are followed, to each folder once, and never upward. A run's own pictures are no data."""
        seen.add(folder.resolve())
        entries = sorted(os.scandir(folder), key=lambda entry: (entry.is_symlink(), entry.name))
        if _is_a_run(folder):
            entries = [] if prefix else [each for each in entries if each.name not in (*layout.FIGURES, layout.LOGS)]
        for entry in entries:
            with contextlib.suppress(OSError, RuntimeError):  # A link to itself, or a folder that may not be read.
                if entry.is_file():
                    yield prefix + entry.name
                elif entry.is_dir() and not entry.name.startswith("."):
                    target = Path(entry).resolve()
                    if target not in seen and not self.path.resolve().is_relative_to(target):
                        yield from self._walk(Path(entry), f"{prefix}{entry.name}/", seen)

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def content(self, name: str) -> bytes:
        with contextlib.suppress(OSError), (self.path / name).open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) <= 8 * EXCERPT:
                return file.read()
            content = str(size).encode()
            for start in (0, size // 2, size - EXCERPT):
                file.seek(start)
                content += file.read(EXCERPT)
            return content
        return b""

    def stamp(self, names: Sequence[str]) -> object:
        stats = [(self.path / name).stat() for name in names]
        return self.path.resolve(), [(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in stats]


def _is_a_run(folder: Path) -> bool:
    return (folder / layout.INDEX).is_file() and any(folder.glob(layout.CODE))


class Archive:
    """Zip files and any metadata beside them, by their names. Of several zips, each counts as a folder."""

    def __init__(self, path: Path, files: Mapping[str, Path]) -> None:
        self.path, zips = path, {name: file for name, file in files.items() if zipfile.is_zipfile(file)}
        self._beside = {posixpath.basename(name): file for name, file in files.items() if is_metadata(name)}
        if broken := [name for name in files if name not in zips and not is_metadata(name)]:
            raise HSIVIError(f"{posixpath.basename(broken[0])} in {path} is not a whole zip file. Copy it again.")
        folders = {name: f"{PurePosixPath(name).stem}/" if len(zips) > 1 else "" for name in zips}
        self._entries = {
            folders[name] + entry.filename.replace("\\", "/"): (file, entry)
            for name, file in zip(zips, map(zipfile.ZipFile, zips.values()), strict=True)
            for entry in file.infolist()
        }
        runs = tuple(f"{posixpath.dirname(name)}/" for name in self._entries if fnmatch(name, f"*/{layout.CODE}"))
        self.names = sorted(name for name in {*self._entries, *self._beside} if not name.startswith(runs))
        for _, entry in (self._entries[name] for name in self.names if is_image(name)):
            if entry.flag_bits & 1 or entry.compress_type not in COMPRESSIONS:
                fault = "has a password" if entry.flag_bits & 1 else "is compressed in a way that Python cannot read"
                raise HSIVIError(f"{path} {fault}. Unpack it, and give the folder.")

    def read(self, name: str) -> bytes:
        if name in self._beside:
            return self._beside[name].read_bytes()
        file, entry = self._entries[name]
        return file.read(entry)

    def content(self, name: str) -> bytes:
        _, entry = self._entries[name]
        return f"{entry.file_size} {entry.CRC}".encode()

    def stamp(self, names: Sequence[str]) -> object:
        return [*map(self.content, names)]


def from_files(store: Folder | Archive, choice: Choice) -> Rows:
    title = printable(store.path.absolute().name if store.path.is_file() else store.path.resolve().name)
    images = _without_own_samples([*filter(is_image, store.names)], store.read)
    splits = _split_folders(images)
    images, split, on_split = _of_split(images, splits, choice.split)
    if not images:
        place = f" in a subfolder called {choice.split}" if choice.split else ""
        raise HSIVIError(f"{store.path} has no images{place} ({' '.join(sorted(SUFFIXES))}). Check {choice.flag}.")
    records = _records(store, images)
    headings = [*dict.fromkeys(heading for record in records for heading in record)]
    of_files = [each for each in headings if any(is_image(record.get(each, "")) for record in records[:100])]
    columns = {each: [record.get(each, "") for record in records] for each in of_files} if len(of_files) > 1 else None
    columns = columns or _columns(images, choice.column)
    column, on_column = choose_column(list(columns), choice, title)
    names, on_labels = columns[column], ""

    labels: list[str] | None
    lowered = choice._replace(label_column=choice.label_column and choice.label_column.lower())
    if heading := label_column(headings, lowered, title):
        known = {record[each]: record.get(heading, "") for record in records for each in of_files if each in record}
        if unlisted := sum(not known.get(name) for name in names):
            on_labels = f"without {unlisted:,} that have no {heading} in the metadata"
        names = [name for name in names if known.get(name)] or names
        labels = [known[name] for name in names] if known.get(names[0]) else None
    else:
        labels = _folder_labels(names, splits)
    folders = sorted({posixpath.dirname(name) + "/" for name in names} - {"/"})
    where = [f"under {listed(folders, 3)}" if folders else "", on_split, on_column, on_labels]
    return Rows(
        name=title,
        count=len(names),
        item=lambda index: Image.open(io.BytesIO(store.read(names[index]))),
        content=lambda index: store.content(names[index]),
        find_stamp=lambda: digest(names, store.stamp([*filter(None, names)])),
        where=", ".join(filter(None, where)),
        find_labels=lambda: labels and [*map(printable, labels)],
        files=names,
        keys=[*map(_key, names)],
        split=split and printable(split),
        thread_safe=True,
    )


def _without_own_samples(images: list[str], read: Callable[[str], bytes]) -> list[str]:
    """Without the folders that `hsivi sample` wrote, unless they are all that there is."""

    def is_ours(name: str) -> bool:
        with contextlib.suppress(Exception):
            return Image.open(io.BytesIO(read(name))).info.get("Software") == layout.SOFTWARE
        return False

    firsts = {posixpath.dirname(name): name for name in reversed(images) if layout.SAMPLE_NAME.fullmatch(name)}
    ours = {folder for folder, name in firsts.items() if is_ours(name)}
    others = [name for name in images if not (posixpath.dirname(name) in ours and layout.SAMPLE_NAME.fullmatch(name))]
    return others or images


def _split_folders(images: list[str]) -> dict[str, str]:
    """The kind of each folder that is a split, by its path.

    Splits are siblings of different kinds whose names begin alike, as seg_train/ and seg_test/ do. So a class such as
    freight_train/ is none, and nor is any folder inside a split.
    """
    folders = {str(parent) for name in {*map(posixpath.dirname, images)} for parent in PurePosixPath(name, "_").parents}
    siblings = defaultdict[tuple[str, str], dict[str, str]](dict)
    for folder in folders:
        if match := SPLIT.fullmatch(posixpath.basename(folder)):
            siblings[posixpath.dirname(folder), (match["prefix"] or "").lower()][folder] = match["kind"].lower()
    splits: dict[str, str] = {}
    for kinds in siblings.values():
        if len({*kinds.values()}) > 1:
            splits |= kinds
    outer = tuple(f"{folder}/" for folder in splits)
    return {folder: kind for folder, kind in sorted(splits.items()) if not folder.startswith(outer)}


def _of_split(images: list[str], splits: Mapping[str, str], asked: str | None) -> tuple[list[str], str | None, str]:
    """Those of the split that is asked for, or else of the training split; its name; and a note on the rest."""
    if asked:
        folder = f"/{asked.strip('/')}/"
        depths = {name: f"/{name}".partition(folder)[0].count("/") for name in images if folder in f"/{name}"}
        topmost = min(depths.values(), default=0)
        named = tuple(f"{each}/" for each in splits if f"/{each}/".endswith(folder))
        return [name for name in depths if (name.startswith(named) if named else depths[name] == topmost)], asked, ""
    training = [folder for folder, kind in splits.items() if kind == "train"]
    others = listed(sorted({posixpath.basename(folder) for folder in splits if folder not in training}))
    if not training:
        return images, None, f"with {others} pooled (see --split)" if splits else ""
    inside = tuple(f"{folder}/" for folder in training)
    chosen = [name for name in images if name.startswith(inside)]
    return chosen, posixpath.basename(training[0]), f"without {others} (see --split)"


def _records(store: Folder | Archive, images: list[str]) -> list[dict[str, str]]:
    """Those of the metadata that are of these images, with the files' names as the store has them."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", posixpath.normpath(name.replace("\\", "/"))).casefold()

    files = [name for name in store.names if is_metadata(name) and "__MACOSX" not in name]
    if not files:
        return []
    counts = Counter(folded(posixpath.basename(name)) for name in images)
    by_base = {base: name for name in images if counts[base := folded(posixpath.basename(name))] == 1}
    by_path, records = {folded(name): name for name in images}, []
    for folder, record in read_metadata(files, store.read):
        paths = {key: folded(posixpath.join(folder, cell)) for key, cell in record.items() if is_image(folded(cell))}
        found = {key: by_path.get(path) or by_base.get(folded(record[key])) for key, path in paths.items()}
        if FILE in found and all(found.values()):
            records.append(record | {key: name for key, name in found.items() if name})
    return records


@functools.cache
def _role(folder: str) -> str | None:
    return next((part for part in reversed(folder.split("/")) if CONDITION_WORDS.fullmatch(part)), None)


def _ending(name: str) -> str | None:
    """The "mask" of 001_mask.png."""
    rest, *ending = re.split(r"[_.-](?=[^_.-]*$)", posixpath.splitext(posixpath.basename(name))[0])
    return ending[0] if rest and ending and CONDITION_WORDS.fullmatch(ending[0]) else None


def _key(name: str) -> str:
    stem, ending = PurePosixPath(name).stem, _ending(name)
    return stem[: -len(ending) - 1] if ending else stem


def _columns(images: list[str], asked: str | None) -> dict[str, list[str]]:
    """Masks and the like are a column of their own if their files are named after the images'. So is a named folder."""
    if asked and (inside := [name for name in images if asked in name.split("/")[:-1]]):
        return {asked: inside}
    groups = defaultdict(list)
    for name in images:
        groups[_role(posixpath.dirname(name)) or _ending(name) or FILE].append(name)
    keys = {*map(_key, groups[FILE])}
    for role in [role for role in groups if role != FILE]:
        if 2 * sum(_key(name) in keys for name in groups[role]) < len(groups[role]):
            groups[FILE] += groups.pop(role)
    return {role: sorted(names) for role, names in groups.items()}


def _folder_labels(names: list[str], splits: Mapping[str, str]) -> list[str] | None:
    """Each image's nearest folder that is neither a split nor a shard, and is not just called images."""
    folders = {posixpath.dirname(name) for name in names}

    def label(folder: str) -> str:
        while folder in splits or PLAIN.fullmatch(posixpath.basename(folder)):
            folder = posixpath.dirname(folder)
        return posixpath.basename(folder)

    labels = {folder: label(folder) for folder in folders}
    if len(set(labels.values())) < 2 or all(map(SHARDED.fullmatch, names)):
        return None
    return [labels[posixpath.dirname(name)] for name in names]
