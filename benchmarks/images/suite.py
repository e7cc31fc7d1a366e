"""The defaults on the teachers of the suite, beside stock solvers, by an independent judge of real images.

Each distillation is given only the teacher, the steps, a budget in updates and any --set options. Rows are added to
those of earlier calls, so the suite can be run in parts. Each teacher's folder gets a picture of the last call's.
"""

import argparse
import itertools
import statistics
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import keep_rows, save_table
from hsivi_diffusers.pictures import labelled_rows
from hsivi_diffusers.teachers.solvers import Sampler, Solver, candidates, ranked_solvers

Row = dict[str, Any]
KEY = ("teacher", "sampler", "updates", "steps")
PICTURED = 16


def scored(subject: Subject, name: str, sampler: Sampler | Solver, /, **row: object) -> Row:
    row |= subject.scores(subject.kept(name, lambda: subject.rows(sampler)))
    errors = {"condition_error": condition_error(subject, sampler)} if subject.usage.conditions else {}
    images = subject.teacher.images(next(subject.samples(sampler, range(PICTURED)))[0]).cpu()
    return {"teacher": subject.name, "updates": 0, "seed": 0, "images": images} | row | errors


def condition_error(subject: Subject, sampler: Sampler | Solver) -> float:
    """The root mean square gap between an upscaler's condition and its sample, shrunk again."""
    from training.train_teacher import downscaled

    gaps = [downscaled(x.clamp(-1, 1), 4) - rows["condition"] for x, rows in subject.samples(sampler, range(256))]
    return float(torch.cat(gaps).square().mean().sqrt())


def best_solvers(subject: Subject, steps: int) -> set[Solver]:
    """The best setting by each of the judge's distances, which are often not the same one."""

    def rows(solver: Solver, count: int) -> Tensor:
        name = f"search/{solver}, {steps} steps, {count} samples"
        return subject.kept(name, lambda: subject.rows(solver, range(count), "search"))

    def best(view: str) -> Solver:
        def distance(solver: Solver, count: int) -> float:
            return subject.judge.distances(rows(solver, count), subject.real)[view]

        field = candidates(subject.denoiser, steps)[: subject.sizes.settings]
        return ranked_solvers(field, distance, subject.sizes.first_round)[0]

    return {best(view) for view in ("features", "pixels")}


def rival_rows(subject: Subject, counts: list[int]) -> Iterator[Row]:
    solvers = [("Teacher", subject.many_steps)] if counts else []
    for name, solver in solvers + [(str(solver), solver) for n in counts for solver in best_solvers(subject, n)]:
        yield scored(subject, f"{name}, {solver.steps} steps", solver, sampler=name, steps=solver.steps)


def student_rows(subject: Subject, most: int, seed: int, options: argparse.Namespace) -> Iterator[Row]:
    """At its two fewest counts and its most."""
    settings, updates = dict(setting.split("=") for setting in options.set), options.max_train_steps
    fewest = int(settings.get("min_steps", most))
    with_images = ["with images"] if options.with_images else []
    sampler = ", ".join(["HSIVI", *with_images, *(f"`{each}`" for each in options.set)])
    settings |= {"dataset": subject.data, "split": "train"} if options.with_images else {}
    name = "-".join(map(str, ["suite", most, updates, seed, *with_images, *options.set]))
    folder, record = subject.run(
        name, num_steps=most, max_train_steps=updates, seed=seed, num_validation_images=0, **settings
    )
    run = {"sampler": sampler, "updates": updates, "seed": seed, "seconds": record["cost"]["seconds"]}
    for steps in sorted({fewest, min(fewest + 1, most), most}):
        yield scored(subject, f"{name}/judged-{steps}", subject.sampler(folder, steps), steps=steps, **run)


def table(rows: list[Row]) -> Iterator[list[object]]:
    """The mean over the seeds, and for the features half their range."""
    groups: dict[tuple, list[Row]] = {}
    for row in sorted(rows, key=lambda row: (row["teacher"], row["updates"] > 0, row["sampler"] != "Teacher")):
        groups.setdefault(tuple(row[name] for name in KEY), []).append(row)
    for (teacher, sampler, updates, steps), runs in groups.items():
        features, recall, pixels = ([run[name] for run in runs] for name in ("features", "recall", "pixels"))
        spread = f" ± {(max(features) - min(features)) / 2:.1f}" if len(runs) > 1 else ""
        figures = f"{statistics.mean(features):.1f}{spread}", f"{statistics.mean(recall):.2f}", statistics.mean(pixels)
        yield [teacher, sampler, f"{updates:,}" if updates else "", steps, *figures]


def main() -> None:
    parser = suite_arguments(__doc__, ["flow"])
    parser.add_argument("--num_steps", type=int, nargs="*", default=[2, 5])
    parser.add_argument("--max_train_steps", type=int, default=600)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--with_images", action="store_true", help="Distil with the training split as --dataset.")
    parser.add_argument("--set", nargs="+", default=[], metavar="OPTION=VALUE", help="Such as min_steps=1.")
    parser.add_argument("--solver_steps", type=int, nargs="+", default=[], help="Measure these, and the teacher.")
    options = parser.parse_args()
    for subject in (Subject(name, options) for name in options.teachers):
        runs = [student_rows(subject, most, seed, options) for most in options.num_steps for seed in options.seeds]
        rows = [*itertools.chain(rival_rows(subject, options.solver_steps), *runs)]
        pictures = {f"{row['sampler'].split(', `')[0]}: {row['steps']} step(s)": row.pop("images") for row in rows}
        labelled_rows(pictures).save(subject.folder / "suite.png")
        kept = keep_rows(options.results_dir / "suite.jsonl", rows, (*KEY, "seed"))
    header = ["Teacher", "Sampler", "Updates", "Steps", "Features", "Recall", "Pixels"]
    save_table(options.results_dir / "suite.md", header, table(kept))


if __name__ == "__main__":
    main()
