"""Does a class-conditional sampler keep its class, and its variety within a class?

The judge is a small classifier that is trained here on the real images, at the teacher's size, and that no run sees.
"Features" is the Fréchet distance from real images on its last layer. "Spread" is the standard deviation of those
features within a class, as a share of the teacher's. Each run is for 1 to 4 steps. Errors are standard errors.
Rows are added to earlier calls'.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import keep_rows, save_table
from hsivi_diffusers.evaluation.diagnostics import share
from hsivi_diffusers.evaluation.distances import frechet, summarise
from hsivi_diffusers.pictures import by_class, labelled_rows
from hsivi_diffusers.teachers.solvers import Sampler, Solver

SAMPLES = 2000
KEY = ("teacher", "sampler", "updates", "seed", "steps")


def train_classifier(images: Tensor, labels: Tensor, updates: int = 600) -> nn.Sequential:
    torch.manual_seed(0)
    sizes = (1, 16, 3, 1), (16, 32, 3, 2), (32, 32, 3, 2)
    network = nn.Sequential(
        *(part for each in sizes for part in (nn.Conv2d(*each, 1), nn.ReLU())),
        *(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, int(labels.max()) + 1)),
    )
    optimizer = torch.optim.Adam(network.parameters())
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, updates)
    for _ in range(updates):
        chosen = torch.randint(len(images), (64,))
        optimizer.zero_grad()
        F.cross_entropy(network(images[chosen] + 0.05 * torch.randn_like(images[chosen])), labels[chosen]).backward()
        optimizer.step()
        rates.step()
    return network.requires_grad_(False)


class Classes:
    def __init__(self, subject: Subject) -> None:
        self.subject, (self.images, labels) = subject, subject.labelled_images(5000)
        self.labels = labels
        weights = subject.kept(
            "classifier", lambda: nn.utils.parameters_to_vector(train_classifier(self.images, labels).parameters())
        )
        self.judge = train_classifier(self.images, labels, updates=4)
        nn.utils.vector_to_parameters(weights, self.judge.parameters())
        self.pictures: dict[str, Any] = {}

    def drawn(self, name: str, sampler: Sampler | Solver) -> tuple[Tensor, Tensor]:
        subject, classes = self.subject, self.subject.denoiser.conditioning
        batches = functools.partial(subject.samples, sampler, range(SAMPLES))
        images = subject.kept(
            f"{name}-images", lambda: torch.cat([subject.teacher.images(x).cpu() for x, _ in batches()])
        )
        return images, torch.tensor(classes.labels(range(SAMPLES)))

    def scores(self, name: str, sampler: Sampler | Solver) -> dict[str, float]:
        images, labels = self.drawn(name, sampler)
        self.pictures[name] = by_class(images, labels.tolist(), {label: str(label) for label in labels.tolist()}, 2)
        features, accuracy = self.judge[:-2](images), share(self.judge(images).argmax(1) == labels)
        spread = torch.stack([features[labels == label].var(0).sum() for label in labels.unique()]).mean().sqrt()
        distance = frechet(summarise(features), summarise(self.judge[:-2](self.images)))
        return accuracy.record("accuracy") | {"features": distance, "spread": float(spread)}


def unlabelled(classes: Classes) -> Tensor:
    """Real images without their labels, of which four in five are of the first two classes."""
    is_common = classes.labels < 2
    common, rare = classes.images[is_common][:800], classes.images[~is_common][:200]
    return classes.subject.teacher.samples(torch.cat([common, rare]))


def rows_of(subject: Subject, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    classes, given = Classes(subject), {"num_steps": 4, "min_steps": 1} | dict(each.split("=") for each in options.set)
    teacher = classes.scores("teacher", subject.many_steps)
    row = {"teacher": subject.name, "sampler": "Teacher", "updates": 0, "seed": 0, "steps": subject.many_steps.steps}
    yield row | teacher | {"spread": 1.0, "verdict": ""}
    given |= {"dataset": unlabelled(classes)} if options.unlabelled else {}
    for seed in options.seeds:
        name = "-".join(map(str, ["classes", options.max_train_steps, seed, options.unlabelled, *options.set]))
        folder, record = subject.run(name, max_train_steps=options.max_train_steps, seed=seed, quiet=True, **given)
        most = record["config"]["num_steps"]
        for steps in sorted({fewest := record["config"]["min_steps"] or most, min(fewest + 1, most), most}):
            scores = classes.scores(f"{name}/{steps}", subject.sampler(folder, steps))
            sampler = ", ".join(
                ["HSIVI", *["with unlabelled images"] * options.unlabelled, *(f"`{each}`" for each in options.set)]
            )
            run = {"sampler": sampler, "updates": options.max_train_steps, "seed": seed, "steps": steps}
            yield (
                row
                | run
                | scores
                | {"spread": scores["spread"] / teacher["spread"], "verdict": record["verdict"]["outcome"]}
            )
    labelled_rows(classes.pictures).save(subject.folder / "classes.png")


def measure(subject: Subject, options: argparse.Namespace) -> None:
    kept = keep_rows(options.results_dir / "classes.jsonl", list(rows_of(subject, options)), KEY)
    header = ["Teacher", "Sampler", "Updates", "Seed", "Steps", "Accuracy", "Features", "Spread", "Verdict"]
    cells = [
        [
            *(row[name] if row["updates"] or name not in ("updates", "seed") else "" for name in KEY),
            f"{row['accuracy']:.3f} ± {row['accuracy_error']:.3f}",
            f"{row['features']:.1f}",
            f"{row['spread']:.2f}",
            row["verdict"],
        ]
        for row in sorted(kept, key=lambda row: (row["teacher"], row["updates"] > 0))
    ]
    save_table(options.results_dir / "classes.md", header, cells)


def arguments() -> argparse.ArgumentParser:
    parser = suite_arguments(__doc__, ["digits", "dit"])
    parser.add_argument("--max_train_steps", type=int, default=1000)
    parser.add_argument("--unlabelled", action="store_true", help="Give imbalanced images with no labels as --dataset.")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--set", nargs="+", default=[], metavar="OPTION=VALUE")
    return parser


def main() -> None:
    options = arguments().parse_args()
    for name in options.teachers:
        measure(Subject(name, options), options)


if __name__ == "__main__":
    main()
