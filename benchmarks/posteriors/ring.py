"""The paper's ring of 8 Gaussians (section 5.1), from its base N(0, I): does every mode get its eighth?"""

import math
import warnings

import torch

from benchmarks.report import arguments, figure, save_figure, save_table
from hsivi_diffusers import vi
from hsivi_diffusers.bridge import geometric

ANGLES = torch.arange(8) * math.pi / 4
MEANS = 10 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
LAYERS = 5


def log_prob(x: torch.Tensor) -> torch.Tensor:
    return (-0.5 * (x[:, None] - MEANS).square().sum(2)).logsumexp(1)


def draw(axis, samples: torch.Tensor, weight: float, title: str) -> None:
    """The samples over their rung's density."""
    grid = torch.cartesian_prod(*[torch.linspace(-14, 14, 120)] * 2)
    density = geometric(-0.5 * grid.square().sum(1), log_prob(grid), weight).softmax(0).view(120, 120).T
    axis.imshow(density, extent=(-14, 14, -14, 14), origin="lower", cmap="Blues")
    axis.plot(*samples[:1000].T, ",", color="orangered")
    axis.set(title=title, xticks=[], yticks=[], xlim=(-14, 14), ylim=(-14, 14))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=500)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "POOR FIT")

    rows, (drawing, axes) = [], figure(2, LAYERS + 1, size=2)
    for objective, strip in zip(("sm", "lb"), axes, strict=True):
        for num_layers, seed in [*((LAYERS, seed) for seed in range(options.seeds)), (1, 0)]:
            name = f"{'HSIVI' if num_layers > 1 else 'SIVI'}-{objective.upper()}"
            settings = {"num_layers": num_layers, "objective": objective, "steps": options.steps * LAYERS // num_layers}
            posterior = vi.fit(log_prob, 2, base=torch.distributions.Normal(0.0, 1.0), seed=seed, **settings)
            layers = posterior.sample_layers(50_000)
            distance, mode = torch.cdist(layers[0], MEANS).min(1)
            shares = 100 * mode.bincount(minlength=8) / len(mode)
            variance = float(distance.square().mean() / 2)
            rows.append([name, seed, float(shares.min()), float(shares.max()), variance, posterior.diagnostic.ok])
            print(*rows[-1], flush=True)
            if num_layers == 1:
                draw(strip[-1], layers[0], 1, name)
            elif seed == 0:
                for t, samples in enumerate(layers):
                    draw(strip[LAYERS - 1 - t], samples, 1 - t / LAYERS, f"{name}, t = {t}")
    header = ["Method", "Seed", "Least share, %", "Greatest share, %", "Variance in a mode (true: 1)", "Diagnostic ok"]
    save_table(options.results_dir / "ring.md", header, rows)
    save_figure(drawing, options.results_dir / "ring.png")


if __name__ == "__main__":
    main()
