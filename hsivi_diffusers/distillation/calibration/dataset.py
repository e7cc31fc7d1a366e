"""A user's data set as the teacher's clean samples: a part for training to see, and a part held out for validation."""

import hashlib
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.data.arrays import ArrayFile, is_array
from hsivi_diffusers.data.images import load_images
from hsivi_diffusers.distillation.calibration.sources import paired_given
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.batches import in_batches
from hsivi_diffusers.sampling.editing import image_shape
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.conditioning import Given, spread

__all__ = ["Dataset", "open_dataset"]

FEWEST = 40  # A fifth is held out, and validation needs 8.
MOST_TRAINED, MOST_HELD_OUT = 4096, 1024
TRIES = 8  # Unreadable images in a row, after which the set counts as broken.


class _Images:
    def __init__(self, source: str, split: str | None, teacher: Teacher) -> None:
        self.teacher, self.shape = teacher, image_shape(teacher.denoiser.shape, teacher.decoder)
        if self.shape[0] not in (1, 3):
            raise HSIVIError(
                f"The teacher's samples have {self.shape[0]} channels, so they are no gray or RGB images. Set "
                f"--dataset to a .npy or .safetensors array of shape (N, {', '.join(map(str, self.shape))})."
            )
        self.images = images = load_images(source, split)
        self.count, self.labels, self.content = len(images), images.labels, images.content
        self.origin = {"name": images.name, "split": images.split, "repo_id": images.name if images.on_hub else None}

    def row(self, index: int) -> Tensor:
        return self.images.tensor(index, self.shape)

    def samples(self, rows: Tensor) -> Tensor:
        return self.teacher.samples(rows / 255)


class _Array:
    """Its rows are samples as they stand: latents, if the teacher has a decoder."""

    labels = None

    def __init__(self, source: str, split: str | None, teacher: Teacher) -> None:
        if split:
            raise HSIVIError("An array has no splits. Leave --split out.")
        self.array, self.teacher = ArrayFile(source, teacher.denoiser.shape, "--dataset"), teacher.denoiser
        self.count, self.row = len(self.array), self.array.tensor
        self.origin = {"name": self.array.path.name, "split": None, "repo_id": None}

    def content(self, index: int) -> bytes:
        return self.array.values(index).numpy().tobytes()

    def samples(self, rows: Tensor) -> Tensor:
        if (bound := self.teacher.clip) is not None and (largest := float(rows.abs().max())) > 2 * bound:
            raise HSIVIError(
                f"{self.array.path} has values up to {largest:g}, but the teacher's scheduler clips at ±{bound:g}. "
                "Scale the array as it was in the teacher's training, or set clip_sample to false in that scheduler."
            )
        return rows.to(self.teacher.device)


class Dataset:
    """A `Source`. It takes the classes in turn, as training does, and reads a few thousand rows at most.

    Args:
        classes: The indices of each class's rows. Which of the teacher's labels a class has does not matter.

    Attributes:
        record: Its name, its size, and a fingerprint of the rows that a run can read, wherever they are kept.
    """

    passes = 0.0

    def __init__(
        self, rows: _Images | _Array, classes: list[list[int]], teacher: Teacher, say: Callable[[str], object]
    ) -> None:
        self._rows, self._teacher, self._say, self._unreadable = rows, teacher.denoiser, say, set[int]()
        classes = [random.Random(0).sample(members, len(members)) for members in classes]
        kept = [members[: max(len(members) // 5, 1)] for members in classes]
        rest = [members[len(some) :] for members, some in zip(classes, kept, strict=True)]
        self._held_out, self._trained = _in_turn(kept, 1, MOST_HELD_OUT), _in_turn(rest, 2, MOST_TRAINED)
        self.size: float = len(self._trained)
        digest = hashlib.sha256(str(rows.count).encode())
        for index in (*self._held_out, *self._trained):
            digest.update(rows.content(index))
        self.record: dict[str, Any] = rows.origin | {"count": rows.count, "fingerprint": digest.hexdigest()[:16]}

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit) -> Iterator[tuple[Tensor, Given]]:
        def batch(some: range, _: object) -> tuple[Tensor, Given]:
            return self._read(self._trained, some), paired_given(self._teacher, some)

        return in_batches(batch, numbers, seed, limit)

    @property
    def held_out_count(self) -> int:
        return len(self._held_out)

    def held_out(self, numbers: range, limit: BatchLimit) -> Iterator[Tensor]:
        return in_batches(lambda some, _: self._read(self._held_out, some), numbers, 0, limit)

    def _read(self, order: Sequence[int], numbers: range) -> Tensor:
        return self._rows.samples(torch.stack([self._readable(order, number) for number in numbers]))

    def _readable(self, order: Sequence[int], number: int) -> Tensor:
        """The next row stands in for one that cannot be read."""
        for index in (order[(number + step) % len(order)] for step in range(TRIES)):
            try:
                return self._rows.row(index)
            except HSIVIError as error:
                if index not in self._unreadable:
                    self._say(f"{error} The run goes on without it.")
                self._unreadable.add(index)
                failure = error
        raise HSIVIError(f"{TRIES} rows of --dataset in a row cannot be read. The last: {failure}")


def _in_turn(classes: list[list[int]], each: int, most: int) -> list[int]:
    """`each` rows of one class, and then of the next. A small class starts again."""
    numbers = range(min(sum(map(len, classes)), most))
    turns = spread([number // each for number in numbers], len(classes))
    places = (number // each // len(classes) * each + number % each for number in numbers)
    return [classes[turn][place % len(classes[turn])] for turn, place in zip(turns, places, strict=True)]


def _classes(rows: _Images | _Array, teacher: Teacher) -> list[list[int]]:
    members = defaultdict(list)
    for index, label in enumerate((teacher.denoiser.conditioning.classes and rows.labels) or [0] * rows.count):
        members[label].append(index)
    return [members[label] for label in sorted(members)]


def _conflict(rows: _Images | _Array, classes: list[list[int]], teacher: Teacher) -> str | None:
    """Why these rows are not what the teacher draws, so that matching them would fight it."""
    conditioning = teacher.denoiser.conditioning
    if conditioning.guidance_scale != 1:
        return "real images would undo the guidance"
    if conditioning.conditions is not None and len(conditioning.conditions) != rows.count:
        return f"its {rows.count:,} rows cannot be those of the {len(conditioning.conditions):,} conditions"
    if len(classes) not in (1, conditioning.classes):
        return f"it has {len(classes):,} classes, and the teacher draws {conditioning.classes:,}"
    return "one of its classes has a single image" if min(map(len, classes)) < 2 else None


def open_dataset(source: str, split: str | None, teacher: Teacher, say: Callable[[str], object]) -> Dataset | None:
    """None, with a word on why, if the teacher's own samples make the better reference."""
    rows = _Array(source, split, teacher) if is_array(source) else _Images(source, split, teacher)
    if rows.count < FEWEST:
        raise HSIVIError(f"--dataset has only {rows.count} rows. Give it {FEWEST} or more, or leave it out.")
    classes = _classes(rows, teacher)
    if conflict := _conflict(rows, classes, teacher):
        say(f"--dataset is not used, since {conflict}. The reference is the teacher's own samples.")
        return None
    if len(classes) < teacher.denoiser.conditioning.classes:
        say("--dataset has no classes, so it is taken to hold equal shares of the teacher's.")
    return Dataset(rows, classes, teacher, say)
