"""The output folder: what may be written there, and the checkpoints that it holds. Needs no torch, so fails fast."""

import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.files import atomic, optional_record, read_record, remove_drafts
from hsivi_diffusers.storage.layout import ABANDONED, STATE
from hsivi_diffusers.storage.samplers import WEIGHTS_STEM

LOCK = ".hsivi.lock"


def checkpoints(folder: Path) -> dict[int, Path]:
    """By number of updates, oldest first. One that is being written has another name."""
    found = {path: re.fullmatch(r"checkpoint-(\d+)", path.name) for path in ownership.checkpoint_folders(folder)}
    return dict(sorted((int(match[1]), path) for path, match in found.items() if match))


def prune_checkpoints(folder: Path, keep: int) -> None:
    for path in list(checkpoints(folder).values())[:-keep]:
        ownership.delete(ownership.checkpoint_files(path), within=folder)


def find_checkpoint(name: str, folder: Path) -> Path | None:
    """The checkpoint that `--resume_from_checkpoint` names. None if there is no `latest` yet."""
    if name == "latest":
        return found[max(found)] if (found := checkpoints(folder)) else None
    for path in (Path(name).expanduser(), folder / name):
        if (path / STATE).is_file():
            return path
    raise HSIVIError(f"There is no checkpoint at {name}. Set --resume_from_checkpoint to a checkpoint-N or to latest.")


def is_of_run(checkpoint: Path, folder: Path) -> bool:
    """Whether the checkpoint lies in this folder as its run left it, or is all that was copied of that run."""
    if checkpoint.resolve().parent != folder.resolve():
        return False
    if not ownership.is_run(folder):
        return checkpoint.resolve() in [path.resolve() for path in ownership.checkpoint_folders(folder)]
    state, run = read_record(checkpoint / STATE), read_record(folder / layout.RUN)
    return "history" in state and state["teacher"]["fingerprint"] == run["teacher"]["fingerprint"]


def finished_verdict(checkpoint: Path) -> dict[str, Any] | None:
    """That of the finished run whose last checkpoint this is."""
    run = optional_record(checkpoint.parent / layout.RUN) if is_of_run(checkpoint, checkpoint.parent) else {}
    if run.get("status") != "finished":
        return None
    return run["verdict"] if run["cost"]["updates"] == read_record(checkpoint / STATE)["cost"]["updates"] else None


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system lets go of the lock if the process dies."""
    made = [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise HSIVIError(f"Another run is writing to {folder}. Wait for it, or choose another --output_dir.") from None
    except (OSError, NotImplementedError):
        pass  # Some shared file systems have no locks.
    try:
        remove_drafts(folder)
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with suppress(OSError):  # A run that was refused leaves nothing behind.
            for path in made:
                path.rmdir()


def _in_the_way(folder: Path) -> list[Path]:
    """The files and folders that a run could write over, whoever wrote them."""
    names = (layout.INDEX, layout.SCHEDULER, *layout.CARD_FILES, layout.TABLE, layout.RUN, layout.HELD_OUT)
    patterns = (*names, "unet/config.json", "vqvae/config.json", f"unet/{WEIGHTS_STEM}*", f"vqvae/{WEIGHTS_STEM}*")
    files = [file for pattern in patterns for file in folder.glob(pattern)]
    return [*files, *(path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name))]


def check_output(folder: Path, inputs: Iterable[Path], may_write_over: bool) -> None:
    """`inputs` are the folders of models that the run reads. Only files of ours are ever written over."""
    parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise HSIVIError(f"Cannot write to {folder}: {parent} is a file or is read-only. Choose another --output_dir.")
    ours, taken = ownership.run_files(folder), _in_the_way(folder)
    for path in (path.resolve() for path in inputs):
        if folder.resolve().is_relative_to(path) or any(each.resolve().is_relative_to(path) for each in ours + taken):
            raise HSIVIError(f"Writing to {folder} would change the model in {path}. Choose another --output_dir.")
    for path in taken:
        # What is left of a checkpoint in which its owner kept files is behind any that the run will write.
        is_left_over = path.is_dir() and ownership.is_run(folder) and may_write_over
        if path not in ours and not ownership.is_checkpoint(path) and not is_left_over:
            raise HSIVIError(
                f"{folder} already holds {path.relative_to(folder)}, which no run wrote, and a run would replace it. "
                "Choose another --output_dir."
            )
    if ours and not may_write_over:
        resume = "continue it with --resume_from_checkpoint latest, " if checkpoints(folder) else ""
        raise HSIVIError(
            f"{folder} already holds {'a run' if ownership.is_run(folder) else 'a sampler'}. Choose another "
            f"--output_dir, {resume}or replace it with --overwrite_output_dir."
        )


def make_way(folder: Path, checkpoint: Path | None, say: Callable[[str], object]) -> Path | None:
    """Clear out another run, or set aside what resuming this one would outdate. Returns where the checkpoint is now."""
    if checkpoint is None or not is_of_run(checkpoint, folder):
        needed = ownership.checkpoint_files(checkpoint.resolve()) if checkpoint else []
        ownership.delete([file for file in ownership.run_files(folder) if file.resolve() not in needed], within=folder)
        return checkpoint
    updates = read_record(checkpoint / STATE)["cost"]["updates"]
    record = optional_record(folder / layout.RUN)
    if record.get("status") == "finished" and record["cost"]["updates"] > updates:
        aside = folder / layout.LOGS / f"finished-after-{record['cost']['updates']}-updates"
        with atomic(aside) as draft:
            draft.mkdir()
            names = (layout.INDEX, *layout.COMPONENTS, *layout.CARD_FILES, layout.RUN)
            for path in (*folder.glob(layout.CODE), *(folder / name for name in names)):
                if path.exists():
                    (shutil.copytree if path.is_dir() else shutil.copy)(path, draft / path.name)
        say(f"{checkpoint.name} is from before the run's end, so the finished sampler is kept in {aside}.")
    return _go_back(folder, checkpoint, updates, say)


def _go_back(folder: Path, checkpoint: Path, updates: int, say: Callable[[str], object]) -> Path:
    """Make it the folder's `latest`, also if it was itself abandoned. Later ones stay, under other names."""
    later = [path for count, path in checkpoints(folder).items() if count >= updates and not path.samefile(checkpoint)]
    if later:
        prefixes = (f"{ABANDONED}-{number}" for number in itertools.count(1))
        prefix = next(each for each in prefixes if not any(folder.glob(f"{each}-*")))
        for path in reversed(later):
            path.rename(folder / f"{prefix}-{path.name}")
        say(f"The run goes back to {checkpoint.name}. Its later checkpoints are kept as {prefix}-checkpoint-N.")
    return checkpoint.rename(folder / f"checkpoint-{updates}") if checkpoint.name.startswith(ABANDONED) else checkpoint
