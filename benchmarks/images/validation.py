"""Do the built-in views, on which a run validates without DINOv2, rank samplers as an independent judge does?

For each teacher there are over twenty sets of samples: from stock solvers, from the suite's students, from students
that are untrained or hardly trained, and the teacher's own, spoiled in five ways. Validation measures each as a run
does. The judge measures it against other samples of the teacher, on its features and on its pixels.
Run `benchmarks.images.suite` first, for the students.
"""

from collections.abc import Callable, Iterator

import torch
from scipy.stats import spearmanr
from torch import Tensor

from benchmarks.images.runs import Subject, sampler_of, suite_arguments
from benchmarks.images.spoiling import spoiled
from benchmarks.report import keep_rows, save_table
from hsivi_diffusers.evaluation.diagnostics import variety
from hsivi_diffusers.evaluation.distances import SlicedDistance
from hsivi_diffusers.evaluation.views import describe, sketch
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.scoring.verdict import COLLAPSED
from hsivi_diffusers.storage import layout
from hsivi_diffusers.teachers.solvers import Sampler, Solver

TEACHERS = ["cosine-v"]
COUNT = 160
SOLVERS = [
    ("DDIM", 1, "trailing"),
    ("DDIM", 2, "leading"),
    ("DDIM", 3, "trailing"),
    ("DDPM", 4, "leading"),
    ("DPM-Solver++", 3, "karras"),
    ("UniPC", 4, "leading"),
    ("UniPC", 6, "trailing"),
    ("DPM-Solver++", 8, "karras"),
]


def sets(
    subject: Subject, samples: Callable[[str, Sampler | Solver], Tensor], own: Tensor
) -> Iterator[tuple[str, Tensor]]:
    denoiser = subject.denoiser
    for solver in (Solver(*settings, clipped=denoiser.clip is not None) for settings in SOLVERS):
        yield (name := f"{solver}, {solver.steps} steps"), samples(name, solver)
    yield "Untrained student", samples("untrained", sampler_of(HSIVIPipeline.from_teacher(subject.source, 2)))
    early = [
        subject.run(f"2-steps-{updates}-updates", num_steps=2, max_train_steps=updates, num_validation_images=0)[0]
        for updates in (10, 40)
    ]
    for folder in early + sorted(path.parent for path in subject.folder.glob(f"suite-*/{layout.RUN}")):
        yield folder.name, samples(folder.name, subject.sampler(folder))
    yield "The teacher's own", own
    features = subject.judge.views(subject.judge.rows(subject.teacher.images(own)))["features"]
    yield from spoiled(own, features, getattr(denoiser.network, "k", 1)).items()


def compare(subject: Subject) -> list[dict]:
    def samples(name: str, sampler: Sampler | Solver, seed: str = "sets") -> Tensor:
        drawn = subject.samples(sampler, range(COUNT), seed)
        return subject.kept(f"validation/{name}", lambda: torch.cat([x.cpu() for x, _ in drawn]))

    def described(x: Tensor) -> Tensor:
        return torch.cat([describe(subject.denoiser.clipped(batch)) for batch in x.split(32)])

    def judged(x: Tensor) -> Tensor:
        return torch.cat([subject.judge.rows(subject.teacher.images(batch)) for batch in x.split(32)])

    def sketched(x: Tensor) -> dict[str, Tensor]:
        return {"values": sketch(subject.denoiser.clipped(x)), "group": torch.zeros(len(x))}

    own, for_validation, for_judge = (samples(f"teacher-{k}", subject.many_steps, f"teacher {k}") for k in range(3))
    distance, judge_rows = SlicedDistance(described(for_validation)), judged(for_judge)
    results = []
    for name, x in sets(subject, samples, own):
        row = {"teacher": subject.name, "set": name, "distance": distance.value(described(x))}
        row["variety"] = variety(sketched(x), sketched(for_validation)).value
        results.append(row | subject.judge.distances(judged(x), judge_rows))
    return results


def main() -> None:
    options, rows = suite_arguments(__doc__, TEACHERS).parse_args(), []
    for name in options.teachers:
        kept = keep_rows(options.results_dir / "validation.jsonl", compare(Subject(name, options)), ("teacher", "set"))
    for name in dict.fromkeys(row["teacher"] for row in kept):
        results = [row for row in kept if row["teacher"] == name]
        own, *judges = ([each[key] for each in results] for key in ("distance", "features", "pixels"))
        collapsed = [each["variety"] < COLLAPSED for each in results if each["set"].startswith("Collapsed")]
        correlations = [f"{spearmanr(own, judge)[0]:.2f}" for judge in judges]
        rows.append([name, len(results), *correlations, f"{sum(collapsed)} of {len(collapsed)}"])
    header = ["Teacher", "Sets", "Rank correlation with features", "With pixels", "Collapses seen"]
    save_table(options.results_dir / "validation.md", header, rows)


if __name__ == "__main__":
    main()
