"""The reference: a run's clean samples, from a user's data set or else from the teacher itself."""

import functools
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor

from hsivi_diffusers.batches import Conditions, concatenated, in_batches, joined, taken
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Budget
from hsivi_diffusers.calibration.store import Store, paired_conditions
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.errors import first_line
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.encoders import RESNETS, ResNetFeatures
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.solvers import Sampler, draw, reference_solver

STEPS = 10
REUSE = 2  # How often a rare class's rows serve, before the teacher's own samples stand in for them.
FEWEST_HELD_OUT = 8
FEWEST_REFERENCES, MOST_REFERENCES = 16, 4096
ENCODER_PASSES = 1  # For each sample.
Batches = Iterator[tuple[Tensor, Conditions]]


class Source(Protocol):
    """Where they can, samples 2k and 2k + 1 have the same conditions.

    Attributes:
        passes: Through the teacher's network, for each sample, with the `quick_sampler`.
        size: How many different samples there are.
    """

    passes: float
    size: float

    def batches(self, numbers: range, sampler: Sampler, seed: str, limit: BatchLimit) -> Batches:
        """The samples with these numbers, and their conditions. None of them is ever used in validation.

        The `sampler` draws any that come from the teacher.
        """


def quick_sampler(teacher: Denoiser, shift: Shift) -> Sampler:
    """For the few samples on which the teacher's levels are measured. Its own sampler follows from those."""
    return reference_solver(teacher, STEPS, shift).on(teacher)


class TeacherSamples:
    def __init__(self, teacher: Denoiser) -> None:
        self.teacher = teacher
        self.passes: float = STEPS * teacher.passes
        self.size = float("inf")

    def batches(self, numbers: range, sampler: Sampler, seed: str, limit: BatchLimit) -> Batches:
        return draw(sampler, self.teacher, numbers, seed, limit, functools.partial(paired_conditions, self.teacher))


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

    def conditions(self, numbers: range, rows: Sequence[int]) -> Conditions:
        teacher, conditions = self.teacher, dict(paired_conditions(self.teacher, numbers))
        if (condition_of := self.dataset.condition_of) is not None:
            conditions |= teacher.conditioning.read([condition_of[row] for row in rows], teacher.device)
            if (classes := teacher.conditioning.turns) and all(row in self.labels for row in rows):
                conditions[classes.name] = torch.tensor([self.labels[row] for row in rows], device=teacher.device)
        return conditions

    def batches(self, numbers: range, sampler: Sampler, seed: str, limit: BatchLimit) -> Batches:
        teacher = self.teacher

        def batch(some: range, generators: list[torch.Generator]) -> tuple[Tensor, Conditions]:
            places, x = self._places(some, self._trained, REUSE), teacher.blank(len(some))[0]
            real = [k for k, place in enumerate(places) if place is not None]
            drawn = [k for k, place in enumerate(places) if place is None]
            rows: list[int] = []
            if real:
                x[real], rows = self._read([place for place in places if place], self._trained)
            conditions = self.conditions(some, rows)
            if drawn:
                own = [generators[k] for k in drawn]
                noise = torch.cat([teacher.noise(1, generator) for generator in own])
                x[drawn] = sampler(noise, taken(conditions, torch.tensor(drawn, device=x.device)), own)
            return x, conditions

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


@dataclass
class RunReference:
    """What the trainer and its terms get of a run's clean samples. See `Reference`.

    Args:
        data: The user's rows, if they are the reference in place of the store.
        may_use_pretrained: Whether the user allows an ImageNet network's features in training.
    """

    teacher: Denoiser
    store: Store
    data: DataSamples | None
    budget: Budget
    cluster: Cluster
    limit: BatchLimit
    seed: int = 0
    may_use_pretrained: bool = False
    say: Callable[[str], object] = print

    def __post_init__(self) -> None:
        self.follows_score = self.store.sampler.follows_score or self.data is not None
        # Twins would hold a student back from data that are better than its teacher. But one row for each condition
        # says too little of that condition.
        is_needed = self.data is None or bool(self.teacher.conditioning.specs)
        self.pulls_toward_twins = self.store.has_twins and is_needed and len(self.store) > 0

    def grow(self) -> None:
        if len(self.store) and (self.data is None or self.pulls_toward_twins):
            self.store.grow(self.budget.allowance("store", self.cluster.size))

    def _batches(self, numbers: range, seed: str) -> Batches:
        if self.data:
            return self.data.batches(numbers, self.store.sampler.sample, seed, self.limit)
        if not len(self.store):  # The paper's recipe needs no store, but a user's term may.
            self.store.grow(self.budget.allowance("store", self.cluster.size))
        places = [number % len(self.store) for number in numbers]
        return iter([(torch.stack([self.store.samples[place] for place in places]), self.store.conditions(places))])

    def sample(self, count: int, seed: str) -> tuple[Tensor, Conditions]:
        first = random.Random(seed).randrange(MOST_REFERENCES)
        first = first % int(self.data.size) if self.data else first
        x, conditions = concatenated(self._batches(range(first, first + count), seed))
        return self.teacher.clipped(x), conditions

    @torch.no_grad()
    def summarise(self, encode: Callable[[Tensor], Mapping[Any, Tensor]]) -> dict[Any, Tensor]:
        allowance, count = self.budget.allowance("reference", self.cluster.size), len(self.store)
        if data := self.data:
            drawing = data.passes * self.store.sampler.passes / TeacherSamples(self.teacher).passes
            count = allowance.count(drawing + ENCODER_PASSES, FEWEST_REFERENCES, min(MOST_REFERENCES, data.size))

        def encoded(x: Tensor) -> dict[Any, Tensor]:
            x = self.teacher.clipped(x.nan_to_num(0, 0, 0))
            parts = self.limit.run(lambda size: [encode(part) for part in x.split(size)])
            return {key: rows.nan_to_num(0, 0, 0).cpu() for key, rows in joined(parts).items()}

        def rows(numbers: range) -> dict[Any, Tensor]:
            return joined([encoded(x) for x, _ in self._batches(numbers, f"{self.seed} training")])

        return joined(list(self.cluster.in_rounds(rows, range(count), FEWEST_REFERENCES, self.limit.size, allowance)))

    def pretrained_networks(self, names: Sequence[str]) -> dict[str, ResNetFeatures]:
        """Every process gets a network, or none does."""

        def download(repo_id: str) -> dict | str:
            try:
                return load_file(hf_hub_download(repo_id, "model.safetensors"))
            except Exception as error:  # The client lets the errors of its HTTP library through.
                return first_line(error)

        networks, teacher = {}, self.teacher
        if not (self.may_use_pretrained and teacher.in_colour):
            return {}
        for name in names:
            weights = self.cluster.decide(functools.partial(download, RESNETS[name].repo_id))
            if isinstance(weights, str):
                self.say(f"Cannot download {RESNETS[name].repo_id} ({weights}). The run goes on without its features.")
            else:
                networks[name] = ResNetFeatures(RESNETS[name], weights, teacher.schedule.image_range, teacher.device)
        if networks:
            repos = " and ".join(RESNETS[name].repo_id for name in networks)
            self.say(f"Training also matches the features of {repos}. --no_pretrained_features leaves them out.")
        return networks
