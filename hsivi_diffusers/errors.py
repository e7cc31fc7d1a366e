"""What the user can put right. The command line shows these without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

__all__ = ["HSIVIError", "Interrupted", "WriteError", "first_line", "needs_eval_extra", "suggestion"]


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
