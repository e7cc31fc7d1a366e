"""Flags, raw results, tables and plots that all benchmarks share."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

__all__ = ["arguments", "figure", "read_results", "save_figure", "save_json", "save_table"]

HERE = Path(__file__).parent


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output_dir", type=Path, default=HERE / "runs", help="Runs that are there are reused.")
    parser.add_argument("--results_dir", type=Path, default=HERE / "results", help="For raw results, tables and plots.")
    return parser


def save_json(path: Path, results: object) -> None:
    """Raw results, to four digits."""
    rounded = json.loads(json.dumps(results), parse_float=lambda number: float(f"{float(number):.4g}"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(rounded, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def read_results(folder: Path) -> list[Any]:
    """All raw results in a folder, also those of earlier calls, so that a benchmark can be run in parts."""
    return [json.loads(path.read_text(encoding="utf-8")) for path in sorted(folder.glob("*.json"))]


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
