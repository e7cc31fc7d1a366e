"""Finished samplers of the embedded teacher beside the best stock solver, by an outside judge and by the run's own.

It shows both how good the samplers are and whether the measure that a run judges itself by flatters them.
"""

from pathlib import Path

import torch
from scipy.stats import spearmanr

from benchmarks.images import draw, pixels, stored_sampler
from benchmarks.judges import load_judge
from benchmarks.report import arguments, save_table
from hsivi_diffusers.evaluation.activations import ActivationDistance, activations
from hsivi_diffusers.evaluation.solvers import Solver, reference_solver
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER

SOLVERS = [
    Solver("UniPC", 7, "karras", clipped=False),
    Solver("UniPC", 5, "leading", clipped=True),
    Solver("DPM-Solver++", 5, "trailing", clipped=False),
    Solver("DDIM", 5, "leading", clipped=True),
]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("samplers", type=Path, nargs="+", help="Folders that `hsivi demo` wrote.")
    parser.add_argument("--judge", type=Path, required=True, help="A Python file that defines score(images).")
    options = parser.parse_args()
    score, teacher = load_judge(options.judge), load_teacher(DEMO_TEACHER)

    def features(images: torch.Tensor) -> torch.Tensor:
        return torch.cat([activations(teacher.denoiser, batch, None) for batch in images.split(50)])

    own = ActivationDistance(features(draw(reference_solver(teacher.denoiser, 20), teacher, 500, seed=1)))
    sets = {folder.name: draw(stored_sampler(folder), teacher) for folder in options.samplers}
    sets |= {f"{solver}, {solver.steps} steps": draw(solver, teacher) for solver in SOLVERS}
    rows = [[name, *score(pixels(x, teacher)), own(features(x[:350]))] for name, x in sets.items()]
    save_table(options.output_dir / "samplers.md", ["Sampler", "Features", "Pixels", "The run's own distance"], rows)
    print(f"Rank correlation with features: {spearmanr([row[1] for row in rows], [row[3] for row in rows])[0]:.2f}")


if __name__ == "__main__":
    main()
