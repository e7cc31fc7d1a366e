"""The paper's questions about images, on the embedded teacher at 5 steps, each at the same number of updates.

Also draws several trajectories from one starting noise.
"""

from pathlib import Path

import torch

from benchmarks.images import draw, finished_run, pixels, stored_sampler
from benchmarks.judges import load_judge
from benchmarks.report import arguments, save_table
from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.sampling.pictures import grid
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER


def draw_trajectories(folder: Path, path: Path, count: int = 6) -> None:
    """One row for each run from the same start, one column for each level."""
    pipeline, generator = HSIVIPipeline.from_pretrained(folder), torch.Generator().manual_seed(0)
    steps = [torch.randn(1, 1, 28, 28, generator=generator).repeat(count, 1, 1, 1)]
    pipeline(latents=steps[0], generator=generator, callback_on_step_end=lambda *step: steps.append(step[3]["latents"]))
    sheet = grid((torch.stack(steps, 1).flatten(0, 1) / 2 + 0.5).clamp(0, 1), len(steps))
    sheet.resize((2 * sheet.width, 2 * sheet.height), 0).save(path)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--judge", type=Path, required=True, help="A Python file that defines score(images).")
    parser.add_argument("--max_train_steps", type=int, default=400)
    options = parser.parse_args()
    folder, updates = options.output_dir / "ablations", options.max_train_steps
    score, teacher = load_judge(options.judge), load_teacher(DEMO_TEACHER)

    finished_run(folder / "15", DEMO_TEACHER, num_steps=15, max_train_steps=updates // 2, num_validation_images=0)
    variants = {
        "The defaults: LB, diagonal variance, from scratch": {},
        "Score matching": {"objective": "sm"},
        "Isotropic variance": {"variance": "isotropic"},
        "Half the updates at 15 layers, then half at 5": {"init_from": folder / "15", "max_train_steps": updates // 2},
    }
    rows = []
    for number, (name, changes) in enumerate(variants.items()):
        settings = {"max_train_steps": updates, "num_validation_images": 0} | changes
        finished_run(folder / f"5-{number}", DEMO_TEACHER, **settings)
        rows.append([name, *score(pixels(draw(stored_sampler(folder / f"5-{number}"), teacher), teacher))])
        print(*rows[-1], flush=True)
    save_table(options.output_dir / "ablations.md", ["Run", "Features", "Pixels"], rows)
    draw_trajectories(folder / "5-0", options.output_dir / "trajectories.png")


if __name__ == "__main__":
    main()
