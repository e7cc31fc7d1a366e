"""Quality against network calls and against training time, for any teacher: our recipe beside its rivals.

The rivals are the paper's recipe, adapted to the budget; regression alone; Diffusers' solvers at their best settings;
and the teacher at its best. Samples are kept in --output_dir, so the command can be stopped, or shared between
processes with --only, and then run again for the report.
"""

import fnmatch
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from benchmarks.frontier_report import SOLVERS, TEACHER, Result, write_report
from benchmarks.images import COUNT, draw, finished_run, stored_sampler, tuned_solver
from benchmarks.judges import Panel
from benchmarks.report import arguments
from hsivi_diffusers import hardware
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.setup import recipe_for
from hsivi_diffusers.evaluation.solvers import Solver, reference_solver
from hsivi_diffusers.files import atomic
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER


class Run(NamedTuple):
    """A run that is not `judged` spends all its time on training, and ships its last weights in place of its best."""

    recipe: str
    calls: int
    minutes: float
    seed: int = 0
    judged: bool = True

    def __str__(self) -> str:
        return f"{self.recipe}-{self.calls}-calls-{self.minutes:g}-minutes-seed-{self.seed}"


RUNS = [
    *(Run("fast", 5, 10, seed) for seed in range(3)),
    *(Run("fast", 2, 5, seed) for seed in range(3)),
    Run("fast", 2, 20),
    *(Run("fast", calls, 5, judged=calls < 10) for calls in (1, 3, 10, 15)),
    *(Run("fast", 5, minutes, judged=False) for minutes in (0.4, 2, 40)),
    Run("paper", 5, 40),
    Run("paper", 2, 5),
    Run("regression", 5, 2, judged=False),
    Run("regression", 2, 5, judged=False),
]
# The paper's rates are for 10,000 rounds at batch 128. For a fair fight, it gets the best of these multiples of them.
PAPER_RATES = [(1, 1), (1, 8), (4, 8)]
PAPER_TRIAL = Run("paper", 5, 2, judged=False)
CALLS = (1, 2, 3, 5, 10, 15)
BETWEEN = (4, 6, 7, 8)  # One solver at each of these too, to find how many calls match a sampler of ours.


class Frontier:
    def __init__(self, source: str, folder: Path, count: int, scale: float, judge: Path | None, dataset: str | None):
        self.source, self.folder, self.count, self.scale = source, folder, count, scale
        self.teacher = load_teacher(source).to(hardware.best_device())
        self.panel = Panel(self.teacher, lambda: self._teacher_samples("reference", 100)[0], judge, dataset)

    def _kept(self, name: str, make: Callable[[], tuple[Tensor, str]]) -> tuple[Tensor, str]:
        """Samples, and a note on how they were made."""
        path = self.folder / f"{name}.safetensors"
        if not path.is_file():
            samples, note = make()
            with atomic(path) as draft:
                save_file({"samples": samples}, draft, {"note": note})
        with safe_open(path, "pt") as file:
            return file.get_tensor("samples"), file.metadata()["note"]

    def _solve(self, solver: Solver, seed: int = 0) -> tuple[Tensor, str]:
        return draw(solver, self.teacher, self.count, seed), str(solver)

    def _teacher_samples(self, name: str, seed: int) -> tuple[Tensor, str]:
        return self._kept(name, lambda: self._solve(reference_solver(self.teacher.denoiser, 50), seed))

    def teacher_at_its_best(self) -> Result:
        samples, note = self._teacher_samples("teacher", 0)
        return Result(TEACHER, 50, 0, note, self.panel.scores(samples))

    def solver(self, calls: int, *families: str) -> Result:
        samples, note = self._kept(
            f"{'-'.join(families)}-{calls}-calls",
            lambda: self._solve(tuned_solver(self.teacher, calls, self.panel.distance, families)),
        )
        return Result(note.partition(" ")[0], calls, 0, note, self.panel.scores(samples))

    def _trained(self, run: Run, name: str, **options: Any) -> Result:
        minutes = run.minutes * self.scale
        options |= {"num_steps": run.calls, "max_minutes": minutes, "seed": run.seed}
        options |= {} if run.judged else {"num_validation_images": 0}

        def make() -> tuple[Tensor, str]:
            record = finished_run(self.folder / name, self.source, **options)
            note = f"{record['cost']['updates']} updates" + ("" if run.judged else ", last weights")
            return draw(stored_sampler(self.folder / name), self.teacher, self.count), note

        samples, note = self._kept(name, make)
        return Result(run.recipe, run.calls, minutes, note, self.panel.scores(samples))

    @functools.cached_property
    def paper_trial(self) -> tuple[Result, dict[str, Any]]:
        """The best of the paper's recipe in a short run, and its options."""
        fast, paper = (recipe_for(DistillConfig(recipe=name), self.teacher.denoiser) for name in ("fast", "paper"))
        trials = []
        for sampler, critic in PAPER_RATES:
            options = {"recipe": "paper", "train_batch_size": fast.batch_size // 2, "warmup_ratio": 0.02}
            options |= {"learning_rate": sampler * paper.rate, "critic_learning_rate": critic * paper.critic_rate}
            result = self._trained(PAPER_TRIAL, f"{PAPER_TRIAL}-rates-{sampler}-{critic}", **options)
            trials.append((result._replace(note=f"{result.note}, rates × {sampler} and × {critic}"), options))
        return min(trials, key=lambda trial: trial[0].distance)

    def run(self, run: Run) -> Result:
        if run.recipe == "paper":
            return self._trained(run, str(run), **self.paper_trial[1])
        return self._trained(run, str(run), **({"warmup_ratio": 1} if run.recipe == "regression" else {}))

    def entries(self) -> dict[str, Callable[[], Result]]:
        solvers = [(calls, family) for calls in CALLS for family in SOLVERS] + [(calls, *SOLVERS) for calls in BETWEEN]
        return {
            "teacher": self.teacher_at_its_best,
            **{f"solver-{'-'.join(map(str, each))}": functools.partial(self.solver, *each) for each in solvers},
            str(PAPER_TRIAL): lambda: self.paper_trial[0],
            **{str(run): functools.partial(self.run, run) for run in RUNS},
        }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", default=DEMO_TEACHER, help="A folder or a repo id. Default: the demo's.")
    parser.add_argument("--judge", type=Path, help="A Python file that defines score(images).")
    parser.add_argument("--dataset", help="Labelled images, for recall and class shares. Default: the teacher's own.")
    parser.add_argument("--num_samples", type=int, default=COUNT)
    parser.add_argument("--time_scale", type=float, default=1, help="Multiplies every run's minutes.")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN", help="Such as 'fast-2-*' or 'solver-*'.")
    options = parser.parse_args()
    hardware.use_all_cores()

    folder = options.output_dir / "frontier" / load_teacher(options.teacher).fingerprint()
    folder = folder / f"{options.num_samples}-samples-at-{options.time_scale:g}"
    frontier = Frontier(
        options.teacher, folder, options.num_samples, options.time_scale, options.judge, options.dataset
    )
    entries, results = frontier.entries(), []
    names = [name for pattern in options.only for name in fnmatch.filter(entries, pattern)]
    if not names:
        raise SystemExit(f"--only matches nothing. Choose from: {', '.join(entries)}.")
    for name in dict.fromkeys(names):
        results.append(entries[name]())
        print(name, results[-1].note, *(f"{score:.3g}" for score in results[-1].scores.values()), flush=True)
    write_report(results, options.output_dir)


if __name__ == "__main__":
    main()
