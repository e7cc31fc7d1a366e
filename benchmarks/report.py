"""Flags, raw results, tables and plots that all benchmarks share."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
Row = dict[str, Any]


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output_dir", type=Path, default=HERE / "runs", help="Runs that are there are reused.")
    parser.add_argument("--results_dir", type=Path, default=HERE / "results", help="For raw results, tables and plots.")
    return parser


def keep_rows(path: Path, rows: Sequence[Row], key: Sequence[str]) -> list[Row]:
    """Add raw results to a file of JSON lines, to four digits, in place of any with their `key`. Returns all of it."""
    lines = [*(path.read_text("utf-8").splitlines() if path.is_file() else []), *map(json.dumps, rows)]
    parsed = (json.loads(line, parse_float=lambda number: float(f"{float(number):.4g}")) for line in lines)
    kept = [row for _, row in sorted({tuple(row[name] for name in key): row for row in parsed}.items())]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{json.dumps(row)}\n" for row in kept), encoding="utf-8")
    return kept


def save_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and write it."""
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *cells])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)


def figure(rows: int, columns: int, size: float = 2.6, **options: Any) -> tuple[Any, Any]:
    """A figure that needs no screen, and its axes as a 2-D array."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(size * columns, size * rows), layout="constrained")
    return drawing, drawing.subplots(rows, columns, squeeze=False, **options)


def save_figure(drawing: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    drawing.savefig(path, dpi=80)
