"""`evaluation.json` as a table. Needs no torch."""

import re
from collections.abc import Mapping
from typing import Any

__all__ = ["METRIC_NAMES", "as_text", "evaluation_table"]

# Only Inception's features give a "FID" or a "KID".
METRIC_NAMES = {
    "inception": {"frechet": "FID", "kernel": "KID", "precision": "Precision", "recall": "Recall"},
    "dinov2": {"frechet": "FD-DINOv2", "kernel": "KD-DINOv2", "precision": "Precision", "recall": "Recall"},
}
_FEATURES = {"inception": "clean-fid's Inception-v3", "dinov2": "facebook/dinov2-small (this is not FID)"}


def as_text(name: str) -> str:
    """Someone's text, made safe for Markdown: on one line, and with no markup of its own."""
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", " ".join(name.split()).replace("&", "&amp;").replace("<", "&lt;"))


def evaluation_table(evaluation: Mapping[str, Any]) -> str:
    names, reference = METRIC_NAMES[evaluation["features"]], evaluation["reference"]
    lines = [
        "| Sampler | Settings | Calls | Images/s | {frechet} ↓ | {kernel} ↓ | Precision ↑ | Recall ↑ |".format(**names),
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for row in evaluation["rows"]:
        formats = {"images_per_second": ".1f", "frechet": ".2f", "kernel": ".4f", "precision": ".2f", "recall": ".2f"}
        cells = ["diverged" if row[key] is None else format(row[key], spec) for key, spec in formats.items()]
        lines.append(f"| {' | '.join([row['sampler'], row['settings'], str(row['calls']), *cells])} |")
    split = f", split {as_text(reference['split'])}" if reference["split"] else ""
    lines += [
        "",
        f"- Reference: {as_text(reference['name'])}{split}; {reference['count']:,} images.",
        f"- Samples: {evaluation['num_samples']:,} in each row. Speed: at batch {evaluation['batch_size']}, on "
        f"{as_text(evaluation['device'])}.",
        f"- Features: {_FEATURES[evaluation['features']]}.",
        "- The other rows are the teacher under Diffusers' solvers, each at its best settings on this reference.",
    ]
    return "\n".join(lines + [f"- {note}" for note in evaluation["notes"]])
