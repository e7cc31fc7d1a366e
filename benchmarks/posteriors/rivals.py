"""`vi.fit` at its defaults, beside Pyro's NUTS and guides, on posteriordb and on a banana, a funnel and heavy tails.

Errors are those of the worst coordinate against the reference draws: the mean's in standard deviations, and the
standard deviation's as a share of it. Times are the process's own, on one thread. Each result is kept as it ends.
"""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch import Tensor

from benchmarks.posteriors.models import NAMES, Problem, load_problem
from benchmarks.report import arguments, read_results, save_json, save_table
from hsivi_diffusers import vi

COUNT = 40_000
GUIDE_STEPS, PARTICLES = 4000, 64
NUTS_WARMUP, NUTS_DRAWS = 300, 700


class OutOfTimeError(Exception):
    """A rival has used up `--max_seconds`."""


def unconstrained(problem: Problem, deadline: float) -> Callable[[Tensor], Tensor]:
    transform = problem.transform

    def log_prob(u: Tensor) -> Tensor:
        if time.process_time() > deadline:
            raise OutOfTimeError
        x = transform(u := u.reshape(-1, problem.dim))
        return problem.model.log_prob(x) + transform.log_abs_det_jacobian(u, x).sum(1)

    return log_prob


def hsivi(problem: Problem, deadline: float, seed: int) -> tuple[Tensor, dict[str, Any]]:
    posterior = vi.fit(problem.model.log_prob, problem.dim, transform=problem.transform, seed=seed, progress=False)
    return posterior.sample(COUNT), {"passed": posterior.diagnostic.ok}


def nuts(problem: Problem, deadline: float, seed: int) -> tuple[Tensor, dict[str, Any]]:
    """One chain from the origin, with a dense mass matrix. A point that raises has no mass, as for `vi.fit`."""
    log_prob, draws = unconstrained(problem, deadline), []

    def potential(values: dict[str, Tensor]) -> Tensor:
        try:
            return -log_prob(values["u"])[0]
        except (ValueError, torch.linalg.LinAlgError):
            return values["u"].nan_to_num().sum() * 0 + torch.inf

    def keep(kernel: NUTS, values: dict[str, Tensor], stage: str, step: int) -> None:
        draws.extend([values["u"].detach()] if stage == "Sample" else [])

    kernel, start = NUTS(potential_fn=potential, full_mass=True), {"u": torch.zeros(problem.dim)}
    try:
        MCMC(kernel, NUTS_DRAWS, NUTS_WARMUP, initial_params=start, hook_fn=keep, disable_progbar=True).run()
    except OutOfTimeError:
        if len(draws) < 100:
            raise
    return problem.transform(torch.stack(draws)), {"draws": len(draws)}


def guided(kind: Callable, rate: float, problem: Problem, deadline: float, seed: int) -> tuple[Tensor, dict[str, Any]]:
    """A step that raises or is not finite is skipped. The learning rate falls with the steps or the time."""
    started, log_prob = time.process_time(), unconstrained(problem, torch.inf)

    def model() -> None:
        u = pyro.sample("u", pyro.distributions.Normal(torch.zeros(problem.dim), 1).to_event(1).mask(False))
        pyro.factor("density", log_prob(u).view(u.shape[:-1]))

    pyro.clear_param_store()
    guide = kind(model, init_loc_fn=autoguide.init_to_feasible)
    elbo = Trace_ELBO(num_particles=PARTICLES, vectorize_particles=True, max_plate_nesting=0)
    optimizer = pyro.optim.ClippedAdam({"lr": rate})
    svi, steps = SVI(model, guide, optimizer, elbo), 0
    while (progress := max(steps / GUIDE_STEPS, (time.process_time() - started) / (deadline - started))) < 1:
        for each in optimizer.optim_objs.values():
            each.param_groups[0]["lr"] = rate * 0.02**progress
        for weight in guide.parameters() if not steps else ():
            weight.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
        try:
            svi.step()
        except (ValueError, torch.linalg.LinAlgError):
            guide.zero_grad()
        steps += 1
    return problem.transform(guide.get_posterior().sample((COUNT,))), {"steps": steps}


METHODS = {
    "HSIVI": hsivi,
    "NUTS": nuts,
    "Flow": functools.partial(
        guided, functools.partial(autoguide.AutoIAFNormal, hidden_dim=[64], num_transforms=3), 0.005
    ),
    "Full-rank": functools.partial(guided, autoguide.AutoMultivariateNormal, 0.1),
}


def measure(problem: Problem, method: str, seconds: float, seed: int) -> dict[str, Any]:
    pyro.set_rng_seed(seed)
    started = time.process_time()
    try:
        draws, more = METHODS[method](problem, started + seconds, seed)
        taken, draws = time.process_time() - started, problem.model.reported(draws)
    except OutOfTimeError:
        return {"outcome": "unfinished"}
    except (ValueError, RuntimeError) as error:
        return {"outcome": "error", "error": str(error).splitlines()[0]}
    std, mean = torch.std_mean(problem.reference, 0)
    errors = ((draws.mean(0) - mean) / std).abs().max(), (draws.std(0) / std - 1).abs().max()
    mean_error, scale_error = (float(error.nan_to_num(1e9, 1e9)) for error in errors)
    return {"mean": mean_error, "scale": scale_error, "seconds": taken} | more


def cell(results: list[dict[str, Any]]) -> str:
    """The worst errors over the seeds, and the mean time."""
    if not results or (failed := next((each["outcome"] for each in results if "outcome" in each), None)):
        return failed if results else ""
    mean, scale = (max(each[key] for each in results) for key in ("mean", "scale"))
    errors = " / ".join(f"{error:.2f}" if error < 10 else "over 10" for error in (mean, scale))
    warned = "" if all(each.get("passed", True) for each in results) else ", warned"
    return f"{errors}, {sum(each['seconds'] for each in results) / len(results):.0f} s{warned}"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--posteriordb", type=Path, required=True, help="A clone of github.com/stan-dev/posteriordb.")
    parser.add_argument("--posteriors", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--max_seconds", type=float, default=30, help="For each of Pyro's. Default: %(default)s.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    folder = options.results_dir / "posteriors"
    for name in options.posteriors:
        problem = load_problem(name, options.posteriordb)
        for method in options.methods:
            result = {"posterior": name, "method": method, "seed": options.seed}
            result |= measure(problem, method, options.max_seconds, options.seed)
            save_json(folder / f"{name}-{method.lower()}-{options.seed}.json", result)
            print(name, method, cell([result]), flush=True)
    results = read_results(folder)
    rows = [
        [name, *(cell([r for r in results if (r["posterior"], r["method"]) == (name, each)]) for each in METHODS)]
        for name in NAMES
    ]
    save_table(options.results_dir / "posteriors.md", ["Posterior", *METHODS], rows)


if __name__ == "__main__":
    main()
