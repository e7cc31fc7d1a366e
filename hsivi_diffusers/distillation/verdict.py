"""What a run tells its user at the end."""

import math
from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.distillation.judge import Row

__all__ = ["captions", "make_verdict", "verdict_text"]

# Two distances count as different when one is below this share of the other.
MARGIN = 0.8
# Below this many samples, chance alone can move a distance by more than that margin.
ROUGH = 64
ORDER = ("teacher", "ddim", "solver", "student")


def make_verdict(rows: Mapping[str, Row] | None, samples: int, trained: bool) -> dict[str, Any]:
    """`trained` says whether training gave the weights that are shipped."""
    if rows is None:
        shipped = "its last weights, unchecked" if trained else "the untrained sampler, since it reached no better"
        message = f"Not judged: the run was too short to pay for that, or was told not to. It ships {shipped}."
        return {"outcome": "unjudged", "message": message + " Give it a larger budget.", "rows": {}}
    student, solver = rows["student"], rows["solver"]
    rival = f"the best stock solver at {student.calls} step{'s' * (student.calls > 1)}"
    if not trained:
        outcome = "failed"
        message = (
            "It did not work: training never beat the sampler that it began with, so that is what is shipped. Give "
            "the run a larger budget, or lower --learning_rate."
        )
    elif student.distance < MARGIN * solver.distance:
        outcome, message = "worked", f"It worked: HSIVI is closer to the teacher than {rival}."
    else:
        outcome = "no gain"
        message = (
            f"No clear gain over {rival}, {solver.name}. This distance can miss fine detail, so compare their "
            "pictures. If they look alike, use that solver, train for longer, or lower --num_steps."
        )
    if samples < ROUGH:
        message += f" With only {samples} samples in each set, this is a rough verdict."
    table = {
        role: {"name": row.name, "calls": row.calls, "distance": row.distance if math.isfinite(row.distance) else None}
        for role, row in ((role, rows[role]) for role in ORDER)
    }
    return {"outcome": outcome, "message": message, "samples": samples, "rows": table}


def _cells(verdict: Mapping[str, Any]) -> dict[str, tuple[str, int, str]]:
    return {
        role: (
            ("Best stock solver: " if role == "solver" else "") + row["name"],
            row["calls"],
            "diverged" if row["distance"] is None else f"{row['distance']:.1f}",
        )
        for role, row in verdict["rows"].items()
    }


def captions(verdict: Mapping[str, Any]) -> dict[str, str]:
    return {
        role: f"{name}   |   {calls} step{'s' * (calls > 1)}   |   distance {distance}"
        for role, (name, calls, distance) in _cells(verdict).items()
    }


def verdict_text(verdict: Mapping[str, Any]) -> str:
    """The table and the sentence, in Markdown that also reads well in a terminal."""
    if not verdict["rows"]:
        return verdict["message"]
    cells = _cells(verdict).values()
    width = max(len(name) for name, _, _ in cells)
    lines = [f"| {'Sampler':{width}} | Calls | Distance |", f"|:{'-' * width}-|------:|---------:|"]
    lines += [f"| {name:{width}} | {calls:5} | {distance:>8} |" for name, calls, distance in cells]
    note = (
        f"Distance: Fréchet, on the teacher's activations, between {verdict['samples']} samples and the teacher's own."
        "\nLower is better, and the teacher's row is what chance alone gives. It is not FID."
    )
    return "\n".join([*lines, "", note, "", verdict["message"]])
