"""How much of a run is spent, in updates or in time, and whether someone has asked it to stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

__all__ = ["Budget", "stop_requests"]


@dataclass
class Budget:
    """With both limits, whichever is further along counts.

    Args:
        started: The `time.monotonic()` at which the run would have begun, had it never been stopped.
        opening, closing: The seconds spent before the first update, and kept for after the last.
    """

    updates: int | None
    seconds: float | None
    started: float
    opening: float = 0.0
    closing: float = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def progress(self, updates: int) -> float:
        """The share of the training that is done. At 1 it ends."""
        shares = [updates / self.updates] if self.updates else []
        if self.seconds:
            span = self.seconds - self.opening - self.closing
            shares.append((self.elapsed - self.opening) / span if span > 0 else 1)
        return min(max(shares), 1)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Note the first Ctrl-C or SIGTERM in a list, for the run to act on between updates. A later Ctrl-C is obeyed."""
    received: list[int] = []
    first = 0.0

    def note(number: int, frame: object) -> None:
        nonlocal first
        if not received:
            received.append(number)
            first = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - first > 1:  # A launcher passes the same keystroke on.
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
