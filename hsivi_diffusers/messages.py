"""Text for a user's terminal, whatever that can show."""

import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

__all__ = ["listed", "printable", "say", "steps_of", "without_bars", "wrapped"]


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


def steps_of(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"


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
