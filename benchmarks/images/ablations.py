"""The paper's recipe and its ablations on images, on a small teacher at 5 steps, at an equal number of updates.

Also draws several trajectories from one starting noise.
"""

from pathlib import Path
from unittest import mock

import torch

from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import save_table
from hsivi_diffusers import CriticTerm, HSIVIPipeline
from hsivi_diffusers.calibration import recipes
from hsivi_diffusers.pictures import grid


def draw_trajectories(folder: Path, path: Path, count: int = 6) -> None:
    """One row for each run from the same start, one column for each level."""
    pipeline, generator = HSIVIPipeline.from_pretrained(folder), torch.Generator().manual_seed(0)
    steps = [torch.randn(1, *pipeline.sample_shape, generator=generator).repeat(count, 1, 1, 1)]
    pipeline(latents=steps[0], generator=generator, callback_on_step_end=lambda *step: steps.append(step[3]["latents"]))
    sheet = grid((torch.stack(steps, 1).flatten(0, 1) / 2 + 0.5).clamp(0, 1), len(steps))
    sheet.resize((2 * sheet.width, 2 * sheet.height), 0).save(path)


def main() -> None:
    parser = suite_arguments(__doc__, ["cosine-v"])
    parser.add_argument("--max_train_steps", type=int, default=200)
    options = parser.parse_args()
    subject, updates = Subject(options.teachers[0], options), options.max_train_steps
    common = {"num_steps": 5, "max_train_steps": updates, "num_validation_images": 0}
    half = {"max_train_steps": updates // 2}

    longer, _ = subject.run("ablation-15-steps", **common | half | {"num_steps": 15})
    variants = {
        "The defaults": {},
        "No moment term": {"terms": [CriticTerm()]},
        "`--prior noise`": {"prior": "noise"},
        "`--objective sm`": {"objective": "sm"},
        "`--teacher_sampler ode`": {"teacher_sampler": "ode"},
        "`--variance shared`": {"variance": "shared"},
        "Half the updates at 15 steps, then `--init_from`": {"init_from": longer} | half,
        "`--weights frozen`": {"weights": "frozen"},
        "`--recipe paper --train_batch_size 16 --warmup_ratio 0.02`": {
            "recipe": "paper",
            "train_batch_size": 16,
            "warmup_ratio": 0.02,
        },
        "A large network's recipe": {},
    }
    constants = {"A large network's recipe": {"LARGE_NETWORK": 0}}
    rows = []
    for number, (name, changes) in enumerate(variants.items()):
        with mock.patch.dict(vars(recipes), constants.get(name, {})):
            folder, _ = subject.run(f"ablation-{number}", **common | changes)
        scores = subject.scores(subject.rows(subject.sampler(folder)))
        rows.append([name, scores["features"], f"{scores['recall']:.2f}", scores["pixels"]])
    save_table(options.results_dir / "ablations.md", ["Run", "Features", "Recall", "Pixels"], rows)
    draw_trajectories(subject.folder / "ablation-0", options.results_dir / "trajectories.png")


if __name__ == "__main__":
    main()
