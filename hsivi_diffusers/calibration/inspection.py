"""Check a data set against the teacher before training: its values, its labels, and its pairing with conditions."""

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, concatenated, in_parts, taken
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.reference import DataSamples, TeacherSamples
from hsivi_diffusers.calibration.shift import measure_shift
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.rows import Fitted
from hsivi_diffusers.errors import listed
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.scheduling_hsivi import Classes
from hsivi_diffusers.teachers.conditioning import Conditioning
from hsivi_diffusers.teachers.denoiser import Denoiser

FREE_FLOPS = 1e12  # A small teacher gets as many passes as take this much arithmetic, whatever the budget.
FEWEST_ROWS, ROWS, ROWS_PER_CLASS, MOST_LABELLED = 8, 32, 16, 1280
DETAIL = 200  # The standard timestep at which the error tells most of how a picture was prepared.
FEWEST_NAMED = 5  # Rows of one class.
CONDITION_LEVEL = 550  # The standard timestep at which a teacher's estimate depends most on its conditions.
DECOYS = 3
SURE = 3  # Standard errors.
# Gaps between the data's values and the teacher's, as `value_gap` has them. Above the first, data are suspect if
# another way to read them closes most of the gap. Above the second, or with that many times the error, they are anyway.
SUSPECT, UNLIKE, HARDER = 0.25, 1.0, 5


class Findings(NamedTuple):
    """
    Args:
        unusable: Why matching these rows would fight the teacher, if it would.
        labels: The teacher's label of each row, as far as it is known.
        names: The name of each label.
        warnings: Why the rows may not be what the teacher was trained on, with the remedy.
    """

    unusable: str | None = None
    labels: Mapping[int, int] = {}
    names: Mapping[int, str] = {}
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> "Findings":
        """From JSON, in which keys are text."""
        by_number = {name: {int(key): value for key, value in record[name].items()} for name in ("labels", "names")}
        return cls(**{**record, **by_number})


@torch.no_grad()
def denoising_errors(
    teacher: Denoiser, shift: Shift, x: Tensor, candidates: Sequence[Conditions], level: int = CONDITION_LEVEL
) -> Tensor:
    """The teacher's error on clean samples under each candidate's conditions, as (N, candidates) on the CPU."""
    timesteps = shift.timesteps(teacher.abar)[[level] * len(x)].to(x.device)
    abar, noise = teacher.abar[timesteps[0]], teacher.noise(len(x), torch.Generator().manual_seed(0))

    def error(conditions: Conditions, noise: Tensor) -> Tensor:
        estimate = teacher(abar.sqrt() * x + (1 - abar).sqrt() * noise, timesteps, conditions, guided=False)
        return (estimate - noise).square().flatten(1).mean(1) / 2

    errors = [error(conditions, noise) + error(conditions, -noise) for conditions in candidates]
    return torch.stack(errors, 1).nan_to_num(math.inf).cpu()


def decoy_counts(conditioning: Conditioning) -> tuple[int, int]:
    """With how many others a sample's own class, and its own condition, are compared."""
    classes = len(conditioning.classes.labels) if conditioning.classes else 1
    return min(DECOYS, classes - 1), DECOYS if conditioning.specs else 0


def decoys(conditioning: Conditioning, conditions: Conditions, numbers: Sequence[int]) -> dict[str, list[Conditions]]:
    """These samples' conditions with another "class", and with another example's "condition", a few of each."""
    others: dict[str, list[Conditions]] = {}
    of_class, of_condition = decoy_counts(conditioning)
    if classes := conditioning.classes:
        own, count = conditions[classes.name], len(classes.labels) - 1
        places = [classes.labels.index(label) for label in own.tolist()]
        for k in range(of_class):
            turns = [place + 1 + (DECOYS * number + k) % count for place, number in zip(places, numbers, strict=True)]
            labels = torch.tensor([classes.labels[turn % (count + 1)] for turn in turns], device=own.device)
            others.setdefault("class", []).append({**conditions, classes.name: labels})
    for k in range(of_condition):
        indices = conditioning.indices([DECOYS * number + k + 1 for number in numbers], training=True)
        rows = conditioning.read(indices, next(iter(conditions.values())).device)
        others.setdefault("condition", []).append({**conditions, **{name: rows[name] for name in conditioning.specs}})
    return others


def value_gap(x: Tensor, own: Tensor) -> float:
    """The squared Wasserstein distance between two sets' values in each channel, as a share of their variance.

    What chance gives the mean of so few samples is taken off.
    """

    def quantiles(rows: Tensor) -> Tensor:
        values = rows.transpose(0, 1).flatten(1).sort().values
        return values[:, ((torch.arange(64) + 0.5) / 64 * values.shape[1]).long()]

    x, own = x.cpu(), own.cpu().nan_to_num(0, 0, 0)
    chance = sum(rows.reshape(*rows.shape[:2], -1).mean(2).var(0).mean() / len(rows) for rows in (x, own))
    ours, theirs = quantiles(x), quantiles(own)
    return max(float(((ours - theirs).square().mean() - 2 * chance) / ((ours.var() + theirs.var()) / 2 + 1e-12)), 0)


def _surely_positive(gaps: Tensor) -> bool:
    return len(gaps) > 2 and bool(gaps.mean() > SURE * gaps.std() / len(gaps) ** 0.5)


class _Inspector:
    def __init__(self, teacher: Denoiser, dataset: Dataset, limit: BatchLimit, allowance: Allowance) -> None:
        self.teacher, self.dataset, self.limit = teacher, dataset, limit
        self.allowance = Allowance(max(allowance.passes, teacher.cost.passes_in(FREE_FLOPS)), allowance.deadline)
        count = self.allowance.count(60, FEWEST_ROWS, ROWS)
        self.shift, batches = measure_shift(teacher, TeacherSamples(teacher), count, limit, allowance)
        samples, self.own_conditions = concatenated(batches)
        self.own = teacher.clipped(samples)

    def errors(self, x: Tensor, candidates: Sequence[Conditions], level: int = CONDITION_LEVEL) -> Tensor:
        def errors(part: slice) -> Tensor:
            return denoising_errors(self.teacher, self.shift, x[part], [taken(c, part) for c in candidates], level)

        return in_parts(errors, len(x), self.limit)

    def read(self, rows: Sequence[int], fitted: Fitted | None = None) -> tuple[Tensor, list[int]]:
        """As many of these rows as there is time for, and which those are."""
        parts = []
        for part in self.dataset.parts(rows, FEWEST_ROWS, fitted):
            parts.append(part)
            if self.allowance.is_over():
                break
        return torch.cat([x for x, _ in parts]), [row for _, some in parts for row in some]

    def dependence(self, x: Tensor, conditions: Conditions, kind: str) -> Tensor:
        """For each sample, the log of how much worse it is denoised with another class, or another condition."""
        other = decoys(self.teacher.conditioning, conditions, range(len(x)))[kind][0]
        return self.errors(x, [conditions, other]).log().diff()[:, 0]

    def errors_by_label(self, rows: Sequence[int], classes: Classes) -> Tensor:
        """(rows, labels), less each row's mean."""
        x, read = next(self.dataset.parts(rows, len(rows)))
        conditions = DataSamples(self.teacher, self.dataset, {}).conditions(range(len(rows)), read)
        labels = [torch.full_like(conditions[classes.name], label) for label in classes.labels]
        errors = self.errors(x, [{**conditions, classes.name: each} for each in labels]).log()
        return errors - errors.mean(1, keepdim=True)

    def labelling(self, classes: Classes) -> Findings:
        rows, listed_labels, known = self.dataset.rows, self.teacher.conditioning.row_labels, list(classes.labels)
        used, names = [*self.dataset.trained, *self.dataset.held_out], rows.class_names
        if len(listed_labels) == len(rows) > len(known):  # The user has given each row's label, as a condition.
            return Findings(labels={row: listed_labels[row] for row in used})
        can_tell = len(known) > 1 and _surely_positive(self.dependence(self.own, self.own_conditions, "class"))
        if rows.labels:
            label_of = _conventional(names, known)
            told = self._told_labels(classes, label_of) if can_tell else {}
            if len(label_of := label_of | told) == len(names):
                labels = {row: label_of[rows.labels[row]] for row in used}
                return Findings(None, labels, _names(label_of, rows.labels), [_on_labels(label_of, known, bool(told))])
        if not can_tell:
            note = "The teacher hardly tells its classes apart, so --dataset is taken to hold equal shares."
            return Findings(notes=[note])
        return self._label_each_row(classes)

    def _label_each_row(self, classes: Classes) -> Findings:
        """With the label under which the teacher denoises it best. Training and held-out rows take turns."""
        known = list(classes.labels)
        count = int(min(3 * self.allowance.passes / (2 * len(known)), MOST_LABELLED))
        parts = (self.dataset.trained[: count - count // 5], self.dataset.held_out[: count // 5])
        labels = dict[int, int]()
        order = [row for _, row in sorted((place / len(part), row) for part in parts for place, row in enumerate(part))]
        for start in range(0, len(order), ROWS):
            if start and self.allowance.is_over():
                break
            some = order[start : start + ROWS]
            best = self.errors_by_label(some, classes).argmin(1).tolist()
            labels |= {row: known[place] for row, place in zip(some, best, strict=True)}
        if len(labels) < ROWS:
            cost = f"trying all {len(known):,} on each costs too much"
            return Findings(f"its rows have no labels of the teacher's, and {cost}")
        note = f"The teacher has labelled {len(labels):,} rows of --dataset, and the run uses those."
        return Findings(labels=labels, notes=[note])

    def _told_labels(self, classes: Classes, conventional: Mapping[str, int]) -> dict[str, int]:
        """The label under which each class is denoised best, unless that is within chance of its conventional one."""
        rows, known, told = self.dataset.rows, list(classes.labels), {}
        count = int(min(2 * self.allowance.passes / (2 * len(known) * len(rows.class_names)), ROWS_PER_CLASS))
        for name in rows.class_names if count >= 3 else ():
            members = [row for row in self.dataset.trained if rows.labels and rows.labels[row] == name][:count]
            if self.allowance.is_over():
                return {}
            if members:
                errors = self.errors_by_label(members, classes)
                best, second = errors.mean(0).argsort()[:2].tolist()
                rival = known.index(conventional[name]) if name in conventional else second
                if rival == best or _surely_positive(errors[:, rival] - errors[:, best]):
                    told[name] = known[best]
        return _one_to_one(conventional, told)

    def is_unpaired(self, x: Tensor, conditions: Conditions) -> bool:
        """Whether the rows depend on their conditions far less than the teacher's own samples do."""
        own = self.dependence(self.own, self.own_conditions, "condition")
        return _surely_positive(own) and _surely_positive(own.mean() / 4 - self.dependence(x, conditions, "condition"))

    def warnings(self, x: Tensor, conditions: Conditions, rows: list[int], by_errors: bool = True) -> list[str]:
        """`by_errors` is whether the conditions are the rows' own, so that the teacher should denoise those well."""
        own, gap = self.own, value_gap(x, self.own)
        if gap > SUSPECT:
            gaps = {cause: value_gap(other, own) for cause, other in self._other_readings(x, rows)}
            if gaps and gaps[cause := min(gaps, key=gaps.__getitem__)] < gap / 3:
                return [f"--dataset is unlike the teacher's samples in its values, most likely because {cause}."]
        ours = self.errors(x, [conditions], DETAIL)[:, 0]
        times = ours.median() / self.errors(own, [self.own_conditions], DETAIL).median()
        if gap > UNLIKE or (by_errors and times > HARDER):
            sign = "its values differ" if gap > UNLIKE else f"it has {times:.0f} times their error"
            return [
                f"--dataset is unlike the teacher's samples: {sign}. Either these are not the data that it was trained "
                "on, as they were prepared (see --image_range, --dataset_range and --background), or it draws poorly. "
                "Compare them, or leave --dataset out."
            ]
        if self.prefers_stretched(x, conditions, rows, ours):
            return ["The teacher knows --dataset better stretched than cropped. Add --no_center_crop."]
        return []

    def prefers_stretched(self, x: Tensor, conditions: Conditions, rows: list[int], errors: Tensor) -> bool:
        fitted = self.dataset.fitted
        if not (fitted.rows.are_pictures and fitted.preparation.center_crop):
            return False
        stretched, mean = self.read(rows, fitted.but(center_crop=False))[0], self.own.mean(0)
        some = slice(len(stretched))
        if (stretched.mean(0) - mean).norm() >= (x[some].mean(0) - mean).norm():
            return False
        gains = errors[some] / self.errors(stretched, [taken(conditions, some)], DETAIL)[:, 0]
        return _surely_positive(gains.log() - math.log(1.1))

    def _other_readings(self, x: Tensor, rows: list[int]) -> Iterator[tuple[str, Tensor]]:
        """Each way in which data are often prepared, as a cause with its remedy, and the samples that it gives."""
        fitted, (black, white) = self.dataset.fitted, self.teacher.schedule.image_range
        has_decoder = self.dataset.space.shape != self.dataset.space.image_shape
        if not has_decoder and (fitted.rows.are_pictures or fitted.levels):
            for low, high in ((0, 1), (-1, 1), (-0.5, 0.5), (0, 255)):
                cause = f"the teacher's images were in the range [{low}, {high}]. Add --image_range={low},{high}"
                yield cause, low + (high - low) * (x - black) / (white - black)
        ranges = [] if has_decoder else [(0, 1), (0, 255), (-1, 1)]
        if fitted.rows.are_pictures:
            first: list[Any] = [fitted.rows.item(row) for row in rows[:FEWEST_ROWS]]
            ranges = [(0, 1023), (0, 4095), (0, 16383)] if first[0].mode[0] in "IF" else [(255, 0)]
            if any(image.has_transparency_data for image in first):
                for background in ("black", "white", "drop"):
                    cause = f"the teacher had another background behind transparency. Add --background {background}"
                    yield cause, self.read(rows, fitted.but(background=background))[0]
        for low, high in ranges:
            cause = f"its black is {low} and its white {high}. Add --dataset_range={low},{high}"
            yield cause, self.read(rows, dataclasses.replace(fitted, levels=(low, high)))[0]


def _conventional(names: Sequence[str], labels: list[int]) -> dict[str, int]:
    """Numbers stand for themselves, and as many names as there are labels take those in order."""
    if all(name.isdecimal() and int(name) in labels for name in names):
        return {name: int(name) for name in names}
    return dict(zip(names, labels, strict=True)) if len(names) == len(labels) else {}


def _one_to_one(conventional: Mapping[str, int], told: dict[str, int]) -> dict[str, int]:
    """What the teacher tells, without any move onto the label of a class that stays, which only shows them alike."""
    staying = {label for name, label in conventional.items() if told.get(name, label) == label and name in told}
    kept = {
        name: label for name, label in told.items() if label not in staying or conventional.get(name, label) == label
    }
    free = [label for label in conventional.values() if label not in (conventional | kept).values()]  # type: ignore[operator]
    displaced = [name for name, label in conventional.items() if name not in kept and label in kept.values()]
    return kept | dict(zip(displaced, free, strict=False))


def _names(label_of: Mapping[str, int], labels: Sequence[str]) -> dict[int, str]:
    """Names are published, so one that only a few rows have is left out. Numbers are no names."""
    counts = Counter(labels)
    if all(map(str.isdecimal, label_of)):
        return {}
    return {label: name for name, label in reversed([*label_of.items()]) if counts[name] >= FEWEST_NAMED}


def _on_labels(label_of: Mapping[str, int], known: list[int], is_told: bool) -> str:
    source = "as the teacher confirms" if is_told else "by their order, which the teacher could not confirm"
    if all(name == str(label) for name, label in label_of.items()):
        sentences = [f"The numbers in --dataset are the teacher's labels{', as it confirms' if is_told else ''}."]
    else:
        sentences = [f"Labels, {source}: {listed([f'{name} is {label}' for name, label in label_of.items()], 10)}."]
    if missing := [str(label) for label in known if label not in label_of.values()]:
        sentences.append(f"The teacher's own samples stand in for {listed(missing)}.")
    return " ".join(sentences)


@torch.no_grad()
def inspect_dataset(teacher: Denoiser, dataset: Dataset, limit: BatchLimit, allowance: Allowance) -> Findings:
    conditioning, count = teacher.conditioning, len(dataset.rows)
    if conditioning.examples is not None and dataset.condition_of is None:
        return Findings(f"its {count:,} rows cannot be those of the {len(conditioning.examples):,} conditions")
    inspector = _Inspector(teacher, dataset, limit, allowance)
    findings = inspector.labelling(conditioning.turns) if conditioning.turns else Findings()
    if teacher.guided:
        return Findings("real samples would undo the guidance", names=findings.names)
    if findings.unusable:
        return findings
    rows = [row for row in dataset.trained if row in findings.labels or not findings.labels]
    x, rows = inspector.read(rows[: 2 * len(inspector.own)])
    conditions = dict(DataSamples(teacher, dataset, findings.labels).conditions(range(len(rows)), rows))
    if findings.labels and conditioning.turns:
        labels = [findings.labels.get(row, 0) for row in rows]
        conditions[conditioning.turns.name] = torch.tensor(labels, device=x.device)
    if conditioning.specs and inspector.is_unpaired(x, conditions):
        return Findings(
            "the teacher finds that its rows are not paired with those of --conditions. Give both in one order, or "
            "under the same file names",
            names=findings.names,
        )
    return findings._replace(warnings=inspector.warnings(x, conditions, rows))


@torch.no_grad()
def inspect_reference(teacher: Denoiser, dataset: Dataset, limit: BatchLimit) -> list[str]:
    """A run's warnings, for data that are only measured against. Their labels and their pairing do not matter here."""
    if teacher.guided:  # Its samples are unlike any data, so it is asked without guidance.
        teacher = copy.copy(teacher)
        teacher.guided = False
    inspector = _Inspector(teacher, dataset, limit, Allowance(0))
    x, rows = inspector.read([*dataset.trained, *dataset.held_out][: 2 * len(inspector.own)])
    conditions = dict(DataSamples(teacher, dataset, {}).conditions(range(len(rows)), rows))
    is_paired = teacher.conditioning.examples is None or dataset.condition_of is not None
    return inspector.warnings(x, conditions, rows, by_errors=is_paired and not teacher.conditioning.turns)
