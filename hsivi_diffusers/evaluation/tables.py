"""One table from several evaluations. A row stays only beside rows of its own sampler, teacher, data and measure."""

import dataclasses
import math
from collections.abc import Sequence

from hsivi_diffusers.scoring.report import ROLES, verdict_record
from hsivi_diffusers.scoring.scores import Score
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage.files import Record


def _is_alike(earlier: Record, record: Record) -> bool:
    """What an older record does not say counts as alike, unless it is of a user's own function."""
    if not earlier or (earlier.get("weights"), earlier["titles"]) != (record["weights"], record["titles"]):
        return False
    if earlier.get("teacher", record["teacher"]) != record["teacher"]:
        return False
    reference = record["reference"]
    if any(earlier["reference"].get(key, reference[key]) != reference[key] for key in ("id", "name", "split", "key")):
        return False
    then, now = earlier.get("probe", []), record["probe"]
    return len(then) == len(now) and all(math.isclose(*pair, rel_tol=1e-3) for pair in zip(then, now, strict=True))


def is_smaller(record: Record, earlier: Record) -> bool:
    """Whether it would replace a table of the same weights that has more samples."""
    is_of_these_weights = bool(earlier) and earlier.get("weights") == record["weights"]
    return is_of_these_weights and record["num_samples"] < earlier["num_samples"]


def _identity(score: Score) -> tuple:
    sampler = "" if score.role == "real" else score.sampler
    return score.role, sampler, score.steps, score.samples, score.reference_samples, score.seed


def _deciding(scores: Sequence[Score], header: Record) -> list[Score]:
    """One score for each role and step count, of those that can be compared with the largest evaluation's.

    That is the closest solver, and the student on as many samples as its rivals.
    """
    scores = [score for score in scores if score.reference_samples == header["reference"]["count"]]
    rivals = max((score.samples for score in scores if score.role == "solver"), default=None)
    students = max(score.samples for score in scores if score.role == "student")
    compared = min(header["num_compared"], students)
    scores = [score for score in scores if score.role in ("real", "teacher") or score.samples >= compared]

    def preference(score: Score) -> tuple:
        is_unmatched = score.role == "student" and score.samples != rivals
        return score.seed != header["seed"], is_unmatched, -score.samples, score.distance

    return list({(score.role, score.steps): score for score in sorted(scores, key=preference, reverse=True)}.values())


def extended(earlier: Record, record: Record, scores: Sequence[Score], most_steps: int) -> Record:
    """The content of `evaluation.json`: these scores, and the earlier rows that still hold.

    The evaluation with the larger reference, and then with more samples, heads the table and decides the verdict.
    """
    scores = [dataclasses.replace(score, reference_samples=record["reference"]["count"]) for score in scores]
    if _is_alike(earlier, record):
        measured = {_identity(score) for score in scores}
        scores += [score for score in map(Score.load, earlier["rows"]) if _identity(score) not in measured]
        sizes = [(each["reference"]["count"], each["num_samples"]) for each in (earlier, record)]
        if sizes[0] >= sizes[1]:
            header = ("num_samples", "num_compared", "seed", "reference", "notes")
            record = record | {key: earlier[key] for key in header if key in earlier}
    metric = record["titles"].get("metric")
    verdict = Verdict(_deciding(scores, record), most_steps, record["warnings"], metric, doubted="these figures")
    scores.sort(key=lambda score: (-ROLES.index(score.role), -score.steps, -score.samples, score.seed))
    return record | {"rows": [score.record() for score in scores], "verdict": verdict_record(verdict)}
