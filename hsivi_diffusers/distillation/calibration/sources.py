"""Where a run's clean samples come from: the teacher itself, or else a user's data set (see `dataset.py`)."""

from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.sets import draw
from hsivi_diffusers.metrics.solvers import reference_solver
from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Source", "TeacherSamples", "paired_given"]

STEPS = 10


class Source(Protocol):
    """Samples 2k and 2k + 1 have one label and condition, so their difference holds what those do not explain.

    Attributes:
        passes: Through the teacher's network, for each sample.
        size: How many different samples there are.
    """

    passes: float
    size: float

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit) -> Iterator[tuple[Tensor, Given]]:
        """The samples with these numbers, and what each is given. None of them is ever used in validation."""


def paired_given(teacher: Denoiser, numbers: range) -> Given:
    return teacher.conditioning.numbered([number // 2 for number in numbers], teacher.device, training=True)


class TeacherSamples:
    def __init__(self, teacher: Denoiser) -> None:
        self.teacher = teacher
        self.passes: float = STEPS * teacher.passes
        self.size = float("inf")

    def batches(self, numbers: range, shift: Shift, seed: str, limit: BatchLimit) -> Iterator[tuple[Tensor, Given]]:
        teacher = self.teacher
        sampler = reference_solver(teacher, STEPS, shift).on(teacher)
        return draw(sampler, teacher, numbers, seed, limit, givens=lambda some: paired_given(teacher, some))
