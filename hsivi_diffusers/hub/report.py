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


def table_header(features: str) -> str:
    titles = "| Sampler | Settings | Steps | Samples | Images/s | {frechet} ↓ | {kernel} ↓ | Precision ↑ | Recall ↑ |"
    return titles.format(**METRIC_NAMES[features]) + "\n|---|---|--:|--:|--:|--:|--:|--:|--:|"


def table_line(row: Mapping[str, Any]) -> str:
    formats = {"images_per_second": ".1f", "frechet": ".2f", "kernel": ".4f", "precision": ".2f", "recall": ".2f"}
    cells = ["diverged" if row[key] is None else format(row[key], spec) for key, spec in formats.items()]
    return (
        f"| {' | '.join([row['sampler'], row['settings'], str(row['calls']), format(row['samples'], ','), *cells])} |"
    )


def evaluation_table(evaluation: Mapping[str, Any]) -> str:
    reference, rows = evaluation["reference"], evaluation["rows"]
    split = f", split {as_text(reference['split'])}" if reference["split"] else ""
    solvers = "The other rows are the teacher under Diffusers' solvers, chosen by a search on this reference."
    notes = [
        f"Reference: {as_text(reference['name'])}{split}; {reference['count']:,} images.",
        f"Speed: at batch {evaluation['batch_size']}, on {as_text(evaluation['device'])}.",
        f"Features: {_FEATURES[evaluation['features']]}.",
        *([solvers] if any(row["sampler"] != "HSIVI" for row in rows) else []),
        *evaluation["notes"],
    ]
    lines = [table_header(evaluation["features"]), *map(table_line, rows), "", *(f"- {note}" for note in notes)]
    return "\n".join(lines)
