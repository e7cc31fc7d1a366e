"""The figures of a run and of an evaluation, as tables. Needs no torch."""

import re
from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.messages import wrapped

__all__ = ["as_text", "cell", "evaluation_table", "questions_table", "row_title", "table_header", "table_line"]

Row = Mapping[str, Any]
# Each question's heading, and what it means.
QUESTIONS = {
    "distance": ("Distance", "{method}; lower is better."),
    "variety": ("Variety", "as a share of the teacher's."),
    "class_accuracy": ("Class", "how often the teacher picks a sample's own class among up to four."),
    "condition_accuracy": ("Condition", "how often the teacher picks a sample's own condition among four."),
    "copies": ("Copies", "of rows of the data set."),
    "speedup": ("Faster", "than the teacher, on this device."),
}


def as_text(name: str) -> str:
    """Someone's text, made safe for Markdown: on one line, and with no markup of its own."""
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", " ".join(name.split()).replace("&", "&amp;").replace("<", "&lt;"))


def cell(row: Row, key: str) -> str:
    if (value := row.get(key)) is None:
        return "diverged" if key in row else ""
    scale, unit = (100, "%") if key.endswith(("accuracy", "copies")) else (1, "×" * (key == "speedup"))
    digits = 0 if scale == 100 or abs(value) >= 100 else 1 if abs(value) >= 10 or unit else 2
    error = row.get(f"{key}_error")
    return f"{scale * value:.{digits}f}{f'±{scale * error:.{digits}f}' if error else ''}{unit}"


def row_title(role: str, row: Row) -> str:
    titles = {"teacher": "Teacher", "ddim": "DDIM", "solver": "Best stock solver", "student": "HSIVI"}
    return titles.get(role.partition("-")[0]) or row["name"]


def questions_table(rows: Mapping[str, Row], method: str) -> str:
    """With a column for each question that these rows answer, and a legend."""
    keys = [key for key in QUESTIONS if any(key in row for row in rows.values())]
    lines = [["Sampler", "Steps", *(QUESTIONS[key][0] for key in keys)]]
    lines += [
        [row_title(role, row), str(row["calls"] or ""), *(cell(row, key) for key in keys)] for role, row in rows.items()
    ]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    gap = " " * (first + sum(widths) + 3 * len(widths) + 4 <= 80)
    table = [
        f"|{gap}{f'{gap}|{gap}'.join([name.ljust(first), *map(str.rjust, cells, widths)])}{gap}|"
        for name, *cells in lines
    ]
    rule = "|".join(
        ["", ":".ljust(first + 2 * len(gap), "-"), *(":".rjust(width + 2 * len(gap), "-") for width in widths), ""]
    )
    legend = [f"{QUESTIONS[key][0]}: {QUESTIONS[key][1].format(method=method)}" for key in keys]
    return "\n".join([table[0], rule, *table[1:], "", wrapped(" ".join([*legend, "Each ± is a standard error."]))])


def _metrics(num_samples: int) -> list[str]:
    """With few samples, a Fréchet distance is mostly its own bias, so the kernel distance leads."""
    return [*(["kernel", "frechet"] if num_samples < 10_000 else ["frechet", "kernel"]), "precision", "recall"]


def table_header(titles: Mapping[str, str], num_samples: int) -> str:
    headings = [
        f"{titles.get(key, key.title())} {arrow}" for key, arrow in zip(_metrics(num_samples), "↓↓↑↑", strict=True)
    ]
    return f"| Sampler | Settings | Steps | Samples | Images/s | {' | '.join(headings)} |\n|---|---|{'--:|' * 7}"


def table_line(row: Row, num_samples: int, with_seed: bool = False) -> str:
    formats = {"images_per_second": ".1f", "frechet": ".2f", "kernel": ".3g", "precision": ".2f", "recall": ".2f"}
    cells = {key: "diverged" if row[key] is None else format(row[key], spec) for key, spec in formats.items()}
    cells["kernel"] += "" if row["kernel_error"] is None else f" ± {row['kernel_error']:.2g}"
    figures = [cells[key] for key in ("images_per_second", *_metrics(num_samples))]
    settings = row["settings"] + (f", seed {row['seed']}" if with_seed else "")
    return f"| {row['sampler']} | {settings} | {row['calls']} | {row['samples']:,} | {' | '.join(figures)} |"


def evaluation_table(evaluation: Mapping[str, Any]) -> str:
    reference, rows, titles = evaluation["reference"], evaluation["rows"], evaluation["titles"]
    split = f", split {as_text(reference['split'])}" if reference["split"] else ""
    solvers = "The other rows are the teacher under Diffusers' solvers, chosen by a search on this reference."
    notes = [
        f"Reference: {as_text(reference['name'])}{split}; {reference['count']:,} images.",
        f"Speed: at batch {evaluation['batch_size']}, on {as_text(evaluation['device'])}.",
        f"Features: {titles['method']}. Any ± is a standard error.",
        *([solvers] if any(row["sampler"] != "HSIVI" for row in rows) else []),
        *evaluation["notes"],
    ]
    count, with_seeds = evaluation["num_samples"], len({row.get("seed") for row in rows}) > 1
    lines = [table_header(titles, count), *(table_line(row, count, with_seeds) for row in rows)]
    answers = ["", evaluation["answers"]["text"]] if evaluation.get("answers") else []
    return "\n".join([*lines, "", *(f"- {note}" for note in notes), *answers])
