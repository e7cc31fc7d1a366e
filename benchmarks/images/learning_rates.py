"""Is the default learning rate within a factor of 2 of the best, across widths and batches?

Each run distils a teacher to 2 steps with the student's and the critic's learning rates at one multiple of their
defaults. Its score is the geometric mean of the judge's two distances.
"""

import math

from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import keep_rows, save_table

MULTIPLES = (1, 0.25, 0.5, 2, 4)


def sweep(subject: Subject, batch: int, updates: int) -> list[dict]:
    results: list[dict] = []
    options = {"num_steps": 2, "max_train_steps": updates, "train_batch_size": batch, "num_validation_images": 0}
    for multiple in MULTIPLES:
        rates = {name: multiple * results[0][name] for name in ("learning_rate", "critic_learning_rate") if results}
        folder, record = subject.run(f"rates-{batch}-{updates}-{multiple}", **options, **rates)
        scores = subject.scores(subject.rows(subject.sampler(folder)))
        run = {"teacher": subject.name, "batch": batch, "updates": updates, "multiple": multiple}
        results.append(run | record["chosen"] | scores)
    return results


def main() -> None:
    parser = suite_arguments(__doc__, ["width-32", "width-128"])
    parser.add_argument("--batches", type=int, nargs="+", default=[4, 16, 64])
    parser.add_argument("--max_train_steps", type=int, default=200)
    options = parser.parse_args()
    path, key = options.results_dir / "learning_rates.jsonl", ("teacher", "batch", "multiple")
    for subject in (Subject(name, options) for name in options.teachers):
        for batch in options.batches:
            kept = keep_rows(path, sweep(subject, batch, options.max_train_steps), key)

    rows = []
    for first in range(0, len(kept), len(MULTIPLES)):
        results = sorted(kept[first : first + len(MULTIPLES)], key=lambda run: run["multiple"] != 1)
        scores = {run["multiple"]: math.sqrt(run["features"] * run["pixels"]) for run in results}
        default = [results[0][key] for key in ("teacher", "batch", "updates", "learning_rate")]
        rows.append([*default, *(scores[multiple] for multiple in sorted(MULTIPLES)), min(scores, key=scores.get)])
    header = [
        "Teacher",
        "Batch",
        "Updates",
        "Default",
        *(f"× {multiple}" for multiple in sorted(MULTIPLES)),
        "Best multiple",
    ]
    save_table(options.results_dir / "learning_rates.md", header, rows)


if __name__ == "__main__":
    main()
