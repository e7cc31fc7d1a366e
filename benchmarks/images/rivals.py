"""HSIVI beside other distillers, at equal training time. Each rival's learning rate is tuned, and HSIVI's is not.

A rival's rate moves by factors of 3 until both of its neighbours are worse, in runs a third as long, at the middle one
of its step counts and by the geometric mean of the judge's two distances. HSIVI's time includes measuring the teacher.
It has one run for all counts, as consistency distillation does, and a run for each, as SFD does. The rivals are given
the first one's shift and prior for free.
"""

import functools
import math
import time
from pathlib import Path

from benchmarks.images.distillers import (
    ConsistencyDistillation,
    Distiller,
    ScoreIdentityDistillation,
    TrajectoryRegression,
)
from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import keep_rows, save_table
from hsivi_diffusers import HSIVIScheduler
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.scheduling_hsivi import Prior

COUNTS = (1, 2, 4)
OURS = {"HSIVI": [[1, 2, 4]], "HSIVI-each": [[1], [2], [4]]}
# Each rival's first learning rate, and the counts that each of its runs serves. The first run is the one that is tuned.
RIVALS = {
    "Consistency": (ConsistencyDistillation, 3e-4, [[1, 2, 4]]),
    "SFD": (TrajectoryRegression, 1e-3, [[2], [1], [4]]),
    "SiD": (ScoreIdentityDistillation, 1e-4, [[1]]),
}


def trained(distiller: Distiller, rate: float, seconds: float) -> Distiller:
    started = time.process_time()
    while (progress := (time.process_time() - started) / seconds) < 1:
        distiller.update(rate * min(0.1 + 20 * progress, 1 - 0.95 * progress))
    return distiller


def rival_rows(subject: Subject, name: str, seconds: float) -> list[dict]:
    kind, first, runs = RIVALS[name]
    shift, prior = measurements(*hsivi_run(subject, list(COUNTS), seconds))

    def rows(counts: list[int], measured: list[int], power: int, seconds: float) -> list[dict]:
        distiller = trained(kind(subject.denoiser, shift, prior, counts), rate := first * 3**power, seconds)
        return [
            {"steps": steps, "rate": rate, "updates": distiller.updates}
            | subject.scores(subject.rows(distiller.sampler(steps)))
            for steps in measured
        ]

    @functools.cache
    def score(power: int) -> float:
        (row,) = rows(runs[0], [runs[0][len(runs[0]) // 2]], power, seconds / 3)
        print(name, row, flush=True)
        return product if math.isfinite(product := row["features"] * row["pixels"]) else math.inf

    power = 0
    while (best := min((power, power - 1, power + 1), key=score)) != power:
        power = best
    return [row for counts in runs for row in rows(counts, counts, power, seconds)]


def hsivi_run(subject: Subject, counts: list[int], seconds: float) -> tuple[Path, dict]:
    """Its folder and its record."""
    name = f"rivals-{counts[0]}-to-{counts[-1]}-steps-{seconds:g}-seconds"
    options = {"num_steps": counts[-1], "min_steps": counts[0], "max_minutes": seconds / 60, "num_validation_images": 0}
    return subject.run(name, **options)


def measurements(folder: Path, record: dict) -> tuple[Shift, Prior]:
    """What a run measured of its teacher."""
    config = HSIVIScheduler.load_config(folder / "scheduler")
    return Shift(**record["recipe"]["shift"]), Prior(config["sample_shape"], config["prior"])


def hsivi_rows(subject: Subject, name: str, seconds: float) -> list[dict]:
    runs = [(counts, *hsivi_run(subject, counts, seconds)) for counts in OURS[name]]
    return [
        {"steps": steps, "updates": record["cost"]["updates"]}
        | subject.scores(subject.rows(subject.sampler(folder, steps)))
        for counts, folder, record in runs
        for steps in counts
    ]


def main() -> None:
    parser = suite_arguments(__doc__, ["cosine-v"])
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *RIVALS], default=[*OURS, *RIVALS])
    parser.add_argument("--seconds", type=float, default=100, help="For each run, which should have one thread.")
    options = parser.parse_args()
    path, seconds = options.results_dir / "rivals.jsonl", options.seconds
    for subject in (Subject(name, options) for name in options.teachers):
        for method in options.methods:
            run = {"teacher": subject.name, "method": method, "seconds": seconds}
            rows = (rival_rows if method in RIVALS else hsivi_rows)(subject, method, seconds)
            kept = keep_rows(path, [run | row for row in rows], ("teacher", "steps", "method"))
    names = "teacher", "steps", "method", "updates", "features", "recall", "pixels"
    save_table(path.with_suffix(".md"), [*map(str.title, names)], ([row[name] for name in names] for row in kept))


if __name__ == "__main__":
    main()
