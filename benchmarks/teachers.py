"""Does the default recipe work, untuned, on teachers that it was not tuned on?

Trains three 16×16 teachers on a labelled data set, distils each, and holds the student against the best stock
solver. The judge is a classifier trained on the real images, which neither the run nor the teacher has seen.
"""

import subprocess
import sys
from pathlib import Path

import torch

from benchmarks.images import draw, finished_run, pixels, stored_sampler, tuned_solver
from benchmarks.judges import Classifier, labelled_images
from benchmarks.report import arguments, save_table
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
    generator = torch.Generator().manual_seed(0)
    images, labels = labelled_images(dataset, split, (1, 16, 16), generator)
    if rgb:
        ink, ground = torch.rand(2, len(images), 3, 1, 1, generator=generator)
        images = torch.lerp(0.2 * ground, 0.4 + 0.6 * ink, images)
    return images, labels


def train_teacher(folder: Path, images: torch.Tensor, labels: torch.Tensor, flags: list[str]) -> None:
    for number, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        path = folder / "images" / f"{label:04}" / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        to_pil(image).save(path)
    command = [TRAIN_TEACHER, "--dataset", folder / "images", "--output_dir", folder / "teacher", *flags]
    subprocess.run([sys.executable, *map(str, command)], check=True)


def compare(folder: Path, judge: Classifier, steps: int, updates: int) -> list[list[object]]:
    """Rows for the teacher in `folder`, the best stock solver on it, and its student."""
    student, teacher = folder / f"student-{steps}", load_teacher(folder / "teacher")
    run = finished_run(student, folder / "teacher", num_steps=steps, max_train_steps=updates)
    solver = tuned_solver(teacher, steps, lambda x: judge.distance(pixels(x, teacher)))
    samplers = {
        "Teacher, 20 steps": reference_solver(teacher.denoiser, 20),
        f"{solver}, {steps} steps": solver,
        f"HSIVI, {steps} steps ({run['verdict']['outcome']})": stored_sampler(student),
    }
    asked, rows = teacher.denoiser.even_labels(0, COUNT), []
    for name, sampler in samplers.items():
        images = pixels(draw(sampler, teacher, COUNT), teacher)
        faithful = "" if asked is None else float((judge.classify(images) == asked).float().mean())
        rows.append([name, judge.distance(images), faithful])
    return rows


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--dataset", default="zalando-datasets/fashion_mnist")
    parser.add_argument("--split", default="train")
    parser.add_argument("--teachers", nargs="+", choices=TEACHERS, default=list(TEACHERS))
    parser.add_argument("--teacher_steps", default="4000")
    parser.add_argument("--num_steps", type=int, default=5)
    parser.add_argument("--max_train_steps", type=int, default=1200)
    options = parser.parse_args()

    for name in options.teachers:
        folder = options.output_dir / "teachers" / name
        images, labels = small_images(options.dataset, options.split, rgb=name == "rgb")
        if not (folder / "teacher").is_dir():
            train_teacher(folder, images, labels, [*TEACHERS[name], "--max_train_steps", options.teacher_steps])
        rows = compare(folder, Classifier(images * 2 - 1, labels), options.num_steps, options.max_train_steps)
        save_table(folder / f"table-{options.num_steps}.md", [name, "From real images", "In the class asked for"], rows)


if __name__ == "__main__":
    main()
