"""`evaluation.json` as a table. Needs no torch."""

import re
from collections.abc import Mapping
from typing import Any

__all__ = ["METRIC_NAMES", "as_text", "evaluation_table", "table_header", "table_line"]

# Only Inception's features give a "FID" or a "KID".
METRIC_NAMES = {
    "inception": {"frechet": "FID", "kernel": "KID", "precision": "Precision", "recall": "Recall"},
    "dinov2": {"frechet": "FD-DINOv2", "kernel": "KD-DINOv2", "precision": "Precision", "recall": "Recall"},
}
_FEATURES = {"inception": "clean-fid's Inception-v3", "dinov2": "facebook/dinov2-small (this is not FID)"}


def as_text(name: str) -> str:
    """Someone's text, made safe for Markdown: on one line, and with no markup of its own."""
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", " ".join(name.split()).replace("&", "&amp;").replace("<", "&lt;"))


def _metrics(num_samples: int) -> list[str]:
    """With few samples, a Fréchet distance is mostly its own bias, so the kernel distance leads."""
    return [*(["kernel", "frechet"] if num_samples < 10_000 else ["frechet", "kernel"]), "precision", "recall"]


def table_header(features: str, num_samples: int) -> str:
    titles = [
        f"{METRIC_NAMES[features][key]} {arrow}" for key, arrow in zip(_metrics(num_samples), "↓↓↑↑", strict=True)
    ]
    return f"| Sampler | Settings | Steps | Samples | Images/s | {' | '.join(titles)} |\n|---|---|{'--:|' * 7}"


def table_line(row: Mapping[str, Any], num_samples: int) -> str:
    formats = {"images_per_second": ".1f", "frechet": ".2f", "kernel": ".3g", "precision": ".2f", "recall": ".2f"}
    cells = {key: "diverged" if row[key] is None else format(row[key], spec) for key, spec in formats.items()}
    cells["kernel"] += "" if row["kernel_error"] is None else f" ± {row['kernel_error']:.2g}"
    figures = [cells[key] for key in ("images_per_second", *_metrics(num_samples))]
    return f"| {row['sampler']} | {row['settings']} | {row['calls']} | {row['samples']:,} | {' | '.join(figures)} |"


def evaluation_table(evaluation: Mapping[str, Any]) -> str:
    reference, rows = evaluation["reference"], evaluation["rows"]
    split = f", split {as_text(reference['split'])}" if reference["split"] else ""
    solvers = "The other rows are the teacher under Diffusers' solvers, chosen by a search on this reference."
    notes = [
        f"Reference: {as_text(reference['name'])}{split}; {reference['count']:,} images.",
        f"Speed: at batch {evaluation['batch_size']}, on {as_text(evaluation['device'])}.",
        f"Features: {_FEATURES[evaluation['features']]}. Any ± is a standard error.",
        *([solvers] if any(row["sampler"] != "HSIVI" for row in rows) else []),
        *evaluation["notes"],
    ]
    count = evaluation["num_samples"]
    lines = [table_header(evaluation["features"], count), *(table_line(row, count) for row in rows)]
    return "\n".join([*lines, "", *(f"- {note}" for note in notes)])
