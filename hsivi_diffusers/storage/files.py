"""Files that are whole or absent, whenever the process dies, and that say which format they are in."""

import hashlib
import json
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock
from safetensors import SafetensorError

from hsivi_diffusers.errors import HSIVIError, WriteError, first_line
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.layout import FORMAT_VERSION
from hsivi_diffusers.storage.migrations import upgrade

Record = dict[str, Any]
DRAFT = ".hsivi-draft"  # The suffix of a file or a folder that is being written.


def digest(*parts: object) -> str:
    """A short name for some plain values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _files(path: Path) -> list[Path]:
    return sorted(file for file in [path, *path.rglob("*")] if file.is_file())


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:12]}{DRAFT}")  # No two writers share one.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
        finally:
            remove(draft)
    except WriteError:
        raise
    except (OSError, SafetensorError) as error:
        is_full = any(sign in str(error) for sign in ("No space left", "quota", "not enough space"))
        remedy = "Make room on that disk" if is_full else "Check that the folder is there and may be written to"
        raise WriteError(f"Cannot write to {path.parent} ({first_line(error)}). {remedy}.") from error


def remove_drafts(folder: Path) -> None:
    """Those of a process that was killed. Only whoever holds the folder may call this."""
    for draft in [*folder.glob(f".*{DRAFT}"), *folder.glob(f"*/.*{DRAFT}")]:
        remove(draft)


def taking_turns(folder: Path) -> FileLock:
    """A lock for this machine's processes that write to one folder."""
    return FileLock(Path(tempfile.gettempdir()) / f"hsivi-{digest(os.environ.get('USER'), folder.resolve())}.lock")


def _flush(path: Path) -> None:
    for file in _files(path):
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path at which to make a file or a folder; it becomes `path` only if the block ends well."""
    with _draft(path) as draft:
        yield draft
        _flush(draft)
        with _draft(path) as old:
            if draft.is_dir() and path.is_dir():  # A folder cannot be renamed over another.
                path.rename(old)
            try:
                draft.replace(path)
            except BaseException:
                if old.exists():
                    old.rename(path)
                raise


@contextmanager
def merge_into(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files then replace their namesakes in `folder`, each one atomically."""
    with _draft(folder / "files") as draft:
        draft.mkdir()
        yield draft
        _flush(draft)
        for file in _files(draft):
            target = folder / file.relative_to(draft)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)


def set_aside(folder: Path, names: Iterable[str], reason: str) -> None:
    """Move those of these files that are there into the logs, which are never published."""
    for path in (folder / name for name in names if (folder / name).is_file()):
        (folder / layout.LOGS).mkdir(exist_ok=True)
        path.replace(folder / layout.LOGS / f"{reason}-{path.name}")


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))  # JSON reads a path that is not UTF-8 back from that.


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise HSIVIError(f"Cannot read {path} ({first_line(error)}). Restore it from its source.") from error
    if not isinstance(content, dict):
        raise HSIVIError(f"{path} does not hold a JSON object. Restore it from its source.")
    return content


def check_format(record: Mapping[str, Any], path: Path) -> None:
    version = record.get("format_version")
    if not isinstance(version, int):
        raise HSIVIError(f"{path} has no format_version, so hsivi-diffusers did not write it. Check the path.")
    if version > FORMAT_VERSION:
        raise HSIVIError(
            f"{path} is in format version {version}, newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade hsivi-diffusers."
        )


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    content = {**record, "format_version": FORMAT_VERSION}
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    record = read_json(path)
    check_format(record, path)
    return upgrade(record)


def optional_record(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    return read_record(path) if path.is_file() else {}
