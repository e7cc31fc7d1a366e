"""The defaults on every teacher of the suite, beside the best stock solver, by an independent judge of real images.

Each distillation is given only the teacher, the steps and a budget in updates. A student of 2 steps is held against the
solvers at 4, and any other against those at its own steps.
"""

import functools

import torch
from torch import Tensor

from benchmarks.images.runs import COSTLY, SUITE, Subject, suite_arguments
from benchmarks.report import read_results, save_json, save_table
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.drawing.sets import Sampler
from hsivi_diffusers.drawing.solvers import Solver, best_solver, candidates, reference_solver
from hsivi_diffusers.sampling.pictures import labelled_rows

TEACHER_STEPS = 12


def measured(subject: Subject, name: str, sampler: Sampler | Solver) -> dict:
    rows = subject.kept(name, lambda: subject.rows(sampler))
    scores = {"name": name} | subject.scores(rows)
    return scores | ({"condition error": condition_error(subject, sampler)} if subject.usage.conditions else {})


def condition_error(subject: Subject, sampler: Sampler | Solver) -> float:
    """The root mean square gap between an upscaler's condition and its sample, shrunk again."""
    from training.train_teacher import downscaled

    gaps = [downscaled(x.clamp(-1, 1), 4) - given["condition"] for x, given in subject.samples(sampler, range(256))]
    return float(torch.cat(gaps).square().mean().sqrt())


def best_solvers(subject: Subject, steps: int) -> dict[str, Solver]:
    """The best setting by each of the judge's distances, which are often not the same one."""

    @functools.cache
    def rows(solver: Solver, numbers: range) -> Tensor:
        name = f"search/{solver}, {steps} steps, {numbers.start} to {numbers.stop}"
        return subject.kept(name, lambda: subject.rows(solver, numbers, "search"))

    def best(view: str) -> Solver:
        field, first_round = candidates(subject.denoiser, steps)[: subject.sizes.settings], subject.sizes.first_round
        return best_solver(field, rows, lambda x: subject.judge.distances(x, subject.real)[view], first_round)

    return {view: best(view) for view in ("features", "pixels")}


def compare(subject: Subject, steps: int, updates: int, seed: int, **others: object) -> tuple[dict, dict[str, Tensor]]:
    """The figures, and a few images of each sampler. `others` are options of the run, with None for a default."""
    name = f"{subject.name}-{steps}-steps-{updates:04}-updates-seed-{seed}"
    name += "".join(f"-{option}-{value}" for option, value in others.items() if value)
    options = {"num_steps": steps, "max_train_steps": updates, "seed": seed} | others
    folder, record = subject.run(f"suite/{name}", num_validation_images=subject.sizes.validation, **options)
    student = subject.sampler(folder)
    teacher = reference_solver(subject.denoiser, TEACHER_STEPS, Shift(*record["recipe"]["shift"]))
    solvers = best_solvers(subject, 4 if steps == 2 else steps)
    samplers = {"teacher": (f"Teacher, {teacher.steps} steps", teacher), "student": (name, student)}
    samplers |= {f"solver by {view}": (f"{solver}, {solver.steps} steps", solver) for view, solver in solvers.items()}
    result = {"teacher": subject.name, "steps": steps, "updates": updates, "seed": seed}
    result["rows"] = {role: measured(subject, *pair) for role, pair in samplers.items()}
    result |= {key: record[key] for key in ("recipe", "cost", "history")}
    result["verdict"] = {key: value for key, value in record["verdict"].items() if key != "text"}

    pictures = {}
    rival = min(
        (role for role in samplers if role.startswith("solver")), key=lambda role: result["rows"][role]["features"]
    )
    for role in ("teacher", rival, "student"):
        label, sampler = (f"HSIVI, {steps} steps", student) if role == "student" else samplers[role]
        label += "   |   features {features:.3g}   |   pixels {pixels:.3g}".format(**result["rows"][role])
        pictures[label] = subject.teacher.images(next(subject.samples(sampler, range(subject.sizes.pictured)))[0]).cpu()
    return result, pictures


def table_row(result: dict) -> list[object]:
    rows = result["rows"]
    ours, rivals = rows["student"], [row for role, row in rows.items() if role.startswith("solver")]
    best = {view: min(row[view] for row in rivals) for view in ("features", "pixels")}
    cells = ["{features:.3g} / {pixels:.3g}".format(**row) for row in (ours, best, rows["teacher"])]
    run = [
        result["teacher"] + ", fitted prior" * bool(result["recipe"].get("prior_rank")),
        result["steps"],
        result["updates"],
        result["recipe"]["batch_size"],
        round(result["cost"]["seconds"] / 60, 1),
    ]
    return [*run, *cells, f"{ours['recall']:.2f}", result["verdict"]["outcome"]]


def main() -> None:
    parser = suite_arguments(__doc__, [name for name in SUITE if name != "width-32" and SUITE[name].sizes != COSTLY])
    parser.add_argument("--num_steps", type=int, nargs="+", default=[2, 5])
    parser.add_argument("--max_train_steps", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--train_batch_size", type=int, help="To compare teachers whose defaults differ.")
    parser.add_argument("--prior", choices=["fitted"])
    options = parser.parse_args()
    others = {"train_batch_size": options.train_batch_size, "prior": options.prior}
    folder, updates = options.results_dir / "suite", options.max_train_steps
    for subject in (Subject(name, options) for name in options.teachers):
        for steps in options.num_steps:
            result, pictures = compare(subject, steps, updates, options.seed, **others)
            stem = result["rows"]["student"]["name"]
            save_json(folder / f"{stem}.json", result)
            labelled_rows(pictures).save(folder / f"{stem}.webp", quality=85)
    header = [
        "Teacher",
        "Steps",
        "Updates",
        "Batch",
        "Minutes",
        "HSIVI",
        "Best stock solver",
        f"Teacher, {TEACHER_STEPS} steps",
        "Recall",
        "Verdict",
    ]
    save_table(options.results_dir / "suite.md", header, map(table_row, read_results(folder)))


if __name__ == "__main__":
    main()
