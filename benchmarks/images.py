"""What the image benchmarks share: runs that are made once, their samples, and judges from outside the product."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers import HSIVIPipeline, distill
from hsivi_diffusers.evaluation.distances import frechet, summarise
from hsivi_diffusers.evaluation.solvers import Solver, best_solver, candidates
from hsivi_diffusers.files import read_record
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["COUNT", "Classifier", "finished_run", "load_judge", "solver_images", "student_images", "tuned_solver"]

COUNT = 1500
BATCH = 50


def finished_run(folder: Path, teacher: str | Path, **options: Any) -> dict[str, Any]:
    """The record of the run in `folder`, which is made first unless it is there."""
    if not (folder / "run.json").is_file() or read_record(folder / "run.json")["status"] != "finished":
        distill(teacher, output_dir=folder, overwrite_output_dir=True, **options)
    return read_record(folder / "run.json")


def student_images(folder: Path, teacher: Teacher, count: int = COUNT) -> Tensor:
    """Images in [-1, 1], with the classes taking turns."""
    pipeline, generator = HSIVIPipeline.from_pretrained(folder), torch.Generator().manual_seed(0)
    pipeline.to(teacher.denoiser.device).set_progress_bar_config(disable=True)
    labels = [teacher.denoiser.even_labels(first, BATCH) for first in range(0, count, BATCH)]
    batches = [pipeline(BATCH, generator, class_labels=each, output_type="pt").images for each in labels]
    return torch.cat(batches)[:count].cpu() * 2 - 1


def solver_images(solver: Solver, teacher: Teacher, count: int = COUNT, seed: int = 0) -> Tensor:
    denoiser, generator = teacher.denoiser, torch.Generator().manual_seed(seed)
    sample, batches = solver.on(denoiser), []
    for first in range(0, count, BATCH):
        size = min(BATCH, count - first)
        batches.append(
            teacher.images(sample(denoiser.noise(size, generator), denoiser.even_labels(first, size), generator))
        )
    return torch.cat(batches).nan_to_num().cpu() * 2 - 1


def tuned_solver(teacher: Teacher, steps: int, distance: Callable[[Tensor], float]) -> Solver:
    """The stock solver and setting whose images this very distance likes best."""
    return best_solver(
        candidates(teacher.denoiser, steps),
        lambda solver, turn, count: solver_images(solver, teacher, count, seed=turn + 1),
        distance,
        128,
    )


def load_judge(path: Path) -> Callable[[Tensor], tuple[float, float]]:
    """The function `score(images in [-1, 1]) -> (distance on features, on pixels)` of a Python file."""
    spec = importlib.util.spec_from_file_location("judge", path)
    if spec is None or spec.loader is None:
        raise SystemExit(f"{path} is not a Python file. Set --judge to one that defines score(images).")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.score


class Classifier:
    """A judge for any labelled images in [-1, 1]: a small network trained on them, and its 64 last features."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        torch.manual_seed(0)
        widths = zip((images.shape[1], 16, 32), (16, 32, 32), (1, 2, 2), strict=True)
        convolutions = [part for a, b, stride in widths for part in (nn.Conv2d(a, b, 3, stride, 1), nn.ReLU())]
        self.body = nn.Sequential(*convolutions, nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(512, 64))
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(64, int(labels.max()) + 1))
        optimizer = torch.optim.Adam([*self.body.parameters(), *self.head.parameters()], 2e-3)
        for chosen in torch.randint(len(images), (1000, 64)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(self.head(self.body(images[chosen])), labels[chosen]).backward()
            optimizer.step()
        self.body.requires_grad_(False)
        self.real = summarise(self.body(images))

    def distance(self, images: Tensor, reference: Tensor | None = None) -> float:
        """From `reference`, or else from the real images."""
        return frechet(
            summarise(self.body(images)), self.real if reference is None else summarise(self.body(reference))
        )

    def classify(self, images: Tensor) -> Tensor:
        return self.head(self.body(images)).argmax(1)
