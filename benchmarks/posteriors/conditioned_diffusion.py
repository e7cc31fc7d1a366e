"""The paper's conditioned diffusion (section 5.1): a 300-dimensional posterior whose exact covariance is known.

The error is the Frobenius distance between that covariance and the one of 100,000 samples.
"""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from benchmarks.report import arguments, figure, save_figure, save_table
from hsivi_diffusers import vi

DIM, STEP, NOISE, COUNT = 300, 0.01, 0.1, 100_000
PAPER = {"sm": {1: 0.0886, 2: 0.0813, 3: 0.0431, 5: 0.0333}, "lb": {1: 0.0883, 2: 0.0825, 3: 0.0722, 5: 0.0433}}


def drifted(x: Tensor) -> Tensor:
    return x + STEP * 10 * x * (1 - x * x)


def observe() -> Tensor:
    torch.manual_seed(0)
    path = [torch.zeros(())]
    for _ in range(DIM):
        path.append(drifted(path[-1]) + STEP**0.5 * torch.randn(()))
    return torch.stack(path[1:]) + NOISE * torch.randn(DIM)


def exact_moments(y: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior is a Markov chain in one variable, so a backward and a forward pass on a grid solve it."""
    grid = torch.linspace(-2, 2, 401, dtype=torch.float64)
    prior = (-((grid - drifted(grid)[:, None]) ** 2) / (2 * STEP)).exp()
    futures = [(-((grid - each) ** 2) / (2 * NOISE**2)).exp() for each in y]  # Becomes p(y_i, y_i+1, ... | x_i).
    for i in reversed(range(DIM - 1)):
        futures[i] = futures[i] * (prior @ futures[i + 1])
        futures[i] /= futures[i].max()
    mean, covariance = torch.zeros(DIM).double(), torch.zeros(DIM, DIM).double()
    marginal, carried = (grid.abs() < 1e-9).double(), torch.zeros(0, len(grid)).double()
    for i, future in enumerate(futures):
        transition = prior * future / (prior @ future).clamp(min=1e-300)[:, None]
        marginal = marginal @ transition
        mean[i] = marginal @ grid
        carried = torch.cat([carried @ transition, (marginal * (grid - mean[i]))[None]])
        covariance[i, : i + 1] = covariance[: i + 1, i] = carried @ grid
    return mean, covariance


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    y = observe()
    mean, covariance = exact_moments(y)

    def log_prob(x: Tensor) -> Tensor:
        previous = torch.nn.functional.pad(x[..., :-1], (1, 0))
        return -((x - drifted(previous)).square() / STEP + (x - y).square() / NOISE**2).sum(-1) / 2

    def error(samples: Tensor) -> str:
        return f"{torch.linalg.matrix_norm(samples.T.cov() - covariance):.4f}"

    mode, hessian = y, torch.func.jacrev(torch.func.grad(log_prob))
    for _ in range(10):
        mode = mode - torch.linalg.solve(hessian(mode), torch.func.grad(log_prob)(mode))
    laplace = MultivariateNormal(mode, precision_matrix=-(hessian(mode) + hessian(mode).T) / 2)
    rows = [
        [
            "Gaussian with the exact moments (the floor)",
            "",
            error(MultivariateNormal(mean, covariance).sample((COUNT,))),
            "",
        ],
        ["Laplace", "", error(laplace.sample((COUNT,))), ""],
    ]
    drawing, axes = figure(2, 1, size=2.2)
    drawing.set_figwidth(9)
    for (objective, paper), (axis,) in zip(PAPER.items(), axes, strict=True):
        for layers, theirs in paper.items():
            settings = {"num_layers": layers, "objective": objective, "steps": options.steps}
            samples = vi.fit(log_prob, DIM, base=Normal(y, NOISE), **settings).sample(COUNT)
            rows.append([f"HSIVI-{objective.upper()}", layers, error(samples), str(theirs)])
            print(*rows[-1], flush=True)
        std, centre = torch.std_mean(samples, 0)
        axis.fill_between(
            range(DIM), centre - 2 * std, centre + 2 * std, alpha=0.4, label=f"{rows[-1][0]}, T = 5: ± 2 sd"
        )
        axis.plot(mean[:, None] + 2 * covariance.diag().sqrt()[:, None] * torch.tensor([-1, 1]), "k", linewidth=0.5)
        axis.legend(title="Black: exact")
    save_table(options.results_dir / "conditioned_diffusion.md", ["Method", "T", "Error", "The paper's"], rows)
    save_figure(drawing, options.results_dir / "conditioned_diffusion.png")


if __name__ == "__main__":
    main()
