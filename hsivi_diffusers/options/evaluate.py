"""Every option of an evaluation, defined once for its flags and its keywords."""

from dataclasses import dataclass
from typing import Literal

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.data import DataOptions
from hsivi_diffusers.options.declaring import option

__all__ = ["EvaluateConfig"]


@dataclass(frozen=True)
class EvaluateConfig(DataOptions):
    teacher: str | None = option(None, "sampler", "A folder or repo id. Default: the one that the sampler came from.")
    num_inference_steps: tuple[int, ...] | None = option(
        None, "sampler", "One or more of those that it takes, such as 1,2,5. Default: a row for each.", low=1
    )

    features: Literal["inception", "inception-legacy", "dinov2", "views"] | None = option(
        None,
        "table",
        "Only Inception's give a FID. Default: inception, or views if the samples are no pictures.",
        objects=True,
    )
    num_samples: int = option(50_000, "table", "For each of the sampler's own rows.", low=1)
    num_teacher_samples: int = option(
        10_000, "table", "The most for each rival's row, and for a reference of the teacher's own samples.", low=1
    )
    baselines: Literal["none", "best", "all"] = option(
        "best", "table", "No stock solver, the best one, or the best setting of each."
    )
    solver_steps: tuple[int, ...] | None = option(
        None, "table", "The solvers get a row at each. Default: the sampler's counts, and twice the most.", low=1
    )
    teacher_steps: tuple[int, ...] | None = option(
        None, "table", "A row for the teacher at each, such as 20,50. Default: 20, with --dataset and baselines.", low=1
    )
    seed: int = option(0, "table", "The seed of all noise.")

    mixed_precision: Literal["no", "fp16", "bf16"] | None = option(
        None, "hardware", "Of the network, in every row. Default: what `distill` would choose on this device."
    )
    batch_size: int = option(32, "hardware", "It is halved if it does not fit in memory.", low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver_steps and self.baselines == "none":
            raise HSIVIError("--solver_steps asks for stock solvers, and --baselines none for none. Leave one out.")
