"""What a run tells its user at the end."""

from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.runner.best import finite_or_none
from hsivi_diffusers.runner.validation import Row

__all__ = ["captions", "make_verdict", "unvalidated_verdict", "verdict_text"]

COLLAPSED = 0.5  # Of the teacher's variety.
ROUGH = 64  # With fewer samples than this, the search can miss the best solver and the interval is itself uncertain.
ORDER = ("teacher", "ddim", "solver", "student")


def unvalidated_verdict(trained: bool) -> dict[str, Any]:
    saved = "its last weights, unchecked" if trained else "the untrained student, since it reached no better"
    message = f"Not judged: the run was too short to pay for validation, or was told not to. It saved {saved}."
    return {"outcome": "unjudged", "message": message + " Give it a larger budget.", "rows": {}}


def make_verdict(rows: Mapping[str, Row], interval: tuple[float, float], trained: bool) -> dict[str, Any]:
    """
    Args:
        interval: For the ratio of the student's distance to the best solver's.
        trained: Whether training gave the weights that are saved.
    """
    student, solver, samples = rows["student"], rows["solver"], len(rows["student"].described)
    rival = f"the best stock solver at {student.steps} step{'s' * (student.steps > 1)}"
    ratio = f"its distance is {interval[0]:.2g} to {interval[1]:.2g} times that solver's (95% interval)"
    if not trained:
        outcome = "failed"
        message = (
            "It did not work: training never beat the untrained student, so that is what is saved. Give the run a "
            "larger budget, or lower --learning_rate."
        )
    elif student.variety < COLLAPSED:
        outcome = "failed"
        message = (
            f"It did not work: the samples have collapsed to {student.variety:.0%} of the teacher's variety. Give the "
            "run a larger budget, raise --num_steps, or lower --learning_rate."
        )
    elif interval[1] < 1:
        outcome, message = "worked", f"It worked: HSIVI is closer to the teacher than {rival}; {ratio}."
    else:
        outcome = "no gain"
        message = (
            f"No clear gain over {rival}, {solver.name}: {ratio}. Compare their pictures. If they look alike, use "
            "that solver, train for longer, or lower --num_steps."
        )
    if samples < ROUGH:
        message += f" With only {samples} samples in each set, this is a rough verdict."
    table = {
        role: {"name": row.name, "calls": row.steps, "distance": finite_or_none(row.distance), "variety": row.variety}
        for role, row in ((role, rows[role]) for role in ORDER)
    }
    bounds = list(map(finite_or_none, interval))
    return {"outcome": outcome, "message": message, "samples": samples, "interval": bounds, "rows": table}


def _cells(verdict: Mapping[str, Any]) -> dict[str, tuple[str, int, str, str]]:
    return {
        role: (
            ("Best stock solver: " if role == "solver" else "") + row["name"],
            row["calls"],
            "diverged" if row["distance"] is None else f"{row['distance']:.1f}",
            f"{row['variety']:.2f}",
        )
        for role, row in verdict["rows"].items()
    }


def captions(verdict: Mapping[str, Any]) -> dict[str, str]:
    return {
        role: f"{name}   |   {steps} step{'s' * (steps > 1)}   |   distance {distance}   |   variety {variety}"
        for role, (name, steps, distance, variety) in _cells(verdict).items()
    }


def verdict_text(verdict: Mapping[str, Any]) -> str:
    """The table and the sentence, in Markdown that also reads well in a terminal."""
    if not verdict["rows"]:
        return verdict["message"]
    cells = _cells(verdict).values()
    width = max(len(name) for name, *_ in cells)
    lines = [f"| {'Sampler':{width}} | Steps | Distance | Variety |", f"|:{'-' * width}-|------:|---------:|--------:|"]
    lines += [
        f"| {name:{width}} | {steps:5} | {distance:>8} | {variety:>7} |" for name, steps, distance, variety in cells
    ]
    note = (
        f"Distance: sliced Wasserstein, between {verdict['samples']} samples and the teacher's own, on their values "
        "and the teacher's activations.\nLower is better, and the teacher's row is what chance alone gives. It is not "
        "FID. Variety is a share of the teacher's."
    )
    return "\n".join([*lines, "", note, "", verdict["message"]])
