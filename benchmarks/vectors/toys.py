"""The paper's four 2-D data sets (section 5.2), each distilled from a small network by `distill` at its defaults.

The divergence is Jensen-Shannon's, in nats, between 48×48 histograms of 20,000 points on [-3, 3]². The paper used
another estimator, so its figures compare only with each other.
"""

import diffusers
import torch
from sklearn import datasets
from torch import Tensor

from benchmarks.report import arguments, figure, save_figure, save_table
from benchmarks.vectors.teachers import Perceptron, trained_teacher
from hsivi_diffusers import distill

COUNT = 20_000
COLUMNS = ("DDPM 1000", "DDIM 5", "HSIVI 5", "DDIM 10", "HSIVI 10")
PAPER = {
    "Checkerboard": (0.058, 0.591, 0.068, 0.373, 0.030),
    "Swissroll": (0.042, 0.332, 0.126, 0.164, 0.082),
    "Circles": (0.032, 0.397, 0.083, 0.201, 0.073),
    "Moons": (0.036, 0.355, 0.096, 0.137, 0.059),
}


def data(name: str, count: int) -> Tensor:
    if name == "Checkerboard":
        column, row = torch.randint(4, (count,)), 2 * torch.randint(2, (count,))
        x = torch.stack([column, row + column % 2], 1) + torch.rand(count, 2)
    elif name == "Swissroll":
        x = torch.tensor(datasets.make_swiss_roll(count, noise=1.0, random_state=0)[0][:, ::2])
    elif name == "Circles":
        x = torch.tensor(datasets.make_circles(count, factor=0.5, noise=0.08, random_state=0)[0])
    else:
        x = torch.tensor(datasets.make_moons(count, noise=0.1, random_state=0)[0])
    return ((x - x.mean(0)) / x.std(0)).float()


def jensen_shannon(a: Tensor, b: Tensor) -> float:
    p, q = (torch.histogramdd(x.clamp(-3, 3), [48, 48], range=[-3, 3, -3, 3]).hist / len(x) for x in (a, b))
    return float(sum(torch.xlogy(r, r).sum() * w for r, w in ((p, 0.5), (q, 0.5), ((p + q) / 2, -1))))


@torch.no_grad()
def solved(teacher: tuple, kind: str, steps: int) -> Tensor:
    scheduler = getattr(diffusers, f"{kind}Scheduler").from_config(teacher[1].config, timestep_spacing="trailing")
    scheduler.set_timesteps(steps)
    x = torch.randn(COUNT, 2)
    for t in scheduler.timesteps:
        x = scheduler.step(torch.cat([teacher[0](part, t[None]) for part in x.split(1000)]), t, x).prev_sample
    return x


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--names", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--max_train_steps", type=int, default=1000)
    options = parser.parse_args()

    rows, (drawing, axes) = [], figure(len(options.names), 1 + len(COLUMNS), size=1.6)
    for name, strip in zip(options.names, axes, strict=True):
        torch.manual_seed(0)
        points, folder = data(name, 10 * COUNT), options.output_dir / "toys" / name

        def batch(count: int, points: Tensor = points) -> tuple[Tensor, dict]:
            return points[torch.randint(2 * COUNT, len(points), (count,))], {}

        teacher = trained_teacher(
            Perceptron((2,), waves=2), batch, 4000, folder / "teacher.safetensors", "v_prediction"
        )
        samples = {"Data": points[COUNT : 2 * COUNT]}
        for kind, steps in map(str.split, COLUMNS):
            if kind == "HSIVI":
                run = {"output_dir": folder / steps, "overwrite_output_dir": True, "quiet": True}
                pipe = distill(
                    teacher, sample_shape=(2,), num_steps=steps, max_train_steps=options.max_train_steps, **run
                )
                pipe.set_progress_bar_config(disable=True)
                samples[f"{kind} {steps}"] = pipe(COUNT, output_type="latent").images
            else:
                samples[f"{kind} {steps}"] = solved(teacher, kind, int(steps))
        rows.append([name, *(f"{jensen_shannon(x, points[:COUNT]):.3f}" for x in samples.values())])
        rows.append([f"{name}, the paper's", "", *(f"{value:.3f}" for value in PAPER[name])])
        print(*rows[-2], flush=True)
        for axis, (label, x) in zip(strip, samples.items(), strict=True):
            axis.hist2d(*x.T.numpy(), bins=70, range=[[-3, 3], [-3, 3]], cmap="Blues", vmax=40)
            axis.set(title=label, xticks=[], yticks=[])
    save_table(options.results_dir / "toys.md", ["Data set", *samples], rows)
    save_figure(drawing, options.results_dir / "toys.png")


if __name__ == "__main__":
    main()
