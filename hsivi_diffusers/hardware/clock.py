"""The one clock of a run, which every process reads alike.

Processes start at different times and run at different speeds. One that decided anything by its own clock would sooner
or later enter a collective operation alone, and hang. So no other part of a run reads the time.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hsivi_diffusers.errors import Interrupted

if TYPE_CHECKING:
    from hsivi_diffusers.hardware.cluster import Cluster

__all__ = ["Clock", "now", "timer"]


def now() -> float:
    """This process's own time, for a `Clock` to start from."""
    return time.monotonic()


def timer(seconds: float | None) -> Callable[[], bool]:
    """Tells whether so many seconds have gone by. It is for work that one process does alone, in `Cluster.decide`."""
    started = now()
    return lambda: seconds is not None and now() - started > seconds


class Clock:
    """
    Attributes:
        seconds: The run's age at the last reading: the greatest by any process's account.
    """

    def __init__(self, cluster: "Cluster", started: float) -> None:
        self._cluster, self._started, self._signal, self._agreed_signal = cluster, started, 0, 0
        self.seconds = 0.0

    def read(self) -> float:
        """Every process must call this together."""
        self.seconds, signal_number = self._cluster.largest(now() - self._started, self._signal)
        self._agreed_signal = int(signal_number)
        return self.seconds

    def rounds(self, count: int, step: int, until: float | None) -> Iterator[range]:
        """The numbers below `count`, `step` at a time, until the run is that old."""
        for start in range(0, count, step):
            yield range(start, min(start + step, count))
            if until is not None and self.read() > until:
                return

    def stop_if_asked(self) -> None:
        """If any process had been told to stop at the last reading, all of them stop here."""
        if self._agreed_signal:
            raise Interrupted("Stopped.", self._agreed_signal)

    def add(self, seconds: float) -> None:
        """Count the time that the run had spent before it was resumed."""
        self._started -= seconds
        self.seconds += seconds

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Keep the first Ctrl-C or SIGTERM for `stop_if_asked` to act on. A later Ctrl-C is obeyed at once."""
        first = 0.0

        def note(number: int, frame: object) -> None:
            nonlocal first
            if not self._signal:
                self._signal, first = number, now()
            elif number == signal.SIGINT and now() - first > 1:  # A launcher passes the same keystroke on.
                raise KeyboardInterrupt

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
