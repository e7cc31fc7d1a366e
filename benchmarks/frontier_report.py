"""The tables and the plot of `benchmarks.frontier`."""

import itertools
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.report import figure, save_figure, save_table

__all__ = ["SOLVERS", "TEACHER", "Result", "calls_to_match", "write_report"]

SOLVERS = ("DDIM", "DPM-Solver++", "UniPC")
TEACHER = "teacher"
RECIPES = ("fast", "paper", "regression")
TIMED_CALLS = 5


class Result(NamedTuple):
    """One set of samples. `method` is a recipe, a family of solvers or the teacher; the first score is what ranks."""

    method: str
    calls: int
    minutes: float
    note: str
    scores: dict[str, float]

    @property
    def distance(self) -> float:
        return next(iter(self.scores.values()))


def _groups(results: Iterable[Result], key: Callable[[Result], Any]) -> list[list[Result]]:
    return [list(group) for _, group in itertools.groupby(sorted(results, key=key), key)]


def _mean(seeds: Sequence[Result]) -> float:
    return statistics.mean(result.distance for result in seeds)


def _spread(values: Sequence[float]) -> str:
    mean = f"{statistics.mean(values):.3g}"
    return mean if len(values) == 1 else f"{mean} ({min(values):.3g} to {max(values):.3g})"


def _cells(seeds: Sequence[Result]) -> list[str]:
    return [_spread([result.scores[name] for result in seeds]) for name in seeds[0].scores]


def calls_to_match(distance: float, solvers: Sequence[Result]) -> str:
    """The fewest calls with which a stock solver is as close."""
    enough = [solver.calls for solver in solvers if solver.distance <= distance]
    return str(min(enough)) if enough else f"over {max((solver.calls for solver in solvers), default=0)}"


def _curve(axis: Any, label: str, points: Sequence[Sequence[Result]], x: str, **style: Any) -> None:
    if points:
        places = [getattr(seeds[0], x) for seeds in points]
        (line,) = axis.plot(places, [_mean(seeds) for seeds in points], label=label, marker="o", **style)
        ends = ([end(result.distance for result in seeds) for seeds in points] for end in (min, max))
        axis.vlines(places, *ends, color=line.get_color())


def _plot(results: Sequence[Result], path: Path) -> None:
    drawing, ((by_calls, by_time),) = figure(1, 2, size=4.6, sharey=True)
    for number, method in enumerate((*RECIPES, *SOLVERS)):
        runs = _groups((each for each in results if each.method == method), lambda each: (each.calls, each.minutes))
        style = {"color": f"C{number}", "linestyle": ":" if method in SOLVERS else "-"}
        most_seeds = [max(same, key=len) for _, same in itertools.groupby(runs, lambda seeds: seeds[0].calls)]
        _curve(by_calls, method, most_seeds, "calls", **style)
        timed = [seeds for seeds in runs if seeds[0].calls == TIMED_CALLS]
        if method in RECIPES:
            _curve(by_time, method, timed, "minutes", **style)
        elif timed:
            by_time.axhline(_mean(timed[0]), **style)
    for axis, name in ((by_calls, "Network calls"), (by_time, f"Minutes of training, at {TIMED_CALLS} calls")):
        for teacher in (each for each in results if each.method == TEACHER):
            axis.axhline(teacher.distance, color="black", linewidth=1, label=f"teacher, {teacher.calls} calls")
        axis.set(xscale="log", yscale="log", xlabel=name)
        axis.xaxis.set_major_formatter("{x:g}")
    by_calls.set(ylabel=f"Distance: {next(iter(results[0].scores)).lower()}", xticks=[1, 2, 3, 5, 10, 15])
    by_calls.legend(fontsize="small")
    save_figure(drawing, path)


def write_report(results: Sequence[Result], folder: Path) -> None:
    """A cell of several seeds holds their mean and their range."""
    names, solvers = list(results[0].scores), [result for result in results if result.method in SOLVERS]
    runs = _groups((each for each in results if each.method in RECIPES), lambda run: (run.calls, run[0], run.minutes))
    rows = []
    for seeds in runs:
        method, calls, minutes, note, _ = seeds[0]
        rows.append([calls, method, f"{minutes:g}", *_cells(seeds), calls_to_match(_mean(seeds), solvers), note])
    save_table(folder / "frontier_runs.md", ["Calls", "Recipe", "Minutes", *names, "Solver calls to match", ""], rows)

    untrained = _groups((each for each in results if each.method not in RECIPES), lambda each: (each.calls, each.note))
    rows = [[seeds[0].calls, seeds[0].note, *_cells(seeds)] for seeds in untrained]
    save_table(folder / "frontier_solvers.md", ["Calls", "Solver", *names], rows)
    _plot(results, folder / "frontier.png")
