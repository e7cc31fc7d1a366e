"""The least that a recipe must do for a real UNet, by a judge that no run sees. It fails if a target is missed.

The teacher's own samples stand in for real images, so it needs no data.
"""

import sys
import tempfile
from typing import Any

import torch
from torch import Tensor

from benchmarks.images.judges import gray_judge
from benchmarks.images.runs import TEACHERS, sampler_of
from hsivi_diffusers import CriticTerm, HSIVIPipeline, distill
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import Sampler, candidates, draw, reference_solver

TEACHER = TEACHERS / "width-32"


def distilled(**options: Any) -> HSIVIPipeline:
    with tempfile.TemporaryDirectory() as folder:
        return distill(TEACHER, output_dir=folder, quiet=True, **options)


def main() -> None:
    teacher, judge = load_teacher(TEACHER), gray_judge()
    denoiser = teacher.denoiser
    many_steps = reference_solver(denoiser, 6, Shift()).on(denoiser)

    def drawn(sampler: Sampler, count: int, seed: int | str) -> Tensor:
        return torch.cat([x for x, _ in draw(sampler, denoiser, range(count), seed, BatchLimit(128))])

    reference = judge.rows(teacher.images(drawn(many_steps, 1000, "judge")))

    def scores(sampler: Sampler, count: int) -> dict[str, float]:
        return judge.scores(judge.rows(teacher.images(drawn(sampler, count, 0))), reference)

    pipe = distilled(num_steps=2, max_train_steps=100, num_validation_images=64)
    ours = scores(sampler_of(pipe), 200)["features"]
    best = min(scores(solver.on(denoiser), 64)["features"] for solver in candidates(denoiser, 2))

    # So high a learning rate loses recall even in a short run.
    options = {"num_steps": 4, "min_steps": 1, "max_train_steps": 130, "learning_rate": 2e-4}
    options |= {"dataset": drawn(many_steps, 1000, "data").clamp(-1, 1), "num_validation_images": 0}
    recall, critics = (
        scores(sampler_of(distilled(terms=terms, **options)), 1000)["recall"] for terms in (None, [CriticTerm()])
    )

    targets = {
        f"The defaults beat every stock solver: {ours:.1f} against {best:.1f}": ours < 0.4 * best,
        f"The run says that it worked: {pipe.verdict['outcome']}": pipe.verdict["outcome"] == "worked",
        f"They keep more recall than the critic alone: {recall:.2f} against {critics:.2f}": recall > critics + 0.05,
    }
    for target, holds in targets.items():
        print("ok    " if holds else "MISSED", target)
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    main()
