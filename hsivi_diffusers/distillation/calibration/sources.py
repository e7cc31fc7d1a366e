"""Where a run's clean samples come from: the teacher itself, or else a user's data set."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.sets import draw
from hsivi_diffusers.metrics.solvers import reference_solver
from hsivi_diffusers.sampling.batches import in_batches
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.teacher.conditioning import taken
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["DataSamples", "Source", "TeacherSamples", "effort_within"]

STEPS = 10
# Those steps leave fine detail soft, and a student learns that. Beyond this many samples, steps gain more than samples.
ENOUGH, MOST_EFFORT = 96, 2
REUSE = 2  # How often a rare class's rows serve, before the teacher's own samples stand in for them.
FEWEST_HELD_OUT = 8
Batches = Iterator[tuple[Tensor, Given]]


class Source(Protocol):
    """Where they can, samples 2k and 2k + 1 are given the same, so that their difference holds what that leaves open.

    Attributes:
        passes: Through the teacher's network, for each sample at an effort of 1.
        size: How many different samples there are.
    """

    passes: float
    size: float

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit, effort: float = 1) -> Batches:
        """The samples with these numbers, and what each is given. None of them is ever used in validation.

        `effort` multiplies the steps of any that the teacher draws.
        """


def effort_within(source: Source, passes: float) -> float:
    """For a reference whose fine detail is matched, and which may cost this many `passes`."""
    return min(max(passes / (ENOUGH * source.passes), 1), MOST_EFFORT) if source.passes else 1


def _paired_given(teacher: Denoiser, numbers: range) -> Given:
    return teacher.conditioning.numbered([number // 2 for number in numbers], teacher.device, training=True)


class TeacherSamples:
    def __init__(self, teacher: Denoiser) -> None:
        self.teacher = teacher
        self.passes: float = STEPS * teacher.passes
        self.size = float("inf")

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit, effort: float = 1) -> Batches:
        teacher = self.teacher
        sampler = reference_solver(teacher, round(effort * STEPS), shift).on(teacher)
        return draw(sampler, teacher, numbers, seed, limit, givens=lambda some: _paired_given(teacher, some))


class DataSamples:
    """Classes take turns, as they do in training. A row with a condition of its own comes with that, in any class.

    Args:
        labels: The teacher's label of each row, as far as that is known.
    """

    def __init__(self, teacher: Denoiser, dataset: Dataset, labels: Mapping[int, int]) -> None:
        self.teacher, self.dataset, self.labels = teacher, dataset, labels
        self._takes_turns = bool(labels) and dataset.condition_of is None
        self._trained, self._held_out = (self._by_label(rows) for rows in (dataset.trained, dataset.held_out))
        self.size: float = sum(map(len, self._trained.values())) if self._takes_turns else len(dataset.trained)
        missing = [place is None for place in self._places(range(int(self.size)), self._trained, REUSE)]
        self.passes: float = TeacherSamples(teacher).passes * sum(missing) / max(len(missing), 1)

    def _by_label(self, rows: Sequence[int]) -> dict[int, list[int]]:
        members = defaultdict(list)
        for row in rows:
            if row in self.labels or not self._takes_turns:
                members[self.labels[row] if self._takes_turns else 0].append(row)
        return members

    def _places(self, numbers: range, members: Mapping[int, list[int]], reuse: float) -> list[tuple[int, int] | None]:
        """Each sample's class, and its place among that one's rows. None where those have run out."""
        if not self._takes_turns or not (classes := self.teacher.conditioning.turns):
            return [(0, number) for number in numbers]
        labels = self.teacher.conditioning.labels([number // 2 for number in numbers])
        places = [number // 2 // len(classes.labels) * 2 + number % 2 for number in numbers]
        return [
            (label, place) if place < reuse * len(members.get(label, ())) else None
            for label, place in zip(labels, places, strict=True)
        ]

    def _read(self, places: Sequence[tuple[int, int]], members: Mapping[int, list[int]]) -> tuple[Tensor, list[int]]:
        return self.dataset.read([(members[label], place) for label, place in places])

    def given(self, numbers: range, rows: Sequence[int]) -> Given:
        teacher, given = self.teacher, dict(_paired_given(self.teacher, numbers))
        if (condition_of := self.dataset.condition_of) is not None:
            given |= teacher.conditioning.read([condition_of[row] for row in rows], teacher.device)
            if (classes := teacher.conditioning.turns) and all(row in self.labels for row in rows):
                given[classes.name] = torch.tensor([self.labels[row] for row in rows], device=teacher.device)
        return given

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit, effort: float = 1) -> Batches:
        teacher = self.teacher

        def batch(some: range, generators: list[torch.Generator]) -> tuple[Tensor, Given]:
            places, x = self._places(some, self._trained, REUSE), teacher.blank(len(some))[0]
            real, drawn = ([k for k, place in enumerate(places) if (place is None) == kind] for kind in (False, True))
            rows: list[int] = []
            if real:
                x[real], rows = self._read([place for place in places if place], self._trained)
            given = self.given(some, rows)
            if drawn:
                own = [generators[k] for k in drawn]
                noise = torch.cat([teacher.noise(1, generator) for generator in own])
                sampler = reference_solver(teacher, round(effort * STEPS), shift).on(teacher)
                x[drawn] = sampler(noise, taken(given, torch.tensor(drawn, device=x.device)), own)
            return x, given

        return in_batches(batch, numbers, seed, limit)

    @property
    def held_out_count(self) -> int:
        """0 if there are too few to validate on, or if they lack a class."""
        count, classes = sum(map(len, self._held_out.values())), self.teacher.conditioning.turns
        is_whole = not (self._takes_turns and classes) or self._held_out.keys() >= {*classes.labels}
        return count if is_whole and count >= FEWEST_HELD_OUT else 0

    def held_out(self, numbers: range) -> tuple[Tensor, list[int]]:
        """The samples, and the class of each if classes take turns."""
        places = [place for place in self._places(numbers, self._held_out, float("inf")) if place]
        return self._read(places, self._held_out)[0], [label for label, _ in places]
