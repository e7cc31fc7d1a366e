"""Scores as a table, and a verdict in words. Needs no torch."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hsivi_diffusers.errors import steps_of, wrapped
from hsivi_diffusers.scoring.scores import Estimate, Score
from hsivi_diffusers.scoring.verdict import ROUGH, Fault, Verdict, is_as_good

LONGER = "Give the run a larger budget"
REMEDIES = {
    "diverged": "Lower --learning_rate",
    "collapsed": f"{LONGER}, lower --learning_rate, or raise --num_steps or --min_steps",
    "copies": "Do not publish it. Use a teacher that has not memorised its data, and distil with more rows",
    "class": f"{LONGER}, or take more steps",
    "condition": f"{LONGER}, or take more steps",
}
# Each column's heading, and what it means where the heading does not say.
COLUMNS = {
    "sampler": ("Sampler", ""),
    "settings": ("Settings", ""),
    "steps": ("Steps", ""),
    "samples": ("Samples", ""),
    "reference_samples": ("Against", "the reference's samples"),
    "images_per_second": ("Images/s", ""),
    "distance": ("{distance} ↓", ""),
    "frechet": ("{frechet} ↓", ""),
    "precision": ("Precision ↑", ""),
    "recall": ("Recall ↑", ""),
    "variety": ("Variety", "as a share of the teacher's"),
    "class_accuracy": ("Class", "how often the teacher picks a sample's own class among up to four"),
    "condition_accuracy": ("Condition", "how often the teacher picks a sample's own condition among four"),
    "copies": ("Copies", "of rows of the data set"),
    "speedup": ("Faster", "than the teacher, on this device"),
}
BRIEF = [name for name in COLUMNS if name not in ("settings", "samples", "images_per_second", "frechet", "precision")]
ROLES = ("real", "teacher", "solver", "student")


def as_text(name: str) -> str:
    """Someone's text, made safe for Markdown: on one line, and with no markup of its own."""
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", " ".join(name.split()).replace("&", "&amp;").replace("<", "&lt;"))


def cell(score: Score, name: str) -> str:
    value = getattr(score, name)
    if value is None or (name == "steps" and not value):
        return ""
    if isinstance(value, str | int):
        return value if isinstance(value, str) else f"{value:,}"
    value, error, _ = value if isinstance(value, Estimate) else Estimate(value)
    if not math.isfinite(value):
        return "diverged"
    if name in ("class_accuracy", "condition_accuracy", "copies"):
        return f"{100 * value:.0f}±{100 * error:.0f}%"
    if name in ("speedup", "images_per_second"):
        return f"{value:.1f}×" if name == "speedup" else f"{value:.1f}"
    digits = 2
    if name == "distance":  # Three digits of the larger of it and its error.
        digits = min(max(2 - math.floor(math.log10(max(abs(value), error) or 1)), 0), 5)
    return f"{value:.{digits}f}±{error:.{digits}f}" if error else f"{value:.{digits}f}"


def score_table(scores: Sequence[Score], titles: Mapping[str, str], names: Sequence[str] = tuple(COLUMNS)) -> str:
    """Those of these columns that any row has, in Markdown that also fits a terminal, and a legend."""
    scores = sorted(scores, key=lambda each: (min(ROLES.index(each.role), 2), -each.steps, ROLES.index(each.role)))
    if len({score.seed for score in scores}) > 1:
        scores = [replace(each, settings=f"{each.settings}, seed {each.seed}".strip(", ")) for each in scores]
    if len({score.reference_samples for score in scores}) == 1:
        names = [name for name in names if name != "reference_samples"]
    names = [name for name in names if any(cell(score, name) for score in scores)]
    lines = [[COLUMNS[name][0].format(**titles) for name in names]]
    lines += [[cell(score, name) for name in names] for score in scores]
    widths = [max(2, *map(len, column)) for column in zip(*lines, strict=True)]
    are_words = [name in ("sampler", "settings") for name in names]
    rule = [":".ljust(n, "-") if left else ":".rjust(n, "-") for n, left in zip(widths, are_words, strict=True)]
    lines.insert(1, rule)
    # Spaces around the bars are left out where that alone makes the table fit in 80 columns.
    gap = "" if sum(widths) + len(widths) < 80 <= sum(widths) + 3 * len(widths) else " "

    def line(cells: list[str]) -> str:
        columns = zip(cells, widths, are_words, strict=True)
        return "".join(f"|{gap}{text.ljust(n) if left else text.rjust(n)}{gap}" for text, n, left in columns) + "|"

    legend = [f"Features: {titles['method']}."]
    if "metric" in titles:
        legend.insert(0, f"The metric is {titles['metric']}.")
    if any(score.role == "real" for score in scores):
        legend.append("Real data: a part of the reference against the rest, as a perfect sampler would score.")
    legend += [f"{COLUMNS[name][0]}: {COLUMNS[name][1]}." for name in names if COLUMNS[name][1]]
    return "\n".join([*map(line, lines), "", wrapped(" ".join([*legend, "Each ± is a standard error."]))])


def _counts(counts: Sequence[int]) -> str:
    """Such as "1, 2 and 4 steps"."""
    *first, last = counts
    return f"{', '.join(map(str, first))} and {last} steps" if first else steps_of(last)


def _finding(fault: Fault, teacher: Score | None) -> str:
    score = fault.score
    if fault.kind == "diverged":
        return "the samples are not finite"
    if fault.kind == "collapsed" and score.variety:
        within = " within one class or condition" if score.class_accuracy or score.condition_accuracy else ""
        return f"the samples have collapsed to {score.variety.value:.0%} of the teacher's variety{within}"
    if fault.kind == "copies" and score.copies:
        return f"{score.copies.value:.0%} of the samples copy a row of the data set"
    own, theirs = (getattr(each, f"{fault.kind}_accuracy").value for each in (score, teacher))
    finding = f"only {own:.0%} of the samples keep their {fault.kind}, against {theirs:.0%} of the teacher's"
    if fault.kind == "class" and score.weakest_class:
        return f"{finding}, and class {as_text(score.weakest_class['name'])} is worst"
    return finding


def _on_faults(verdict: Verdict) -> Iterator[str]:
    """Each kind once, at the most steps that have it. Grave ones come first."""
    for kind in REMEDIES:
        if faults := [fault for fault in verdict.faults if fault.kind == kind]:
            also = f" (and at {_counts([each.score.steps for each in faults[:-1]])})" if len(faults) > 1 else ""
            finding = _finding(faults[-1], verdict.teacher)
            yield f"At {steps_of(faults[-1].score.steps)}{also}, {finding}. {REMEDIES[kind]}."


def _on_outcome(verdict: Verdict) -> str:
    ours, outcome, gain = verdict.candidate, verdict.outcome, verdict.gain
    if outcome == "doubtful":
        return f"Do not rely on {verdict.doubted}. {' '.join(verdict.warnings)}"
    if outcome == "failed":
        return "It did not work."
    if ours is None or (solver := verdict.at("solver", ours.steps)) is None:
        return ""
    closer = "is closer to the real data" if verdict.of("real") else "is closer to the teacher's samples"
    if verdict.metric:
        closer = f"has a lower {verdict.metric}"
    rival = f"the best stock solver at {steps_of(ours.steps)}, {solver.sampler} ({solver.settings})"
    remedy = "that solver, train for longer, or lower --num_steps"
    if outcome == "lost":
        return f"It did not work: {rival}, {closer}. Use {remedy}."
    if gain is None:
        return f"No clear gain over {rival}. If their samples look alike, use {remedy}."
    if outcome == "behind":
        return f"It is not yet as good as its teacher, nor halfway there from {rival}. {LONGER}."
    better = closer if gain.kind == "distance" else f"keeps its {gain.kind} better"
    return f"It worked: HSIVI {better} than the best stock solver at {steps_of(gain.steps)}."


def _on_quality(verdict: Verdict) -> Iterator[str]:
    """Of the recommended count, beside the teacher and beside the student's other counts."""
    if (ours := verdict.recommended) is None or (teacher := verdict.teacher) is None:
        return
    if ours.distance.above(teacher.distance):
        standing = "is behind"
    elif teacher.distance.above(ours.distance) and (verdict.metric or verdict.of("real")):  # Nothing else shows that.
        standing = f"has a lower {verdict.metric} than" if verdict.metric else "is closer to the data than"
    else:
        standing = "is level with" if is_as_good(ours, teacher, 0) else "cannot be told apart from"
    speed = f", and is {ours.speedup:.1f} times as fast" if ours.speedup else ""
    length = f" at {steps_of(teacher.steps)}" if teacher.steps else ""
    yield f"Use {steps_of(ours.steps)}. There, HSIVI {standing} its teacher{length}{speed}."
    if ours.variety and Estimate(1).above(ours.variety, margin=0.1):
        yield f"It has only {ours.variety.value:.0%} of its teacher's variety."
    others = [score for score in verdict.sound if score is not ours]
    if worse := [score.steps for score in others if score.distance.above(ours.distance)]:
        yield f"Its samples are worse at {_counts(worse)}."
    if unproven := [score.steps for score in others if score.steps < ours.steps and score.steps not in worse]:
        yield f"These samples do not show that it is as good at {_counts(unproven)}."
    if weakest := ours.weakest_class:
        shares = f"{weakest['accuracy']:.0%} of its samples keep it, against {weakest['teacher']:.0%} of the teacher's"
        yield f"The weakest class is {as_text(weakest['name'])}: {shares}."


def verdict_record(verdict: Verdict, remarks: Sequence[str] = ()) -> dict[str, Any]:
    """The decision and its message, as they are stored. `remarks` are on how the sampler came about."""
    sentences = [_on_outcome(verdict), *_on_quality(verdict), *_on_faults(verdict), *remarks]
    if verdict.teacher and (samples := min(score.samples for score in verdict.of("student"))) < ROUGH:
        sentences.append(f"With only {samples} samples in each set, this is a rough verdict.")
    return {
        "outcome": verdict.outcome,
        "message": " ".join(filter(None, sentences)),
        "recommended_steps": verdict.recommended.steps if verdict.recommended else None,
        "faults": [
            {
                "kind": fault.kind,
                "steps": fault.score.steps,
                "finding": _finding(fault, verdict.teacher),
                "remedy": REMEDIES[fault.kind],
                "grave": fault.is_grave,
            }
            for fault in verdict.faults
        ],
    }


def run_report(verdict: Mapping[str, Any]) -> str:
    """The table and the message of a run's stored verdict."""
    if not (scores := [Score.load(row) for row in verdict["rows"].values()]):
        return wrapped(verdict["message"])
    reference = "held-out data" if any(score.role == "real" for score in scores) else "the teacher's own samples"
    method = f"Each row is {verdict['samples']:,} samples, against {reference}. No figure here is a FID."
    if "metric" in verdict["titles"]:
        method = f"Each row is about {verdict['samples']:,} samples, on conditions that were held out."
    return "\n\n".join([score_table(scores, verdict["titles"], BRIEF), wrapped(method), wrapped(verdict["message"])])


def evaluation_report(evaluation: Mapping[str, Any]) -> str:
    """The table, the notes and the message of a stored evaluation."""
    reference, scores, names = evaluation["reference"], [*map(Score.load, evaluation["rows"])], list(COLUMNS)
    if evaluation["num_samples"] >= 10_000:  # With fewer samples, a Fréchet distance is mostly its own bias.
        names.insert(names.index("distance"), names.pop(names.index("frechet")))
    split = f", split {as_text(reference['split'])}" if reference["split"] else ""
    notes = [
        f"Reference: {as_text(reference['name'])}{split}; {reference['count']:,} samples.",
        f"Speed: at batch {evaluation['batch_size']}, on {as_text(evaluation['device'])}.",
    ]
    if any(score.role == "solver" for score in scores):
        notes.append("Each solver runs the teacher, at the best setting that a search found on this reference.")
    parts = [
        score_table(scores, evaluation["titles"], names),
        "\n".join(f"- {note}" for note in [*notes, *evaluation["notes"]]),
        wrapped(evaluation["verdict"]["message"]),
    ]
    return "\n\n".join(filter(None, parts))
