"""One run for every step count, beside a sampler that is trained for each count with half the updates.

A gain counts only if recall agrees, and a pretrained network too: so gray samples also go through the colour judge.
"""

import argparse
import statistics

import torch

from benchmarks.images.judges import colour_judge
from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import read_results, save_json, save_table
from hsivi_diffusers.sampling.pictures import labelled_rows

PRETRAINED_SAMPLES = 600


def measure(subject: Subject, options: argparse.Namespace, fewest: int, most: int, seed: int) -> None:
    """One run, on a fitted prior whatever its counts."""
    stem = f"{subject.name}-{fewest}-to-{most}-steps-{options.max_train_steps:04}-updates-seed-{seed}"
    budget = {"max_train_steps": options.max_train_steps, "num_validation_images": 0, "train_batch_size": 16}
    folder, record = subject.run(stem, num_steps=most, min_steps=fewest, seed=seed, **budget)
    judge, rows, pictures = colour_judge(), [], {}
    real = subject.kept("real, pretrained", lambda: subject.real_rows(judge, 2000))
    for steps in range(fewest, most + 1):
        batches = subject.samples(subject.sampler(folder, steps), range(subject.sizes.samples))
        images = torch.cat([subject.teacher.images(x).cpu() for x, _ in batches])
        scores = subject.scores(torch.cat([*map(subject.judge.rows, images.split(100))]))
        pretrained = torch.cat([*map(judge.rows, images[:PRETRAINED_SAMPLES].split(100))])
        rows.append({"steps": steps, "pretrained": judge.distances(pretrained, real)["features"]} | scores)
        pictures[f"HSIVI, {steps} step{'s' * (steps > 1)}"] = images[:16]
    run = {"teacher": subject.name, "counts": [fewest, most], "updates": options.max_train_steps, "seed": seed}
    save_json(options.results_dir / "dial" / f"{stem}.json", run | {"rows": rows, "cost": record["cost"]})
    if not seed:
        labelled_rows(pictures).save(options.results_dir / "dial" / f"{stem}.webp", quality=85)


def table(results: list[dict]) -> list[list[object]]:
    """Each figure is the mean over the seeds."""
    groups: dict[tuple, list[dict]] = {}
    for result in results:
        for row in result["rows"]:
            kind = "{} to {}".format(*result["counts"]) if len(result["rows"]) > 1 else "only this"
            groups.setdefault((result["teacher"], row["steps"], kind, result["updates"]), []).append(row)
    names = "features", "pixels", "recall", "pretrained"
    return [
        [*key, len(rows), *(statistics.mean(row[name] for row in rows) for name in names)]
        for key, rows in sorted(groups.items())
    ]


def main() -> None:
    parser = suite_arguments(__doc__, ["fashion-28"])
    parser.add_argument("--num_steps", type=int, nargs="*", default=[4])
    parser.add_argument("--min_steps", type=int, help="Default: each of --num_steps alone.")
    parser.add_argument("--max_train_steps", type=int, default=800)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    for subject in (Subject(name, options) for name in options.teachers):
        for most in options.num_steps:
            for seed in options.seeds:
                measure(subject, options, options.min_steps or most, most, seed)
    header = ["Teacher", "Steps", "Trained for", "Updates", "Seeds", "Features", "Pixels", "Recall", "ResNet-18"]
    save_table(options.results_dir / "dial.md", header, table(read_results(options.results_dir / "dial")))


if __name__ == "__main__":
    main()
