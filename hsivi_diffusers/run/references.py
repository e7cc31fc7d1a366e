"""What an evaluation measures against: real images, or else the teacher's own many-step samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers.data.images import ImageSet
from hsivi_diffusers.metrics.distances import KEPT_ROWS, Summary
from hsivi_diffusers.metrics.features import published_statistics
from hsivi_diffusers.run.bench import Bench, digest

__all__ = ["DataReference", "TeacherReference"]

STEPS = 50


@dataclass
class TeacherReference:
    """`identity` tells this teacher, as it is run and described, from any other."""

    bench: Bench
    identity: tuple[Any, ...]
    count: int

    def __post_init__(self) -> None:
        self.key = digest("teacher", *self.identity, self.count)
        self.notes: list[str] = []
        name = f"the teacher's own samples (SDE-DPM-Solver++, up to {STEPS} steps), not real data"
        self.description = {"id": "teacher-samples", "name": name, "split": None, "count": self.count}
        is_cached = self.bench.cache_path(self.key).is_file()
        self.passes = 0 if is_cached else self.count * STEPS * self.bench.teacher.denoiser.passes

    def summary(self) -> Summary:
        def batches() -> Iterator[Tensor]:
            solver = self.bench.many_steps(STEPS, self.count)
            yield from self.bench.solver_features(solver, range(self.count), "reference")

        return self.bench.cached(self.key, batches(), self.count)


@dataclass
class DataReference:
    """`extractor` is the features' name and their precision."""

    bench: Bench
    extractor: tuple[str, Any]
    data: ImageSet
    passes = 0

    def __post_init__(self) -> None:
        teacher, data = self.bench.teacher, self.data
        self.shape = tuple(teacher.images(torch.zeros(1, *teacher.denoiser.shape)).shape[1:])
        may_be_published = data.on_hub and "inception" in self.extractor
        self.published = published_statistics(data.name, data.split, self.shape) if may_be_published else None
        self.count = min(len(data), KEPT_ROWS) if self.published else len(data)
        self.key = digest("data", *self.extractor, data.fingerprint, self.shape, self.count, bool(self.published))
        self.notes = ["FID is against clean-fid's published statistics."] if self.published else []
        identifier = data.name if data.on_hub else "local-images"
        self.description = {"id": identifier, "name": data.name, "split": data.split, "count": len(data)}

    def _features(self) -> Iterator[Tensor]:
        with tqdm(desc="Real images", total=self.count, unit=" images", leave=False, mininterval=1) as bar:
            for images in self.data.batches(self.shape, self.bench.limit.size, self.count):
                yield self.bench.extract(images)
                bar.update(len(images))

    def summary(self) -> Summary:
        summary = self.bench.cached(self.key, self._features(), self.count)
        return summary._replace(mean=self.published[0], covariance=self.published[1]) if self.published else summary
