"""What every row of an evaluation shares: the teacher, the features, the reference, and the progress bar."""

import hashlib
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers.evaluation import distances
from hsivi_diffusers.evaluation.distances import FeatureStream, Summary
from hsivi_diffusers.evaluation.drawing import Sampler, draw
from hsivi_diffusers.evaluation.features import Extractor
from hsivi_diffusers.evaluation.solvers import Solver, best_solver
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.pictures import to_bytes
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import atomic
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Bench", "digest"]


def digest(*key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


@dataclass
class Bench:
    """`bar` counts the UNet's passes."""

    teacher: Teacher
    extract: Extractor
    limit: BatchLimit
    seed: int
    bar: tqdm
    sampling_seconds: float = 0.0

    def images(self, sampler: Sampler, passes: int, numbers: range, purpose: str) -> Iterator[Tensor]:
        """In 8 bits. Samplers with one `purpose` start from the same noise, and no two purposes share any."""
        started = time.perf_counter()
        for x, _ in draw(sampler, self.teacher.denoiser, numbers, f"{self.seed} {purpose}", self.limit):
            images = to_bytes(self.teacher.images(x))
            self.sampling_seconds += time.perf_counter() - started
            yield images
            self.bar.update(passes * len(images))
            started = time.perf_counter()

    def solver_images(self, solver: Solver, numbers: range, purpose: str) -> Iterator[Tensor]:
        denoiser = self.teacher.denoiser
        return self.images(solver.on(denoiser), solver.steps * denoiser.passes, numbers, purpose)

    def stream(self, batches: Iterable[Tensor], stream: FeatureStream | None = None) -> FeatureStream:
        stream = stream or FeatureStream()
        for images in batches:
            stream.add(self.extract(images))
        return stream

    def cached(self, key: str, batches: Iterable[Tensor], count: int) -> Summary:
        try:
            return Summary(**load_file(self.cache_path(key)), total=count)
        except (OSError, SafetensorError):
            summary = self.stream(batches).summary()
        with atomic(self.cache_path(key)) as draft:
            save_file({"mean": summary.mean, "covariance": summary.covariance, "rows": summary.rows}, draft)
        return summary

    @staticmethod
    def cache_path(key: str) -> Path:
        return cache_folder() / f"reference-{key}.safetensors"

    def tuned(self, solvers: list[Solver], reference: Summary, first: int) -> Solver:
        """By the kernel distance, which unlike Fréchet's is unbiased on the `first` few samples of each solver."""

        def features(solver: Solver, numbers: range) -> Tensor:
            return self.stream(self.solver_images(solver, numbers, "search")).rows

        rows = reference.rows[:2000]
        return best_solver(solvers, features, lambda samples: distances.kernel_distance(samples, rows), first)

    def figures(self, stream: FeatureStream, reference: Summary) -> dict[str, Any]:
        """Of the samples drawn since `sampling_seconds` was last set to 0."""
        samples = stream.summary()
        precision, recall = distances.precision_recall(samples.rows, reference.rows)
        figures = {
            "images_per_second": samples.total / self.sampling_seconds,
            "frechet": distances.frechet(samples, reference),
            "kernel": distances.kernel_distance(samples.rows, reference.rows),
            "precision": precision,
            "recall": recall,
        }
        return {"samples": samples.total} | {
            key: value if math.isfinite(value) else None for key, value in figures.items()
        }
