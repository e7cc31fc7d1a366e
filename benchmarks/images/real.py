"""Quality for the time spent on a real teacher: one whole `hsivi distill` command, and then `evaluate` on DINOv2.

Arguments that are not listed here go to `hsivi distill`. Rows are added to those of earlier calls, and compare only
with the same teacher's. Times compare only between runs on one machine, under one load. "Verdict" is the run's own.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.report import Row, arguments, keep_rows, save_table
from hsivi_diffusers import evaluate
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record

DIAGNOSED = 32  # Without solvers, the samples in which copies are looked for. Each takes 20 steps of the teacher too.
HEADER = ["Teacher", "Sampler", "Minutes", "Updates", "Steps", "Samples", "KD-DINOv2-S", "Recall", "Copies", "Verdict"]


def distilled(options: argparse.Namespace, flags: list[str]) -> tuple[Path, float]:
    """The run's folder, and the minutes that its command took."""
    folder = (options.output_dir / "real" / Path(options.teacher).name / options.name).absolute()
    if not (timing := folder / layout.LOGS / "minutes.txt").is_file():
        command = [sys.executable, "-m", "hsivi_diffusers", "distill", "--teacher", options.teacher, *flags]
        started = time.monotonic()
        subprocess.run([*command, "--output_dir", folder, "--overwrite_output_dir"], check=True)
        timing.parent.mkdir(exist_ok=True)
        timing.write_text(str((time.monotonic() - started) / 60))
    return folder, float(timing.read_text())


def rows_of(options: argparse.Namespace, folder: Path, minutes: float) -> Iterator[Row]:
    run, rivals = optional_record(folder / layout.RUN), options.samples if options.solver_steps else DIAGNOSED
    sizes = {"num_samples": options.samples, "num_teacher_samples": rivals, "num_inference_steps": options.steps}
    solvers = {"solver_steps": options.solver_steps} if options.solver_steps else {"baselines": "none"}
    evaluation = evaluate(folder, dataset=options.test_images, features="dinov2", **solvers, **sizes)
    for row in evaluation["rows"]:
        if row["role"] == "real" or (row["role"] == "teacher" and not options.solver_steps):
            continue
        shown = {"teacher": Path(options.teacher).name, "sampler": row["sampler"], "steps": row["steps"]}
        shown |= {key: row[key] for key in ("samples", "distance", "distance_error", "recall", "images_per_second")}
        if row["sampler"] == "HSIVI":
            shown |= {"sampler": options.name, "minutes": minutes, "updates": run["cost"]["updates"]}
            shown |= {"copies": row["copies"] if run["dataset"] else None, "verdict": run["verdict"]["outcome"]}
        yield shown


def cells(row: Row) -> list[object]:
    cost = [f"{row['minutes']:.0f}", row["updates"]] if "minutes" in row else ["", ""]
    figures = [f"{row['distance']:.2f} ± {row['distance_error']:.2f}", f"{row['recall']:.2f}"]
    copies = "" if row.get("copies") is None else f"{row['copies']:.0%}"
    verdict = row.get("verdict", "")
    return [row["teacher"], row["sampler"], *cost, row["steps"], row["samples"], *figures, copies, verdict]


def main() -> None:
    parser = arguments(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("name", help="Of the run, in the table.")
    parser.add_argument("--teacher", default="google/ddpm-cifar10-32")
    parser.add_argument("--test_images", required=True, help="A folder of images that neither network has seen.")
    parser.add_argument("--steps", help="The counts to evaluate, such as 1,2,5. Default: all.")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--solver_steps", help="Add rows for the best stock solver at these counts, and the teacher.")
    options, flags = parser.parse_known_args()
    rows = [*rows_of(options, *distilled(options, flags))]
    kept = keep_rows(options.results_dir / "real.jsonl", rows, ("teacher", "sampler", "steps"))
    ordered = sorted(kept, key=lambda row: (row["teacher"], "minutes" in row))
    save_table(options.results_dir / "real.md", HEADER, map(cells, ordered))


if __name__ == "__main__":
    main()
