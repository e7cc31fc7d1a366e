"""The paper's four 2-D data sets (section 5.2), distilled from an MLP by the very update that images get.

The divergence is Jensen-Shannon's, in nats, between 48×48 histograms of 20,000 points on [-3, 3]². The paper used
another estimator, so its figures compare only with each other.
"""

import copy
import math

import torch
from sklearn import datasets
from torch import Tensor, nn

from benchmarks.report import arguments, figure, save_figure, save_table
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.recipes import Fast, Phase
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.schedule import Schedule

COUNT = 20_000
ABAR = (1 - torch.linspace(0.01, 1, 1000) ** 2).clamp(min=1e-3)
# The paper's DDIM and HSIVI-SM at T = 5, the same at T = 10, and its DDPM at 1,000.
PAPER = {
    "Checkerboard": (0.591, 0.068, 0.373, 0.030, 0.058),
    "Swissroll": (0.332, 0.126, 0.164, 0.082, 0.042),
    "Circles": (0.397, 0.083, 0.201, 0.073, 0.032),
    "Moons": (0.355, 0.096, 0.137, 0.059, 0.036),
}
# Two dimensions hold their detail at low noise, so re-noising leans low.
RECIPE = {"objective": "lb", "renoise": True, "batch_size": 1024, "betas": (0.0, 0.99), "reach": 300, "skew": 4.0}
RECIPE |= {"rate": 1.5e-4, "critic_rate": 1e-3, "warmup_ratio": 0.4}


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


class Network(nn.Module):
    """Predicts v, from waves of the point and of the level."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("waves", torch.randn(3, 32) * torch.tensor([[2.0], [2.0], [4.0]]))
        hidden = [part for size in (67, 128, 128) for part in (nn.Linear(size, 128), nn.SiLU())]
        self.layers = nn.Sequential(*hidden, nn.Linear(128, 2))

    def forward(self, x: Tensor, timesteps: Tensor, class_labels: None, return_dict: bool) -> tuple[Tensor]:
        inputs = torch.cat([x, (timesteps[:, None] / 1000).sqrt()], 1)
        return (self.layers(torch.cat([inputs, (inputs @ self.waves).sin(), (inputs @ self.waves).cos()], 1)),)


def train_teacher(points: Tensor, steps: int) -> Denoiser:
    teacher = Denoiser(Network(), Schedule.variance_preserving(ABAR, "v_prediction"), (2,))
    optimizer = torch.optim.Adam(teacher.parameters(), fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, steps)
    for _ in range(steps):
        clean, noise = points[torch.randint(len(points), (512,))], torch.randn(512, 2)
        t = (1000 * torch.rand(512) ** 1.5).long()
        a, sigma = ABAR[t, None].sqrt(), (1 - ABAR[t, None]).sqrt()
        optimizer.zero_grad()
        (teacher.output(a * clean + sigma * noise, t, {}) - (a * noise - sigma * clean)).square().mean().backward()
        optimizer.step()
        rates.step()
    return teacher.requires_grad_(False)


def levels(num_layers: int) -> list[int]:
    """1 - ᾱ = (0.01 + (√0.8 - 0.01) t / T)², as in the paper's main text; its appendix has 0.1 for the second 0.01."""
    return [round(999 * (0.8**0.5 - 0.01) / 0.99 * t / num_layers) for t in range(num_layers + 1)]


def jensen_shannon(a: Tensor, b: Tensor) -> float:
    p, q = (torch.histogramdd(x.clamp(-3, 3), [48, 48], range=[-3, 3, -3, 3]).hist / len(x) for x in (a, b))
    return float(sum(torch.xlogy(r, r).sum() * w for r, w in ((p, 0.5), (q, 0.5), ((p + q) / 2, -1))))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--names", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--teacher_steps", type=int, default=3000)
    parser.add_argument("--updates", type=int, default=2000)
    options = parser.parse_args()

    rows, (drawing, axes) = [], figure(len(options.names), 9, size=1.6)
    for name, strip in zip(options.names, axes, strict=True):
        generator, points = torch.manual_seed(0), data(name, 10 * COUNT)
        teacher = train_teacher(points[2 * COUNT :], options.teacher_steps)
        samplers = {"DDPM 1000": Student(teacher, range(1000), 1.0, "isotropic")}
        for count in (5, 10):
            samplers[f"DDPM {count}"] = Student(teacher, levels(count), 1.0, "isotropic")
            samplers[f"DDIM {count}"] = Student(teacher, levels(count), 0.0, "isotropic")
            training = JointTraining(teacher, Student(teacher, levels(count), 1.0, "per_layer"), Fast(**RECIPE))
            for update in range(options.updates):
                if training.update(update / options.updates, generator) is Phase.CRITIC and count == 5:
                    samplers["Warm start 5"] = copy.deepcopy(training.student)
            samplers[f"HSIVI {count}"] = training.ema
        samples = {"Data": points[COUNT : 2 * COUNT]}
        for label, sampler in samplers.items():
            samples[label] = torch.cat(
                [sampler.descend(torch.randn(1000, 2), {}, generator) for _ in range(COUNT // 1000)]
            )
        js = {label: jensen_shannon(x, points[:COUNT]) for label, x in samples.items()}
        excess = (js["HSIVI 5"] - js["DDPM 1000"]) / (js["DDIM 5"] - js["DDPM 1000"])
        rows.append([name, *(f"{value:.3f}" for value in js.values()), f"{excess:.2f}"])
        ddim5, hsivi5, ddim10, hsivi10, full = (f"{value:.3f}" for value in PAPER[name])
        rows.append(["the paper's", "", full, "", ddim5, "", hsivi5, "", ddim10, hsivi10, ""])
        print(*rows[-2], flush=True)
        for axis, (label, x) in zip(strip, samples.items(), strict=True):
            axis.hist2d(*x.T.numpy(), bins=round(math.sqrt(COUNT) / 2), range=[[-3, 3], [-3, 3]], cmap="Blues", vmax=40)
            axis.set(title=label, xticks=[], yticks=[])
    save_table(options.results_dir / "toys.md", ["", *js, "Excess at T = 5, over DDIM's"], rows)
    save_figure(drawing, options.results_dir / "toys.png")


if __name__ == "__main__":
    main()
