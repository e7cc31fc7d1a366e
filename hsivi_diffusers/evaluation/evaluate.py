"""`hsivi evaluate`: a sampler and its teacher's stock solvers, measured against one reference."""

import hashlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers import hardware
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.evaluation import distances
from hsivi_diffusers.evaluation.distances import KEPT_ROWS, FeatureStream, Summary
from hsivi_diffusers.evaluation.features import WIDTHS, Extractor, cache_folder, load_extractor, published_statistics
from hsivi_diffusers.evaluation.images import ImageSet, load_images
from hsivi_diffusers.evaluation.solvers import FAMILIES, Solver, best_solver, candidates, reference_solver
from hsivi_diffusers.files import atomic
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.sampling.pictures import to_bytes
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Bench", "evaluate"]

FEWEST = 8
REFERENCE_STEPS = 50
# (starting noise, class labels, the generator of any later noise) -> images in [0, 1]
ImageSampler = Callable[[Tensor, Tensor | None, torch.Generator], Tensor]


@dataclass
class Bench:
    """What every row of the table shares."""

    teacher: Teacher
    extract: Extractor
    batch_size: int
    seed: int
    sampling_seconds: float = 0.0

    def sampler(self, solver: Solver) -> ImageSampler:
        sample = solver.on(self.teacher.denoiser)
        return lambda *arguments: self.teacher.images(sample(*arguments))

    def images(self, sampler: ImageSampler, count: int, stream: int) -> Iterator[Tensor]:
        """Samplers with one `stream` start from the same noise, and no two streams share any."""
        denoiser, self.sampling_seconds = self.teacher.denoiser, 0.0
        starts, steps = (torch.Generator().manual_seed((self.seed * 1000 + 2 * stream + k) % 2**32) for k in (0, 1))
        for first in range(0, count, self.batch_size):
            size, started = min(self.batch_size, count - first), time.perf_counter()
            images = to_bytes(sampler(denoiser.noise(size, starts), denoiser.even_labels(first, size), steps))
            self.sampling_seconds += time.perf_counter() - started
            yield images

    def summarise(self, batches: Iterable[Tensor], count: int, label: str) -> Summary:
        stream = None
        with tqdm(desc=label, total=count, unit=" images", leave=False, mininterval=1) as bar:
            for rows in map(self.extract, batches):
                if stream is None:
                    stream = FeatureStream(rows)
                else:
                    stream.add(rows)
                bar.update(len(rows))
        assert stream is not None
        return stream.summary()

    def cached(self, key: tuple[Any, ...], batches: Iterable[Tensor], count: int) -> Summary:
        path = (
            cache_folder() / f"reference-v1-{hashlib.sha256(repr((*key, count)).encode()).hexdigest()[:32]}.safetensors"
        )
        try:
            return Summary(**load_file(path), total=count)
        except (OSError, SafetensorError):
            summary = self.summarise(batches, count, "Reference")
        with atomic(path) as draft:
            save_file({"mean": summary.mean, "covariance": summary.covariance, "rows": summary.rows}, draft)
        return summary

    def tuned(self, family: str, steps: int, reference: Summary, count: int) -> Solver:
        """By the kernel distance, which unlike Fréchet's is unbiased on the few samples of the first rounds."""

        def features(solver: Solver, turn: int, samples: int) -> Tensor:
            return self.summarise(self.images(self.sampler(solver), samples, 2 + turn), samples, f"Try {solver}").rows

        solvers, rows = candidates(self.teacher.denoiser, steps, [family]), reference.rows[:2000]
        first = min(max(FEWEST, count // 32), 1024)
        return best_solver(solvers, features, lambda samples: distances.kernel_distance(samples, rows), first)

    def row(self, name: str, settings: str, calls: int, sampler: ImageSampler, reference: Summary, count: int) -> dict:
        samples = self.summarise(self.images(sampler, count, 0), count, f"{name}, {calls} calls")
        precision, recall = distances.precision_recall(samples.rows, reference.rows)
        figures = {
            "images_per_second": count / self.sampling_seconds,
            "frechet": distances.frechet(samples, reference),
            "kernel": distances.kernel_distance(samples.rows, reference.rows),
            "precision": precision,
            "recall": recall,
        }
        finite = {key: value if math.isfinite(value) else None for key, value in figures.items()}
        return {"sampler": name, "settings": settings, "calls": calls, **finite}


def evaluate(
    folder: Path,
    teacher: Teacher,
    dataset: str | None,
    split: str | None,
    features: str,
    num_samples: int,
    batch_size: int,
    seed: int,
) -> dict[str, Any]:
    """The content of `evaluation.json`. All that can fail for want of something is tried before any sampling."""
    data = load_images(dataset, split) if dataset is not None else None
    notes = _sample_size_notes(features, num_samples, None if data is None else len(data))
    device = hardware.best_device()
    autocast = hardware.DTYPES[hardware.choose_precision(device, WIDTHS[features])] if features == "dinov2" else None
    bench = Bench(teacher.to(device), load_extractor(features, device, autocast), batch_size, seed)
    pipeline = HSIVIPipeline.from_pretrained(folder).to(device)
    pipeline.set_progress_bar_config(disable=True)

    reference, described = _reference(bench, data, (features, autocast), num_samples, notes)

    def student(x: Tensor, labels: Tensor | None, generator: torch.Generator) -> Tensor:
        return pipeline(latents=x, class_labels=labels, generator=generator, output_type="pt").images

    steps = pipeline.scheduler.num_inference_steps
    rows = [bench.row("HSIVI", "as trained", steps, student, reference, num_samples)]
    for calls in (steps, min(2 * steps, len(teacher.denoiser.abar) - 1)):
        for family in FAMILIES:
            solver = bench.tuned(family, calls, reference, num_samples)
            rows.append(bench.row(family, solver.settings, calls, bench.sampler(solver), reference, num_samples))
    return {
        "features": features,
        "num_samples": num_samples,
        "batch_size": batch_size,
        "seed": seed,
        "device": hardware.device_name(device),
        "reference": described,
        "rows": rows,
        "notes": notes,
    }


def _sample_size_notes(features: str, samples: int, references: int | None) -> list[str]:
    notes = []
    for count, what, remedy in (
        (samples, "samples", "Raise --num_samples"),
        (references, "reference images", "Add more"),
    ):
        if count is not None and count < FEWEST:
            raise HSIVIError(f"{count} {what} are too few for a covariance. {remedy}: {FEWEST} is the very least.")
        if count is not None and count <= WIDTHS[features]:
            notes.append(f"{count} {what} are too few for a covariance of {WIDTHS[features]} features.")
            print(f"Warning: {notes[-1]} {remedy}.", file=sys.stderr)
    if samples < 50_000:
        notes.append("Fréchet distances fall as samples are added, so compare these only with figures at this count.")
    if samples > KEPT_ROWS:
        notes.append(f"The kernel distance, precision and recall use at most {KEPT_ROWS:,} images of each side.")
    return notes


def _reference(
    bench: Bench, data: ImageSet | None, extractor: tuple[Any, ...], num_samples: int, notes: list[str]
) -> tuple[Summary, dict[str, Any]]:
    """The reference's features, and its description for the table."""
    teacher = bench.teacher
    if data is None:
        solver = reference_solver(teacher.denoiser, REFERENCE_STEPS)
        key = (*extractor, teacher.fingerprint(), solver, bench.seed)
        summary = bench.cached(key, bench.images(bench.sampler(solver), num_samples, 1), num_samples)
        name = f"the teacher's own samples ({solver.family}, {solver.steps} steps), not real data"
        return summary, {"id": "teacher-samples", "name": name, "split": None, "count": num_samples}

    shape = tuple(teacher.images(torch.zeros(1, *teacher.denoiser.shape)).shape[1:])
    published = published_statistics(data.name, data.split, shape) if data.on_hub and "inception" in extractor else None
    count = min(len(data), KEPT_ROWS) if published else len(data)
    summary = bench.cached((*extractor, data.fingerprint, shape), data.batches(shape, bench.batch_size, count), count)
    if published:
        summary = summary._replace(mean=published[0], covariance=published[1])
        notes.append("FID is against clean-fid's published statistics.")
    identifier = data.name if data.on_hub else "local-images"
    return summary, {"id": identifier, "name": data.name, "split": data.split, "count": len(data)}
