"""Does evaluation's peak memory stay flat from 5,000 to 50,000 samples? Random rows stand in for Inception's."""

import resource

import torch
from hsivi_diffusers.run.bench import Bench

from benchmarks.report import arguments, save_table
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.distances import FeatureStream
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER


def main() -> None:
    options = arguments(__doc__).parse_args()
    teacher, limit, rows = load_teacher(DEMO_TEACHER), BatchLimit(32), []
    bench = Bench(teacher, lambda images: torch.rand(len(images), 2048), limit, 0, lambda passes: None)

    def noise(count: int) -> FeatureStream:
        return FeatureStream().extend(bench.features(lambda x, *_: x, 0, range(count), "noise"))

    reference = noise(5000).summary()
    for count in (5000, 50_000):
        bench.figures(noise(count), reference)
        rows.append([count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024])
    save_table(options.results_dir / "evaluation_memory.md", ["Samples", "Peak, MiB"], rows)


if __name__ == "__main__":
    main()
