"""A planner, whose answer is known: paths of 16 points that pass an obstacle on either side, given a scene.

A scene is the obstacle's height and radius, and the goal's height. A path passes above with a chance that falls as the
obstacle rises, at a berth whose standard deviation is 0.05. Each sampler draws 256 paths for each of 32 new scenes.
"Collisions" is the share that hit the obstacle, "Sides" the root mean square error in each scene's share that passes
above, and "Berth" the standard deviation of the berth within one scene and side, also as a share of the teacher's.
Each run is for 1 to 4 steps. A call replaces the rows of its sampler and seeds.
"""

from collections.abc import Callable

import torch
from diffusers import DDIMScheduler
from torch import Tensor

from benchmarks.report import arguments, keep_rows, save_table
from benchmarks.vectors.teachers import Perceptron, trained_teacher
from hsivi_diffusers import Draw, distill

TIMES = torch.linspace(0, 1, 16)
MIDDLE = slice(7, 9)
BERTH, SPREAD = 0.2, 0.05
SCENES, DRAWS = 32, 256


def new_scenes(count: int) -> Tensor:
    return torch.tensor([-0.3, 0.15, -0.5]) + torch.rand(count, 3) * torch.tensor([0.6, 0.2, 1.0])


def chance_above(scenes: Tensor) -> Tensor:
    return 0.5 - scenes[:, 0]


def paths(scenes: Tensor) -> Tensor:
    """(N, 2, 16): across and up."""
    (height, radius, goal), count = scenes.T, len(scenes)
    side = 2 * (torch.rand(count) < chance_above(scenes)) - 1
    wanted, bump = height + side * (radius + BERTH + SPREAD * torch.randn(count)), (torch.pi * TIMES).sin()
    up = goal[:, None] * TIMES + (wanted - goal / 2)[:, None] * bump / bump[MIDDLE].mean()
    return torch.stack([(2 * TIMES - 1).expand_as(up), up], 1)


def hits(x: Tensor, scenes: Tensor) -> Tensor:
    """Whether each of a scene's paths (scenes, paths, 2, 16) touches its obstacle."""
    return (torch.hypot(x[:, :, 0], x[:, :, 1] - scenes[:, None, :1]) < scenes[:, None, 1:2]).any(2)


def collisions(draw: Draw) -> Tensor:
    """The metric by which each run chooses its weights, on scenes that it held out."""
    return hits(draw(), draw.conditions["scene"]).float().mean(1)


def scores(plan: Callable[[Tensor], Tensor], scenes: Tensor) -> dict[str, float]:
    repeated = scenes.repeat_interleave(DRAWS, 0)
    x = plan(repeated)
    offsets = (x[:, 1, MIDDLE].mean(1) - repeated[:, 0]).view(SCENES, DRAWS)
    touching = hits(x.unflatten(0, (SCENES, DRAWS)), scenes)
    groups = [row[(row * side > 0) & ~hit] for row, hit in zip(offsets, touching, strict=True) for side in (1, -1)]
    return {
        "collisions": float(touching.float().mean()),
        "sides": float(((offsets > 0).float().mean(1) - chance_above(scenes)).square().mean().sqrt()),
        "berth": float(torch.stack([group.var() for group in groups if len(group) > 8]).mean().sqrt()),
    }


@torch.no_grad()
def solved(teacher: tuple, steps: int, scenes: Tensor) -> Tensor:
    network, scheduler = teacher[0], DDIMScheduler.from_config(teacher[1].config, timestep_spacing="trailing")
    scheduler.set_timesteps(steps)
    x = torch.randn(len(scenes), 2, 16)
    for t in scheduler.timesteps:
        x = scheduler.step(network(x, t.expand(len(x)), scenes), t, x).prev_sample
    return x


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--max_train_steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--set", nargs="+", default=[], metavar="OPTION=VALUE")
    parser.add_argument("--with_paths", action="store_true", help="Also give true paths as the data set.")
    options, folder = parser.parse_args(), "planner"
    torch.manual_seed(0)
    network, known, unseen = Perceptron((2, 16), scene=3), new_scenes(4000), new_scenes(SCENES)
    true = paths(known)

    def batch(count: int) -> tuple[Tensor, dict[str, Tensor]]:
        return paths(scenes := new_scenes(count)), {"scene": scenes}

    teacher = trained_teacher(network, batch, 5000, options.output_dir / folder / "teacher.safetensors", "sample")
    torch.manual_seed(0)
    rows = [
        {"sampler": "Teacher, DDIM", "seed": "", "steps": n, "verdict": ""}
        | scores(lambda s, n=n: solved(teacher, n, s), unseen)
        for n in (100, 2)
    ]
    name = ", ".join(["HSIVI, with paths" if options.with_paths else "HSIVI", *(f"`{each}`" for each in options.set)])
    for seed in options.seeds:
        pipe = distill(
            teacher,
            sample_shape=(2, 16),
            conditions={"scene": known},
            dataset=true if options.with_paths else None,
            **{"num_steps": 4, "min_steps": 1} | dict(setting.split("=") for setting in options.set),
            metric=collisions,
            max_train_steps=options.max_train_steps,
            seed=seed,
            output_dir=options.output_dir / folder / f"run-{seed}",
            overwrite_output_dir=True,
            quiet=True,
        )
        pipe.set_progress_bar_config(disable=True)
        for steps in sorted({*pipe.scheduler.step_counts[:2], pipe.scheduler.step_counts[-1]}):
            figures = scores(
                lambda s, n=steps, pipe=pipe: pipe(condition=s, num_inference_steps=n, output_type="latent").images,
                unseen,
            )
            rows.append(
                {"sampler": name, "seed": str(seed), "steps": steps, "verdict": pipe.verdict["outcome"]} | figures
            )
    rows = [row | {"share": row["berth"] / rows[0]["berth"]} for row in rows]
    kept = keep_rows(options.results_dir / "planner.jsonl", rows, ("sampler", "seed", "steps"))
    cells = [
        [
            row["sampler"],
            row["seed"],
            row["steps"],
            *(f"{row[key]:.3f}" for key in ("collisions", "sides", "berth")),
            f"{row['share']:.2f}",
            row["verdict"],
        ]
        for row in sorted(kept, key=lambda row: row["seed"] != "")
    ]
    header = ["Sampler", "Seed", "Steps", "Collisions", "Sides", "Berth", "Of the teacher's", "Verdict"]
    save_table(options.results_dir / "planner.md", header, cells)


if __name__ == "__main__":
    main()
