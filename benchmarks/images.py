"""What the image benchmarks share: runs that are made once, and samples from them and from the stock solvers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers import HSIVIPipeline, distill, layout
from hsivi_diffusers.evaluation.solvers import FAMILIES, Sampler, Solver, best_solver, candidates
from hsivi_diffusers.files import read_record
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["COUNT", "draw", "finished_run", "pixels", "stored_sampler", "tuned_solver"]

COUNT = 1500
BATCH = 50
FIRST_ROUND = 256  # Samples of each solver in a search. From 64, the best one can drop out by chance.


def finished_run(folder: Path, teacher: str | Path, **options: Any) -> dict[str, Any]:
    """The record of the run in `folder`, which is made first unless it is there."""
    record = folder / layout.RUN
    if not record.is_file() or read_record(record)["status"] != "finished":
        distill(teacher, output_dir=folder, overwrite_output_dir=True, **options)
    return read_record(record)


def stored_sampler(folder: Path) -> Sampler:
    """A saved pipeline, up to its decoder."""
    pipeline = HSIVIPipeline.from_pretrained(folder)
    pipeline.set_progress_bar_config(disable=True)

    def sample(x: Tensor, labels: Tensor | None, generator: torch.Generator) -> Tensor:
        steps = []
        pipeline.to(x.device)(
            latents=x, class_labels=labels, generator=generator, callback_on_step_end=lambda *step: steps.append(step)
        )
        return steps[-1][-1]["latents"]

    return sample


def draw(sampler: Sampler | Solver, teacher: Teacher, count: int = COUNT, seed: int = 0) -> Tensor:
    """Samples with the classes taking turns. One seed gives every sampler the same starting noise."""
    denoiser, generator = teacher.denoiser, torch.Generator().manual_seed(seed)
    sample = sampler.on(denoiser) if isinstance(sampler, Solver) else sampler
    starts = enumerate(denoiser.noise(count, generator).split(BATCH))
    return torch.cat([sample(x, denoiser.even_labels(k * BATCH, len(x)), generator).cpu() for k, x in starts])


def pixels(x: Tensor, teacher: Teacher) -> Tensor:
    """Samples as images in [-1, 1]."""
    return teacher.images(x).nan_to_num().cpu() * 2 - 1


def tuned_solver(
    teacher: Teacher, steps: int, distance: Callable[[Tensor], float], families: Sequence[str] = FAMILIES
) -> Solver:
    """The stock solver and setting whose samples this very distance likes best."""
    return best_solver(
        candidates(teacher.denoiser, steps, families),
        lambda solver, turn, count: draw(solver, teacher, count, seed=turn + 1),
        distance,
        FIRST_ROUND,
    )
