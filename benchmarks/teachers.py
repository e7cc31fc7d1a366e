"""Does the default recipe work, untuned, on teachers that it was not tuned on?

Trains three 16×16 teachers on a labelled data set, distils each to 5 steps, and holds the student against the best
stock solver. The judge is a classifier trained on the real images, which neither the run nor the teacher has seen.
"""

import functools
import subprocess
import sys
from pathlib import Path

import torch

from benchmarks.images import Classifier, finished_run, solver_images, student_images, tuned_solver
from benchmarks.report import arguments, save_table
from hsivi_diffusers.evaluation.images import load_images
from hsivi_diffusers.evaluation.solvers import reference_solver
from hsivi_diffusers.sampling.pictures import to_pil
from hsivi_diffusers.teacher.adapter import load_teacher

TEACHERS = {
    "cosine-v": ["--beta_schedule", "squaredcos_cap_v2", "--prediction_type", "v_prediction"],
    "class-conditional": ["--class_conditional"],
    "rgb": [],
}
COUNT = 3000
TRAIN_TEACHER = Path(__file__).parents[1] / "training" / "train_teacher.py"


def small_images(dataset: str, split: str | None, rgb: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """Up to 12,000 images in [0, 1], and their labels. In RGB, each gets a random colour and a random dark ground."""
    data, generator = load_images(dataset, split), torch.Generator().manual_seed(0)
    chosen = torch.randperm(len(data), generator=generator)[:12_000]
    images = torch.stack([data.tensor(i, (1, 16, 16)) for i in chosen.tolist()]) / 255
    if rgb:
        ink, ground = torch.rand(2, len(images), 3, 1, 1, generator=generator)
        images = torch.lerp(0.2 * ground, 0.4 + 0.6 * ink, images)
    return images, torch.tensor(list(data.rows["label"]))[chosen]


def train_teacher(folder: Path, images: torch.Tensor, labels: torch.Tensor, flags: list[str]) -> None:
    for number, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        path = folder / "images" / f"{label:04}" / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        to_pil(image).save(path)
    command = [TRAIN_TEACHER, "--dataset", folder / "images", "--output_dir", folder / "teacher", *flags]
    subprocess.run([sys.executable, *map(str, command)], check=True)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--dataset", default="zalando-datasets/fashion_mnist")
    parser.add_argument("--split", default="train")
    parser.add_argument("--teachers", nargs="+", choices=TEACHERS, default=list(TEACHERS))
    parser.add_argument("--teacher_steps", default="4000")
    parser.add_argument("--max_train_steps", type=int, default=1200)
    options = parser.parse_args()

    for name in options.teachers:
        folder = options.output_dir / "teachers" / name
        images, labels = small_images(options.dataset, options.split, rgb=name == "rgb")
        if not (folder / "teacher").is_dir():
            train_teacher(folder, images, labels, [*TEACHERS[name], "--max_train_steps", options.teacher_steps])
        run = finished_run(folder / "student", folder / "teacher", max_train_steps=options.max_train_steps)
        teacher, judge = load_teacher(folder / "teacher"), Classifier(images * 2 - 1, labels)
        reference = solver_images(reference_solver(teacher.denoiser, 20), teacher, COUNT, seed=100)
        from_teacher = functools.partial(judge.distance, reference=reference)
        solver = tuned_solver(teacher, 5, judge.distance)
        samples = {
            "Teacher, 20 steps": reference,
            f"{solver}, 5 steps": solver_images(solver, teacher, COUNT),
            f"HSIVI, 5 steps ({run['verdict']['outcome']})": student_images(folder / "student", teacher, COUNT),
        }
        asked, rows = teacher.denoiser.even_labels(0, COUNT), []
        for row, drawn in samples.items():
            faithful = "" if asked is None else float((judge.classify(drawn) == asked).float().mean())
            rows.append([row, judge.distance(drawn), "" if drawn is reference else from_teacher(drawn), faithful])
        save_table(folder / "table.md", [name, "From real images", "From the teacher", "In the class asked for"], rows)


if __name__ == "__main__":
    main()
