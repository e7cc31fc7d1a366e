"""Which of a folder's files are ours. No other file is ever deleted, replaced or published."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import linked_files
from hsivi_diffusers.storage.files import Record, read_json


def _record(path: Path) -> Record:
    """Empty unless the file is a record of ours."""
    with contextlib.suppress(HSIVIError):
        record = read_json(path)
        if "hsivi_diffusers" in record:
            return record
    return {}


def _holds(path: Path, mark: bytes) -> bool:
    return path.is_file() and mark in path.read_bytes()


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted({file for pattern in patterns for file in folder.glob(pattern) if file.is_file()})


def is_run(folder: Path) -> bool:
    return bool(_record(folder / layout.RUN))


def is_sampler(folder: Path) -> bool:
    return _holds(folder / layout.INDEX, b"HSIVIPipeline")


def is_checkpoint(folder: Path) -> bool:
    """A damaged one counts too, so that resuming names the damage."""
    if _record(folder / layout.STATE):
        return True
    return any((folder / layout.BEST / "scheduler").glob("*_hsivi*.py"))


def has_our_card(folder: Path) -> bool:
    return _holds(folder / layout.CARD, b"<!-- hsivi")


def is_pipeline_file(name: str) -> bool:
    """By its path within a folder or a repo."""
    return any(PurePosixPath("/", name).match(f"/{pattern}") for pattern in layout.PIPELINE)


def pipeline_files(folder: Path) -> list[Path]:
    return _matching(folder, layout.PIPELINE)


def checkpoint_files(folder: Path) -> list[Path]:
    """Its state comes first, so that a checkpoint that is half deleted is never taken for a whole one."""
    parts = [f"{name}.safetensors" for name in _record(folder / layout.STATE).get("parts", ())]
    return [*_matching(folder, [layout.STATE]), *pipeline_files(folder / layout.BEST), *_matching(folder, parts)]


def checkpoint_folders(folder: Path) -> list[Path]:
    """Those that were abandoned too."""
    named = [*folder.glob("checkpoint-*"), *folder.glob(f"{layout.ABANDONED}-*checkpoint-*")]
    return [path for path in named if is_checkpoint(path)]


def run_files(folder: Path) -> list[Path]:
    """All that a run, a saved sampler or an evaluation has left in the folder."""
    files = [file for path in checkpoint_folders(folder) for file in checkpoint_files(path)]
    if is_run(folder) or is_sampler(folder):
        files += pipeline_files(folder)
    if has_our_card(folder):
        files += _matching(folder, [*layout.CARD_FILES, *linked_files(folder)])
    if is_run(folder):
        files += _matching(folder, [*layout.FIGURES, *layout.LOG_FILES, layout.RUN])
    return list(dict.fromkeys(files))


def other_files(folder: Path, ours: Iterable[Path]) -> list[Path]:
    return sorted({file for file in folder.rglob("*") if not file.is_dir() or file.is_symlink()} - set(ours))


def delete(files: Iterable[Path], within: Path) -> None:
    """And the folders below `within` that this leaves empty."""
    for file in files:
        file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            for parent in file.relative_to(within).parents[:-1]:
                (within / parent).rmdir()


def check_free(folder: Path, contents: Mapping[str, bytes], remedy: str) -> None:
    """Refuse to write these files over others of their names that are not ours."""
    ours = run_files(folder)
    for name, content in contents.items():
        if (path := folder / name).is_file() and path not in ours and path.read_bytes() != content:
            raise HSIVIError(f"{path} is not a sampler's file, so it is not replaced. {remedy}")
