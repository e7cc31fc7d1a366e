"""Does evaluation's peak memory stay flat from 5,000 to 50,000 samples? Random rows stand in for Inception's."""

import resource

import torch

from benchmarks.report import arguments, save_table
from hsivi_diffusers.evaluation.evaluate import Bench
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER


def main() -> None:
    options = arguments(__doc__).parse_args()
    bench = Bench(load_teacher(DEMO_TEACHER), lambda images: torch.rand(len(images), 2048), batch_size=32, seed=0)

    def noise(x: torch.Tensor, *_: object) -> torch.Tensor:
        return x.sigmoid()

    reference, rows = bench.summarise(bench.images(noise, 5000, 1), 5000, "Reference"), []
    for count in (5000, 50_000):
        bench.row("Noise", "", 0, noise, reference, count)
        rows.append([count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024])
    save_table(options.output_dir / "evaluation_memory.md", ["Samples", "Peak, MiB"], rows)


if __name__ == "__main__":
    main()
