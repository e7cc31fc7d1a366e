"""Errors that a user can put right, and other text for a terminal."""

import difflib
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm


class HSIVIError(ValueError):
    """Bad input or a missing resource. The message names the cause and the remedy."""


class WriteError(HSIVIError, OSError):
    """One of our own files could not be written."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after its work was saved."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in ours."""
    return next((line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__)[:200]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or all of them if none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(known)}."


@contextmanager
def needs_eval_extra() -> Iterator[None]:
    """Wrap the imports of packages that come with the `eval` extra."""
    try:
        yield
    except ImportError as error:
        raise HSIVIError(
            f"This needs the `eval` extra ({first_line(error)}). In a clone of hsivi-diffusers, run: "
            'pip install ".[eval]"'
        ) from error
    except RuntimeError as error:
        raise HSIVIError(
            f"A package of the `eval` extra does not import ({first_line(error)}). Most often torchvision does not "
            "match the torch build: pip install --force-reinstall torch torchvision"
        ) from error


def say(text: str) -> None:
    """Above any progress bar. A log in a narrow encoding, as on Windows, must not cost a run."""
    tqdm.write(printable(text, getattr(sys.stdout, "encoding", None) or "utf-8"))


def printable(text: str, encoding: str = "utf-8") -> str:
    """A file's name need not be UTF-8, but our records are."""
    return text.encode(encoding, errors="replace").decode(encoding)


def wrapped(text: str) -> str:
    """Paragraphs in 80 columns."""
    return "\n\n".join(
        textwrap.fill(each, 80, break_long_words=False, break_on_hyphens=False) for each in text.split("\n\n")
    )


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def name_of(function: object) -> str:
    """Of a user's function or module, without any character that could be markup."""
    return re.sub(r"\W", "", getattr(function, "__name__", type(function).__name__))


def steps_of(count: int) -> str:
    return "1 step" if count == 1 else f"{count} steps"


@contextmanager
def without_bars(logging: Any) -> Iterator[None]:
    """Hide the progress bars of Diffusers or of Transformers, given that library's `logging`."""
    had_bars = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        if had_bars:
            logging.enable_progress_bar()
