"""From scores to a decision: the faults, the number of steps to take, and the outcome. `report.py` words it."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hsivi_diffusers.scoring.scores import Estimate, Role, Score

COLLAPSED = 0.5  # Of the teacher's variety, or of the data's if that is less.
# A share is a fault once it is worse by this much, and by this many standard errors: by chance, once in a hundred.
NOTICEABLE, SURE = 0.04, 2.33
ROUGH = 64  # With fewer samples than this, the search can miss the best solver and the errors are themselves uncertain.
# Fewer steps are as good if their distance is surely within this share, and they lose no more variety or recall.
AS_GOOD, LOST_COVERAGE = 0.1, 0.05

Outcome = Literal["worked", "behind", "no gain", "lost", "failed", "doubtful", "unjudged"]


class Fault(NamedTuple):
    kind: Literal["diverged", "collapsed", "copies", "class", "condition"]
    score: Score

    @property
    def is_grave(self) -> bool:
        """Whether it says that training went wrong, and so speaks against every step count."""
        return self.kind in ("diverged", "collapsed", "copies")


class Gain(NamedTuple):
    """At this many steps, the student beats the best stock solver in "distance", "class" or "condition"."""

    steps: int
    kind: str


def is_as_good(score: Score, other: Score, scale: float) -> bool:
    """Whether the scores show that. Failing to tell them apart does not. `scale` is the size of a good distance."""
    gap, errors = score.distance.minus(other.distance), 3 if score.samples < ROUGH else 2
    coverage = [(score.recall, other.recall)]
    if score.variety and other.variety:
        coverage.append((min(score.variety.value, 1), min(other.variety.value, 1)))
    covers = all(own is None or theirs is None or own >= theirs - LOST_COVERAGE for own, theirs in coverage)
    return covers and gap.value + errors * gap.error <= AS_GOOD * max(abs(other.distance.value), abs(scale))


def _loses(score: Score, other: Score) -> list[Literal["class", "condition"]]:
    """Which of its class and its condition the first sampler surely keeps less often than the other."""
    pairs: dict[Literal["class", "condition"], tuple[Estimate | None, Estimate | None]] = {
        "class": (score.class_accuracy, other.class_accuracy),
        "condition": (score.condition_accuracy, other.condition_accuracy),
    }
    return [kind for kind, (own, theirs) in pairs.items() if own and theirs and theirs.above(own, SURE, NOTICEABLE)]


@dataclass(frozen=True)
class Verdict:
    """On a sampler as it is saved, however it came about.

    Args:
        scores: At most one for each role and step count. They may lack solvers, or even the teacher.
        most_steps: That the sampler takes. Without a score there, no fewer can be recommended.
        warnings: Why the data or the teacher's options may be wrong.
        metric: The name of the user's own, if that stands in for the distance.
        doubted: What the warnings speak against.
    """

    scores: Sequence[Score]
    most_steps: int
    warnings: Sequence[str] = ()
    metric: str | None = None
    doubted: str = "this sampler"

    def of(self, role: Role) -> list[Score]:
        """From the fewest steps."""
        return sorted((score for score in self.scores if score.role == role), key=lambda score: score.steps)

    def at(self, role: Role, steps: int) -> Score | None:
        return next((score for score in self.of(role) if score.steps == steps), None)

    @property
    def teacher(self) -> Score | None:
        return self.of("teacher")[-1] if self.of("teacher") else None

    def _faults_of(self, score: Score) -> Iterator[Fault]:
        teacher, real = self.teacher, next((each.variety for each in self.of("real")), None)
        if score.distance.value == math.inf:
            yield Fault("diverged", score)
            return
        if score.variety and Estimate(COLLAPSED * min(real.value if real else 1, 1)).above(score.variety, 1):
            yield Fault("collapsed", score)
        if teacher:
            yield from (Fault(kind, score) for kind in _loses(score, teacher))
        if score.copies and (usual := score.copies_by_chance):
            # A sample is rightly near a real one that had the same condition, and then so is the teacher's.
            if score.condition_accuracy and teacher and teacher.copies:
                usual = max(usual, teacher.copies)
            if score.copies.above(usual, SURE, NOTICEABLE):
                yield Fault("copies", score)

    @functools.cached_property
    def faults(self) -> list[Fault]:
        return [fault for score in self.of("student") for fault in self._faults_of(score)]

    @property
    def sound(self) -> list[Score]:
        """The student's scores that have no fault. One grave fault spoils them all."""
        if any(fault.is_grave for fault in self.faults):
            return []
        return [score for score in self.of("student") if all(fault.score is not score for fault in self.faults)]

    @functools.cached_property
    def candidate(self) -> Score | None:
        """The fewest sound steps that are shown to be as good as the best of any more."""
        if self.teacher is None or self.at("student", self.most_steps) is None:
            return None
        for place, score in enumerate(self.sound):
            more = self.sound[place + 1 :]
            if not more or is_as_good(score, min(more, key=lambda each: each.distance), self.teacher.distance.value):
                return score
        return None

    def gain_at(self, score: Score) -> Gain | None:
        if (solver := self.at("solver", score.steps)) is None:
            return None
        if solver.distance.above(score.distance):
            return Gain(score.steps, "distance")
        return next((Gain(score.steps, kind) for kind in _loses(solver, score)), None)

    @property
    def gain(self) -> Gain | None:
        """At the candidate's steps, or else at any sound count."""
        return next(filter(None, map(self.gain_at, filter(None, [self.candidate, *self.sound]))), None)

    @functools.cached_property
    def outcome(self) -> Outcome:
        if self.warnings:
            return "doubtful"
        if self.faults and not self.sound:
            return "failed"
        ours, teacher = self.candidate, self.teacher
        if ours is None or teacher is None or (solver := self.at("solver", ours.steps)) is None:
            return "unjudged"
        if ours.distance.above(solver.distance) and not self.gain_at(ours):
            return "lost"
        if self.gain is None:
            return "no gain"
        halfway = Estimate((teacher.distance.value + solver.distance.value) / 2)
        return "behind" if ours.distance.above(teacher.distance) and ours.distance.above(halfway, 1) else "worked"

    @property
    def recommended(self) -> Score | None:
        return None if self.outcome in ("doubtful", "failed", "lost") else self.candidate

    @property
    def copies(self) -> bool:
        return any(fault.kind == "copies" for fault in self.faults)
