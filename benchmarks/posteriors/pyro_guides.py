"""A banana and a Bayesian logistic regression: HSIVI at its defaults and Pyro's guides, against Pyro's NUTS.

Errors are those of the worst coordinate: the mean's in units of NUTS's standard deviation, and the standard
deviation's as a share of it.
"""

import functools
import time
from collections.abc import Callable

import pyro
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from sklearn.datasets import load_breast_cancer
from torch import Tensor

from benchmarks.report import arguments, figure, save_figure, save_table
from hsivi_diffusers import vi

COUNT = 20_000
LogProb = Callable[[Tensor], Tensor]


def banana(x: Tensor) -> Tensor:
    return -0.5 * (x[..., 0] / 2) ** 2 - 0.5 * ((x[..., 1] - 0.5 * x[..., 0] ** 2 + 2) / 0.7) ** 2


def logistic_regression() -> LogProb:
    """Wisconsin breast cancer data (Wolberg, Street and Mangasarian): 10 features and a bias, N(0, 10²) priors."""
    features, labels = (torch.tensor(part).float() for part in load_breast_cancer(return_X_y=True))
    features = features[:, :10]
    design = torch.cat([(features - features.mean(0)) / features.std(0), torch.ones(len(features), 1)], 1)
    signed = (design * (2 * labels[:, None] - 1)).T
    return lambda w: torch.nn.functional.logsigmoid(w @ signed).sum(-1) - 0.5 * (w / 10).square().sum(-1)


def nuts(log_prob: LogProb, dim: int, draws: int) -> Tensor:
    """In two dimensions, one chain moves 16 independent copies of the posterior for about the price of one."""
    copies = 16 if dim == 2 else 1
    kernel = NUTS(potential_fn=lambda values: -log_prob(values["x"]).sum(), full_mass=copies == 1)
    start = {"x": torch.zeros(copies, dim)}
    chain = MCMC(kernel, draws // int(copies**0.5), 500, initial_params=start, disable_progbar=True)
    chain.run()
    print("NUTS's least effective sample size:", int(chain.diagnostics()["x"]["n_eff"].sum(0).min()))
    return chain.get_samples()["x"].flatten(0, 1)


def guided(make_guide: Callable, rate: float, log_prob: LogProb, dim: int, steps: int = 4000) -> Tensor:
    def model() -> None:
        x = pyro.sample("x", pyro.distributions.Normal(torch.zeros(dim), 1).to_event(1).mask(False))
        pyro.factor("density", log_prob(x))

    pyro.clear_param_store()
    guide = make_guide(model)
    elbo = Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.02 ** (1 / steps)}), elbo)
    for _ in range(steps):
        svi.step()
    return guide.get_posterior().sample((COUNT,))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--nuts_draws", type=int, default=5000)
    options = parser.parse_args()
    flow = functools.partial(autoguide.AutoIAFNormal, hidden_dim=[64], num_transforms=3)
    methods = {
        "NUTS": functools.partial(nuts, draws=options.nuts_draws),
        "HSIVI": lambda log_prob, dim: vi.fit(log_prob, dim).sample(COUNT),
        "Mean-field": functools.partial(guided, autoguide.AutoDiagonalNormal, 0.1),
        "Full-rank": functools.partial(guided, autoguide.AutoMultivariateNormal, 0.1),
        "Flow (IAF)": functools.partial(guided, flow, 0.005),
    }
    problems = {"Banana": (banana, 2), "Logistic regression": (logistic_regression(), 11)}
    rows, (drawing, axes) = [], figure(2, len(methods), size=2.2, sharex="row", sharey="row")
    for (problem, (log_prob, dim)), strip in zip(problems.items(), axes, strict=True):
        for (name, method), axis in zip(methods.items(), strip, strict=True):
            pyro.set_rng_seed(0)
            started, samples = time.perf_counter(), method(log_prob, dim)
            seconds = time.perf_counter() - started
            if name == "NUTS":
                std, mean = torch.std_mean(samples, 0)
            errors = ((samples.mean(0) - mean) / std).abs().max(), (samples.std(0) / std - 1).abs().max()
            rows.append([problem, name, *(f"{error:.2f}" for error in errors), f"{seconds:.0f}"])
            print(*rows[-1], samples.std(0)[:2], flush=True)
            axis.plot(samples[:4000, 0], samples[:4000, min(3, dim - 1)], ",")
            axis.set_title(name)
    save_table(options.results_dir / "pyro.md", ["Posterior", "Method", "Mean error", "Scale error", "Seconds"], rows)
    save_figure(drawing, options.results_dir / "pyro.png")


if __name__ == "__main__":
    main()
