"""What every row of an evaluation shares: the teacher, the features, the reference, and the progress bar."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from hsivi_diffusers.distillation.calibration.shift import MOST_SAMPLES, measure_shift
from hsivi_diffusers.distillation.calibration.sources import TeacherSamples
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics import distances
from hsivi_diffusers.metrics.distances import FeatureStream, Summary
from hsivi_diffusers.metrics.features import Extractor
from hsivi_diffusers.metrics.sets import Sampler, Sets
from hsivi_diffusers.metrics.solvers import Solver, best_solver, reference_solver
from hsivi_diffusers.sampling.pictures import to_bytes
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import atomic
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Bench", "digest"]


def digest(*key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


class Bench:
    """`tick` hears of the UNet's passes."""

    def __init__(
        self, teacher: Teacher, extract: Extractor, limit: BatchLimit, seed: int, tick: Callable[[int], object]
    ) -> None:
        self.teacher, self.extract, self.limit = teacher, extract, limit
        self.sets = Sets(teacher.denoiser, seed, limit, self._shown, lambda images, _: extract(images), tick)

    def _shown(self, x: Tensor) -> Tensor:
        return to_bytes(self.teacher.images(x))

    def features(self, sampler: Sampler, passes: int, numbers: range, purpose: str) -> Iterator[Tensor]:
        return (rows for _, rows in self.sets.batches(sampler, passes, numbers, purpose))

    def solver_features(self, solver: Solver, numbers: range, purpose: str) -> Iterator[Tensor]:
        denoiser = self.teacher.denoiser
        return self.features(solver.on(denoiser), solver.steps * denoiser.passes, numbers, purpose)

    def many_steps(self, steps: int, count: int) -> Solver:
        """The teacher at its best, for a set of `count` samples."""
        denoiser = self.teacher.denoiser
        shift, _ = measure_shift(denoiser, TeacherSamples(denoiser), min(count // 2, MOST_SAMPLES), self.limit)
        return reference_solver(denoiser, steps, shift)

    def cached(self, key: str, batches: Iterable[Tensor], count: int) -> Summary:
        try:
            return Summary(**load_file(self.cache_path(key)), total=count)
        except (OSError, SafetensorError):
            summary = FeatureStream().extend(batches).summary()
        with atomic(self.cache_path(key)) as draft:
            save_file({"mean": summary.mean, "covariance": summary.covariance, "rows": summary.rows}, draft)
        return summary

    @staticmethod
    def cache_path(key: str) -> Path:
        return cache_folder() / f"reference-{key}.safetensors"

    def tuned(self, solvers: list[Solver], reference: Summary, first: int) -> Solver:
        """By the kernel distance, which unlike Fréchet's is unbiased on the `first` few samples of each solver."""

        def features(solver: Solver, numbers: range) -> Tensor:
            return torch.cat([*self.solver_features(solver, numbers, "search")])

        rows = reference.rows[:2000]
        return best_solver(solvers, features, lambda samples: distances.kernel_distance(samples, rows)[0], first)

    def figures(self, stream: FeatureStream, reference: Summary) -> dict[str, Any]:
        """Of the samples drawn since `sets.seconds` was last set to 0."""
        samples = stream.summary()
        precision, recall = distances.precision_recall(samples.rows, reference.rows)
        kernel, kernel_error = distances.kernel_distance(samples.rows, reference.rows)
        figures = {
            "images_per_second": samples.total / self.sets.seconds,
            "frechet": distances.frechet(samples, reference),
            "kernel": kernel,
            "kernel_error": kernel_error,
            "precision": precision,
            "recall": recall,
        }
        return {"samples": samples.total} | {
            key: value if math.isfinite(value) else None for key, value in figures.items()
        }
