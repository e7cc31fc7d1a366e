"""From the rows of a run or of an evaluation to what its user is told: faults, the steps to take, and a verdict.

A row is a dict, as it is stored. Each figure has its standard error beside it, under its name and "_error".
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hsivi_diffusers.hub.report import as_text, questions_table
from hsivi_diffusers.messages import steps_of, wrapped
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.metrics.questions import SPREADS

__all__ = ["Assessment", "Context", "Fault", "assess", "copying", "make_verdict", "unvalidated_verdict", "verdict_text"]

Row = dict[str, Any]
COLLAPSED = 0.5  # Of the teacher's variety, or of the data's if that is less.
# A share is a fault once it is worse by this much, and by this many standard errors: by chance, once in a hundred.
NOTICEABLE, SURE = 0.04, 2.33
ROUGH = 64  # With fewer samples than this, the search can miss the best solver and the errors are themselves uncertain.
LONGER = "Give the run a larger budget"


class Context(NamedTuple):
    """
    Args:
        features: What the distance is taken on.
        title: Gives a label's name.
        chance: The share of real samples that would pass for copies.
        has_prior: Whether the sampler starts from a fitted prior.
        on_data: Whether distances are from real samples, which alone can show that the teacher is beaten.
        trained: Whether training gave the weights that are saved.
        doubts: Why the data or the teacher's options may be wrong.
        setbacks: How often training diverged and went back.
        earlier: The verdict of the run that this one extends.
    """

    features: str = ""
    title: Callable[[int], str] = str
    chance: Estimate | None = None
    has_prior: bool = True
    on_data: bool = False
    trained: bool = True
    doubts: Sequence[str] = ()
    setbacks: int = 0
    earlier: Mapping[str, Any] | None = None


class Fault(NamedTuple):
    """One that is `grave` says that training went wrong, and so speaks against every step count."""

    steps: int
    finding: str
    remedy: str
    grave: bool = False


class Assessment(NamedTuple):
    """`rows` have their figures beside the teacher's. `sound` holds the student's rows that have no fault."""

    rows: dict[str, Row]
    faults: list[Fault]
    sound: list[Row]
    recommended: Row | None
    on_data: bool

    @property
    def on_faults(self) -> str:
        """The gravest and then the one at the most steps of each kind, with the counts that share its remedy."""
        sentences: dict[str, str] = {}
        for fault in sorted(self.faults, key=lambda each: (not each.grave, -each.steps)):
            others = sorted({each.steps for each in self.faults if each.remedy == fault.remedy} - {fault.steps})
            also = f" (and at {_counts(others)})" if others else ""
            sentences.setdefault(fault.remedy, f"At {steps_of(fault.steps)}{also}, {fault.finding}. {fault.remedy}.")
        return " ".join(sentences.values())

    @property
    def on_quality(self) -> str:
        """Of the recommended count, beside the teacher and beside the student's other counts."""
        if (row := self.recommended) is None:
            return ""
        teacher, students = self.rows["teacher"], _students(self.rows)
        ours, theirs = _distance(row), _distance(teacher)
        is_better = self.on_data and theirs.above(ours)
        standing = "better than" if is_better else "behind" if ours.above(theirs) else "level with"
        speed = f", and {row['speedup']:.1f} times as fast" if row.get("speedup") else ""
        sentences = [
            f"Use {steps_of(row['calls'])}.",
            f"There, HSIVI is {standing} its teacher at {steps_of(teacher['calls'])}{speed}.",
        ]
        behind = {
            best["calls"]: [each["calls"] for each in students if _distance(each).above(_distance(best))]
            for best in sorted(students, key=_distance)
        }
        if behind[steps := max(behind, key=lambda each: len(behind[each]))]:
            sentences.append(f"Its samples are worse at {_counts(behind[steps])} than at {steps}.")
        if worst := row.get("worst_class"):
            shares = f"{worst['accuracy']:.0%} of its samples keep it, against {worst['teacher']:.0%} of the teacher's"
            sentences.append(f"The weakest class is {as_text(worst['name'])}: {shares}.")
        return " ".join(sentences)


def _counts(counts: Sequence[int]) -> str:
    """Such as "1, 2 and 4 steps"."""
    *first, last = counts
    return f"{', '.join(map(str, first))} and {last} steps" if first else steps_of(last)


def _distance(row: Row) -> Estimate:
    return Estimate.of(row, "distance")


def _students(rows: Mapping[str, Row]) -> list[Row]:
    """From the fewest steps."""
    return sorted((row for role, row in rows.items() if role.startswith("student")), key=lambda row: row["calls"])


def _beside_teacher(row: Row, teacher: Row, context: Context) -> Row:
    """Variety is the lower of the two spreads' ratios to the teacher's."""
    shown = {key: each for key, each in row.items() if not key.startswith((*SPREADS, "classes", "seconds", "asked"))}
    if "variance" in row:
        ratios = [Estimate.of(row, name).over(Estimate.of(teacher, name)) for name in SPREADS]
        shown |= (Estimate(1.0) if row is teacher else min(ratios)).named("variety")
    if "seconds" in row and "seconds" in teacher:
        ratio = Estimate.of(teacher, "seconds").over(Estimate.of(row, "seconds"))
        shown |= (Estimate(1.0) if row is teacher else ratio).named("speedup")
    if "classes" in row and row is not teacher:
        own, theirs = row["classes"], teacher["classes"]
        label = min(own.keys() & theirs.keys(), key=lambda each: (own[each][0] - theirs[each][0], own[each][0], each))
        shown["worst_class"] = {
            "name": context.title(int(label)),
            "accuracy": own[label][0],
            "teacher": theirs[label][0],
        }
    return shown


def _loses(row: Row, other: Row) -> list[str]:
    """Which of "class" and "condition" the first row's samples surely keep less often than the other's."""
    keys = {name: f"{name}_accuracy" for name in ("class", "condition") if f"{name}_accuracy" in row.keys() & other}
    return [
        name for name, key in keys.items() if Estimate.of(other, key).above(Estimate.of(row, key), SURE, NOTICEABLE)
    ]


def copying(steps: int, copies: Estimate, chance: Estimate) -> Fault | None:
    if not copies.above(chance, SURE, NOTICEABLE):
        return None
    remedy = "Do not publish it. Use a teacher that has not memorised its data, and distil with more rows"
    return Fault(steps, f"{copies.value:.0%} of the samples copy a row of the data set", remedy, grave=True)


def _faults(row: Row, rows: Mapping[str, Row], context: Context) -> Iterator[Fault]:
    teacher, steps = rows["teacher"], row["calls"]
    if row["distance"] is None:
        yield Fault(steps, "the samples are not finite", "Lower --learning_rate", grave=True)
        return
    enough = COLLAPSED * min(rows.get("data", {}).get("variety", 1), 1)
    if Estimate(enough).above(Estimate.of(row, "variety"), 1):
        within = " within one class or condition" * any(f"{name}_accuracy" in row for name in ("class", "condition"))
        finding = f"the samples have collapsed to {row['variety']:.0%} of the teacher's variety{within}"
        yield Fault(steps, finding, f"{LONGER}, lower --learning_rate, or raise --num_steps or --min_steps", grave=True)
    for name in _loses(row, teacher):
        own, theirs = (each[f"{name}_accuracy"] for each in (row, teacher))
        finding = f"only {own:.0%} of the samples keep their {name}, against {theirs:.0%} of the teacher's"
        finding += f", and class {as_text(row['worst_class']['name'])} is worst" if name == "class" else ""
        remedy = f"{LONGER}, or take more steps" if context.has_prior else "Distil with --prior fitted"
        yield Fault(steps, finding, remedy)
    if "copies" in row and context.chance is not None:
        # A sample is rightly near a real one that had the same condition, and then so is the teacher's.
        usual = max(context.chance, Estimate.of(teacher, "copies")) if "condition_accuracy" in row else context.chance
        if fault := copying(steps, Estimate.of(row, "copies"), usual):
            yield fault
    if "speedup" in row and Estimate(1.0).above(Estimate.of(row, "speedup"), SURE):
        yield Fault(steps, f"it is slower than its teacher at {steps_of(teacher['calls'])}", "Lower --num_steps")


def assess(rows: Mapping[str, Row], context: Context) -> Assessment:
    """The recommended count is the fewest that is sound, and within one error of the teacher or of the best count."""
    shown = {role: _beside_teacher(row, rows["teacher"], context) for role, row in sorted(rows.items(), key=_place)}
    faults = [fault for row in _students(shown) for fault in _faults(row, shown, context)]
    sound = [row for row in _students(shown) if all(fault.steps != row["calls"] for fault in faults)]
    goals = [_distance(shown["teacher"]), min(map(_distance, sound), default=Estimate(0))]
    good = [row for row in sound if not all(_distance(row).above(goal, 1) for goal in goals)]
    return Assessment(
        shown,
        faults,
        sound,
        good[0] if good and not any(fault.grave for fault in faults) else None,
        context.on_data or "data" in rows,
    )


def _place(item: tuple[str, Row]) -> tuple[int, int, int]:
    """The data and the teacher come first, and then each step count, from the most."""
    place = ("data", "teacher", "ddim", "solver", "student").index(item[0].partition("-")[0])
    return min(place, 2), -item[1]["calls"], place


def unvalidated_verdict(context: Context, copies: Sequence[Fault]) -> dict[str, Any]:
    if copies:
        message = f"It did not work: {copies[-1].finding}. {copies[-1].remedy}."
        return {"outcome": "failed", "message": message, "faults": [each._asdict() for each in copies], "rows": {}}
    saved = "its last weights, unchecked" if context.trained else "the untrained student, since it reached no better"
    message = f"Not judged: the run was too short to pay for validation, or was told not to. It saved {saved}."
    remedy = "Look at its samples with hsivi sample --grid, or give it a larger budget."
    return {
        "outcome": "unjudged",
        "message": " ".join([message, remedy, *map(as_text, context.doubts)]),
        "rows": {},
    }


def _outcome(assessment: Assessment, context: Context) -> tuple[str, str]:
    rows, row = assessment.rows, assessment.recommended
    solvers = {each["calls"]: each for role, each in rows.items() if role.startswith("solver")}
    goal = "the held-out data" if "data" in rows else "the teacher's samples"
    if context.doubts:
        return "doubtful", f"Do not rely on this sampler. {' '.join(context.doubts)}"
    if not context.trained:
        cause = "training diverged" if context.setbacks else "training never beat the untrained student"
        remedy = "Lower --learning_rate" if context.setbacks else f"{LONGER}, or lower --learning_rate"
        return "failed", f"It did not work: {cause}, so the untrained student is saved. {remedy}."
    if row is None:
        return "failed", "It did not work."
    ours, solver, teacher = _distance(row), solvers[row["calls"]], _distance(rows["teacher"])
    rival = f"the best stock solver at {steps_of(row['calls'])}, {solver['name']}"
    remedy = "that solver, train for longer, or lower --num_steps"

    def gain(own: Row) -> str | None:
        other = solvers[own["calls"]]
        if _distance(other).above(_distance(own)) or ("lead" in own and Estimate.of(own, "lead").above(Estimate(0))):
            return f"is closer to {goal}"
        return next((f"keeps its {name} better" for name in _loses(other, own)), None)

    if ours.above(_distance(solver)) and not gain(row):
        return "lost", f"It did not work: {rival}, is surely closer to {goal}. Use {remedy}."
    if not (wins := [*filter(gain, assessment.sound)]):
        return "no gain", f"No clear gain over {rival}. If their pictures look alike, use {remedy}."
    if ours.above(teacher) and ours.above(Estimate((teacher.value + _distance(solver).value) / 2), 1):
        return "behind", f"It is not yet as good as its teacher, nor halfway there from {rival}. {LONGER}."
    won = row if row in wins else wins[-1]
    return "worked", f"It worked: HSIVI {gain(won)} than the best stock solver at {steps_of(won['calls'])}."


def _on_extension(rows: Mapping[str, Row], steps: int, context: Context) -> str:
    earlier = context.earlier or {}
    before = [row for row in _students(earlier.get("rows", {})) if row["calls"] == steps]
    if not before or earlier.get("features") != context.features:
        return "The run was extended, but its earlier verdict has no figure to compare with." * bool(earlier)
    then, now = _distance(before[0]), _distance(next(row for row in _students(rows) if row["calls"] == steps))
    effect = "helped" if then.above(now) else "did harm" if now.above(then) else "made no clear difference"
    return f"The extension {effect}: at {steps_of(steps)}, the distance went from {then.value:.3g} to {now.value:.3g}."


def make_verdict(rows: Mapping[str, Row], context: Context) -> dict[str, Any]:
    assessment = assess(rows, context)
    rows, (outcome, opening), samples = assessment.rows, _outcome(assessment, context), rows["student"]["samples"]
    is_usable, teacher = outcome not in ("doubtful", "failed", "lost"), _distance(rows["teacher"])
    steps = assessment.recommended["calls"] if assessment.recommended and is_usable else None
    times = {1: "once", 2: "twice"}.get(context.setbacks, f"{context.setbacks} times")
    setbacks = f"Training diverged {times}, and went back to its best weights at a lower learning rate."
    sentences = [
        opening,
        assessment.on_quality * is_usable,
        assessment.on_faults * context.trained,
        setbacks * (context.setbacks > 0 and context.trained),
        _on_extension(rows, steps or rows["student"]["calls"], context),
        f"With only {samples} samples in each set, this is a rough verdict." * (samples < ROUGH),
    ]
    sound = assessment.sound if is_usable else []
    return {
        "outcome": outcome,
        "message": " ".join(filter(None, sentences)),
        "recommended_steps": steps,
        "faults": [fault._asdict() for fault in assessment.faults],
        "samples": samples,
        "features": context.features,
        "fewest_steps": next((row["calls"] for row in sound if not _distance(row).above(teacher)), None),
        "beats_teacher": [row["calls"] for row in sound if "data" in rows and teacher.above(_distance(row))],
        "rows": rows,
    }


def verdict_text(verdict: Mapping[str, Any]) -> str:
    """The table and the sentences, in Markdown that also fits a terminal."""
    if not (rows := verdict["rows"]):
        return wrapped(verdict["message"])
    reference = "held-out data" if "data" in rows else "the teacher's own"
    method = f"of {verdict['samples']} samples from {reference}, on {verdict['features']}. It is not FID"
    return f"{questions_table(rows, method)}\n\n{wrapped(verdict['message'])}"
