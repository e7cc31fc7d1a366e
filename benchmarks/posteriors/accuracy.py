"""`vi.fit` at its defaults, on posteriordb and on a banana, a funnel and heavy tails.

Errors are those of the worst coordinate against the reference draws: the mean's in standard deviations, and the
standard deviation's as a share of it. Times are the process's own, on one thread.
"""

import time
import warnings
from pathlib import Path

import torch

from benchmarks.posteriors.models import NAMES, Problem, load_problem
from benchmarks.report import arguments, save_table
from hsivi_diffusers import vi

COUNT = 40_000


def measure(problem: Problem, seed: int) -> list[str]:
    started = time.process_time()
    posterior = vi.fit(problem.model.log_prob, problem.dim, transform=problem.transform, seed=seed, progress=False)
    seconds, draws = time.process_time() - started, posterior.sample(COUNT, torch.Generator().manual_seed(seed))
    draws, (std, mean) = problem.model.reported(draws), torch.std_mean(problem.reference, 0)
    errors = ((draws.mean(0) - mean) / std).abs().max(), (draws.std(0) / std - 1).abs().max()
    diagnostic = "passed" if posterior.diagnostic.ok else "warned"
    return [posterior.method, *(f"{error:.2f}" for error in errors), f"{seconds:.0f}", diagnostic]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--posteriordb", type=Path, required=True, help="A clone of github.com/stan-dev/posteriordb.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "POOR FIT")
    rows = [[name, *measure(load_problem(name, options.posteriordb), options.seed)] for name in NAMES]
    header = ["Posterior", "Method", "Error of a mean", "Error of a scale", "Seconds", "Diagnostic"]
    save_table(options.results_dir / "posteriors.md", header, rows)


if __name__ == "__main__":
    main()
