"""How long layers train: for a given number of updates, or until they stop gaining."""

import itertools
from collections.abc import Callable, Iterator

__all__ = ["ROUND", "paced"]

ROUND = 50
PATIENCE, MOST_ROUNDS = 3, 14
SMALLEST_GAIN = 0.02  # In nats.
HELD = 0.2


def paced(steps: int | None, bound: Callable[[], float]) -> Iterator[tuple[int, float]]:
    """Each update's number, and the progress from 0 to 1 that its learning rates follow.

    Without `steps`, progress is held while the last few rounds have raised `bound()` over the few before them. It then
    runs to 1 in as many updates again, since falling learning rates take out the noise that hides further gains.
    """
    if steps is not None:
        yield from ((step, step / steps) for step in range(steps))
        return
    bounds, numbers = list[float](), itertools.count()
    while len(bounds) < MOST_ROUNDS:
        yield from ((next(numbers), HELD) for _ in range(ROUND))
        bounds.append(bound())
        span = min(len(bounds) // 2, PATIENCE)
        if span > 1 and (sum(bounds[-span:]) - sum(bounds[-2 * span : -span])) / span < SMALLEST_GAIN:
            break
    left = ROUND * len(bounds) * 3 // 4
    yield from ((next(numbers), HELD + (1 - HELD) * step / left) for step in range(left))
