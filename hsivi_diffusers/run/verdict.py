"""What a run tells its user at the end."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from hsivi_diffusers.run.validator import Row
from hsivi_diffusers.storage.files import finite_or_none

__all__ = ["captions", "make_verdict", "unvalidated_verdict", "verdict_text"]

COLLAPSED = 0.5  # Of the teacher's variety.
ROUGH = 64  # With fewer samples than this, the search can miss the best solver and the interval is itself uncertain.
# A row matches the teacher if its distance is within this many times the teacher's own, with this much of its variety.
MATCHING_DISTANCE, MATCHING_VARIETY = 2, 0.8
ORDER = ("data", "teacher", "ddim", "solver", "student")
CONFIRM = "This distance does not see objects, so confirm that with hsivi evaluate."

Interval = tuple[float, float]
Compare = Callable[[Tensor, Tensor], Interval]


class _Contest(NamedTuple):
    """The student against the best stock solver, at one number of steps."""

    student: Row
    solver: Row
    interval: Interval

    @property
    def collapsed(self) -> bool:
        return self.student.variety < COLLAPSED

    @property
    def won(self) -> bool:
        return self.interval[1] < 1 and not self.collapsed


def unvalidated_verdict(trained: bool) -> dict[str, Any]:
    saved = "its last weights, unchecked" if trained else "the untrained student, since it reached no better"
    message = f"Not judged: the run was too short to pay for validation, or was told not to. It saved {saved}."
    return {"outcome": "unjudged", "message": message + " Give it a larger budget.", "rows": {}}


def make_verdict(rows: Mapping[str, Row], compare: Compare, trained: bool) -> dict[str, Any]:
    """
    Args:
        compare: Gives an interval for the ratio of two described sets' distances.
        trained: Whether training gave the weights that are saved.
    """
    contests = _contests(rows, compare)
    # Solvers catch up as they get more steps, so a sampler with several counts may gain only at its lower ones.
    student, solver, interval = judged = next((contest for contest in contests if contest.won), contests[0])
    collapsed = [contest.student for contest in contests if contest.collapsed]
    samples, goal = len(student.described), "the held-out images" if "data" in rows else "the teacher"
    rival = f"the best stock solver at {_steps(student)}"
    ratio = f"its distance is {interval[0]:.2g} to {interval[1]:.2g} times that solver's (95% interval)"
    if not trained:
        outcome = "failed"
        message = (
            "It did not work: training never beat the untrained student, so that is what is saved. Give the run a "
            "larger budget, or lower --learning_rate."
        )
    elif collapsed:
        outcome, worst = "failed", min(collapsed, key=lambda row: row.variety)
        message = (
            f"It did not work: at {_steps(worst)}, the samples have collapsed to {worst.variety:.0%} of the teacher's "
            "variety. Give the run a larger budget, lower --learning_rate, or raise --num_steps or --min_steps."
        )
    elif judged.won:
        outcome, message = "worked", f"It worked: HSIVI is closer to {goal} than {rival}; {ratio}."
        if student is not rows["student"]:
            message += " With more steps, there is no clear gain."
    elif interval[0] > 1:
        outcome = "lost"
        message = (
            f"It did not work: {rival}, {solver.name}, is surely closer to {goal}. For HSIVI, {ratio}. Use that "
            "solver, train for longer, or lower --num_steps."
        )
    else:
        outcome = "no gain"
        message = (
            f"No clear gain over {rival}, {solver.name}: {ratio}. Compare their pictures. If they look alike, use "
            "that solver, train for longer, or lower --num_steps."
        )
    fewest, remark = _fewest_steps(rows)
    beating = [each.student for each in contests if _beats_teacher(each.student, rows, compare)] if trained else []
    if beating:
        remark = f" At {_steps(beating[-1])}, it beats its own teacher on those images' tones and textures. {CONFIRM}"
    message += remark
    if samples < ROUGH:
        message += f" With only {samples} samples in each set, this is a rough verdict."
    table = {
        role: {"name": row.name, "calls": row.steps, "distance": finite_or_none(row.distance), "variety": row.variety}
        for role, row in sorted(rows.items(), key=lambda item: _place(*item))
    }
    bounds = list(map(finite_or_none, interval))
    return {
        "outcome": outcome,
        "message": message,
        "samples": samples,
        "interval": bounds,
        "fewest_steps": fewest,
        "beats_teacher": [row.steps for row in reversed(beating)],
        "rows": table,
    }


def _contests(rows: Mapping[str, Row], compare: Compare) -> list[_Contest]:
    """One for each of the student's step counts, from the most."""
    pairs = [(rows[role], rows[role.replace("student", "solver")]) for role in rows if role.startswith("student")]
    contests = [_Contest(student, solver, compare(student.described, solver.described)) for student, solver in pairs]
    return sorted(contests, key=lambda contest: -contest.student.steps)


def _beats_teacher(student: Row, rows: Mapping[str, Row], compare: Compare) -> bool:
    """Only real images can tell."""
    return (
        "data" in rows and student.variety >= COLLAPSED and compare(student.described, rows["teacher"].described)[1] < 1
    )


def _steps(row: Row) -> str:
    return f"{row.steps} step{'s' * (row.steps > 1)}"


def _place(role: str, row: Row) -> tuple[int, int, int]:
    """The images and the teacher come first, and then each step count, from the most."""
    place = ORDER.index(role.partition("-")[0])
    return min(place, ORDER.index("ddim")), -row.steps, place


def _fewest_steps(rows: Mapping[str, Row]) -> tuple[int | None, str]:
    """Those that match the teacher, if any do, and for a sampler with several step counts a sentence on that."""
    ours, limit = [row for role, row in rows.items() if role.startswith("student")], rows["teacher"].distance
    matching = [
        row.steps for row in ours if row.distance <= MATCHING_DISTANCE * limit and row.variety >= MATCHING_VARIETY
    ]
    fewest, closest = min(matching, default=None), min(ours, key=lambda row: row.distance).steps
    if len(ours) == 1:
        return fewest, ""
    if fewest is None:
        return None, f" No number of steps matches the teacher; {closest} comes closest."
    return fewest, f" The fewest steps that match the teacher's tones and textures: {fewest}. {CONFIRM}"


def _cells(verdict: Mapping[str, Any]) -> dict[str, tuple[str, str, str, str]]:
    return {
        role: (
            ("Best stock solver: " if role.startswith("solver") else "") + row["name"],
            str(row["calls"] or ""),
            "diverged" if row["distance"] is None else f"{row['distance']:.1f}",
            f"{row['variety']:.2f}",
        )
        for role, row in verdict["rows"].items()
    }


def captions(verdict: Mapping[str, Any]) -> dict[str, str]:
    """Of the rows that are pictured: those with the most steps, and with the two fewest counts."""
    rows = verdict["rows"]
    fewest = min(row["calls"] for row in rows.values() if row["calls"])
    return {
        role: "   |   ".join(
            [name, *[f"{steps} step{'s' * (steps != '1')}"] * bool(steps), f"distance {distance}", f"variety {variety}"]
        )
        for role, (name, steps, distance, variety) in _cells(verdict).items()
        if role in ORDER or rows[role]["calls"] <= fewest + 1
    }


def verdict_text(verdict: Mapping[str, Any]) -> str:
    """The table and the sentence, in Markdown that also reads well in a terminal."""
    if not verdict["rows"]:
        return verdict["message"]
    cells = _cells(verdict).values()
    width = max(len(name) for name, *_ in cells)
    lines = [f"| {'Sampler':{width}} | Steps | Distance | Variety |", f"|:{'-' * width}-|------:|---------:|--------:|"]
    lines += [
        f"| {name:{width}} | {steps:>5} | {distance:>8} | {variety:>7} |" for name, steps, distance, variety in cells
    ]
    reference = "held-out images" if "data" in verdict["rows"] else "others of the teacher's own"
    note = (
        f"Distance: sliced Wasserstein, between {verdict['samples']} samples and {reference}.\nLower is better, and "
        "the first row is what chance alone gives. It is not FID. Variety is a share of that row's."
    )
    return "\n".join([*lines, "", note, "", verdict["message"]])
