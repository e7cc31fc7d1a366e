"""HSIVI beside other distillers, at equal training time. Each rival's learning rate is tuned, and HSIVI's is not.

A rival's rate moves by factors of 3 until both of its neighbours are worse, at the middle one of its step counts and by
the geometric mean of the judge's two distances. HSIVI's time includes measuring the teacher, and one run of it serves
all counts.
"""

import functools
import math
import time

from benchmarks.images.distillers import (
    ConsistencyDistillation,
    Distiller,
    ScoreIdentityDistillation,
    TrajectoryRegression,
)
from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import read_results, save_json, save_table
from hsivi_diffusers.core.bridge import Shift

COUNTS = (1, 2, 4)
# Each rival's first learning rate, and the counts that each of its runs serves. The first run is the one that is tuned.
RIVALS = {
    "Consistency distillation": (ConsistencyDistillation, 3e-4, [[1, 2, 4]]),
    "SFD": (TrajectoryRegression, 1e-3, [[2], [1], [4]]),
    "SiD": (ScoreIdentityDistillation, 1e-4, [[1]]),
}


def trained(distiller: Distiller, rate: float, seconds: float) -> Distiller:
    started = time.process_time()
    while (progress := (time.process_time() - started) / seconds) < 1:
        distiller.update(rate * min(0.1 + 20 * progress, 1 - 0.95 * progress))
    return distiller


def rival_rows(subject: Subject, name: str, shift: Shift, seconds: float) -> list[dict]:
    kind, first, runs = RIVALS[name]

    @functools.cache
    def run(counts: tuple[int, ...], power: int) -> Distiller:
        return trained(kind(subject.denoiser, shift, list(counts)), first * 3**power, seconds)

    @functools.cache
    def row(counts: tuple[int, ...], power: int, steps: int) -> dict:
        scores = subject.judge.scores(subject.rows(run(counts, power).sampler(steps)), subject.real)
        result = {"method": name, "steps": steps, "rate": first * 3**power, "updates": run(counts, power).updates}
        print(result | scores, flush=True)
        return result | scores

    def score(power: int) -> float:
        scores = row(tuple(runs[0]), power, runs[0][len(runs[0]) // 2])
        return product if math.isfinite(product := scores["features"] * scores["pixels"]) else math.inf

    power = 0
    while (best := min((power, power - 1, power + 1), key=score)) != power:
        power = best
    return [row(tuple(counts), power, steps) for counts in runs for steps in counts]


def compare(subject: Subject, seconds: float) -> list[dict]:
    options = {"num_steps": COUNTS[-1], "min_steps": 1, "max_minutes": seconds / 60, "num_validation_images": 0}
    _, record = subject.run(name := f"rivals-{seconds:g}-seconds", **options)
    rows = [
        {"method": "HSIVI", "steps": steps, "updates": record["cost"]["updates"]}
        | subject.judge.scores(subject.rows(subject.sampler(subject.folder / name, steps)), subject.real)
        for steps in COUNTS
    ]
    shift = Shift(*record["recipe"]["shift"])
    return rows + [row for rival in RIVALS for row in rival_rows(subject, rival, shift, seconds)]


def main() -> None:
    parser = suite_arguments(__doc__, ["fashion-28", "cifar10"])
    parser.add_argument("--seconds", type=float, default=120, help="For each run, which should have one thread.")
    options = parser.parse_args()
    folder = options.results_dir / "rivals"
    for name in options.teachers:
        rows = compare(Subject(name, options), options.seconds)
        save_json(folder / f"{name}.json", {"teacher": name, "seconds": options.seconds, "rows": rows})
    table = []
    for result in read_results(folder):
        for method in ("HSIVI", *RIVALS):
            cells = {
                row["steps"]: "{features:.3g} / {pixels:.3g}".format(**row)
                for row in result["rows"]
                if row["method"] == method
            }
            table.append([result["teacher"], result["seconds"], method, *(cells.get(steps, "") for steps in COUNTS)])
    save_table(
        options.results_dir / "rivals.md", ["Teacher", "Seconds", "Method", "1 step", "2 steps", "4 steps"], table
    )


if __name__ == "__main__":
    main()
