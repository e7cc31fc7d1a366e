"""Every option of an evaluation, defined once for its flags and its keywords."""

from dataclasses import dataclass
from typing import Literal

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import option

__all__ = ["EvaluateConfig"]


@dataclass(frozen=True)
class EvaluateConfig:
    teacher: str | None = option(None, "sampler", "A folder or repo id. Default: the one that the sampler came from.")
    conditions: str | None = option(None, "sampler", "If it takes any. Default: those held out from its training.")
    num_inference_steps: tuple[int, ...] | None = option(
        None, "sampler", "One or more of those that it takes, such as 1,2,5. Default: a row for each.", low=1
    )

    dataset: str | None = option(
        None, "table", "A Hub data set, a folder or a zip. Default: the teacher's own samples."
    )
    split: str | None = option(None, "table", "A split of the data set, or a subfolder. Default on the Hub: train.")
    features: Literal["inception", "dinov2"] = option("inception", "table", "Only Inception's give a FID.")
    num_samples: int = option(50_000, "table", "For each of the sampler's own rows.", low=1)
    num_teacher_samples: int = option(
        10_000, "table", "The most for each rival's row, and for a reference of the teacher's own samples.", low=1
    )
    baselines: Literal["none", "best", "all"] = option(
        "best", "table", "No stock solver, the best one, or the best setting of each: at equal steps and twice as many."
    )
    seed: int = option(0, "table", "The seed of all noise.")

    mixed_precision: Literal["no", "fp16", "bf16"] | None = option(
        None, "hardware", "Of the UNet, in every row. Default: what `distill` would choose on this device."
    )
    batch_size: int = option(32, "hardware", "It is halved if it does not fit in memory.", low=1)

    def __post_init__(self) -> None:
        if self.split and not self.dataset:
            raise HSIVIError("--split names a part of a data set. Add --dataset, or leave --split out.")
