"""Every option of a run, defined once. Flags, config files and the record of a run all derive from this."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from PIL import ImageColor

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.data import DataOptions, check_range
from hsivi_diffusers.options.declaring import declared, option

__all__ = ["DistillConfig", "conflicts"]


@dataclass(frozen=True)
class DistillConfig(DataOptions):
    """An option left at None is chosen by the recipe, or from the teacher and the device."""

    teacher: str | None = option(None, "teacher", "A folder or a Hub repo id.")
    revision: str | None = option(None, "teacher", "The branch, tag or commit of a repo.")
    variant: str | None = option(None, "teacher", "The variant of its weights, such as fp16.")
    sample_shape: tuple[int, ...] | None = option(
        None, "teacher", "Of one sample, such as 3,32,32. Default: what the network's config says.", low=1, fixed=True
    )
    condition_first: bool | None = option(
        None, "teacher", "A condition's channels come before the sample's. Default: as the teacher shows.", fixed=True
    )
    guidance_scale: float = option(1.0, "teacher", "Distil this classifier-free guidance. 1 is none.", fixed=True)
    null_class: int | None = option(None, "teacher", "The label that stood for no class in training.", fixed=True)
    latent_scale: float | None = option(
        None, "teacher", "What latents are divided by for decoding. Default: the decoder's scaling_factor.", low=1e-9
    )
    image_range: tuple[float, ...] | None = option(
        None, "teacher", "The values of black and white in its training. Default: -1,1.", low=-1e30, fixed=True
    )
    pictures: bool | None = option(
        None, "teacher", "Its samples are pictures. Default: as their shape and their values show.", fixed=True
    )
    center_crop: bool = option(
        True, "teacher", "Its images were cropped to its shape, and not stretched. Default: on.", fixed=True
    )
    background: str | None = option(
        None,
        "teacher",
        "The colour behind their transparency, or drop, as convert('RGB') does. Default: white.",
        fixed=True,
    )
    pretrained_features: bool = option(
        True,
        "data",
        "For colour pictures, also match the reference on ResNet-18's features, which are downloaded. Default: on.",
        fixed=True,
    )

    output_dir: str = option("hsivi-sampler", "run", "The folder that ends up as a loadable pipeline.")
    overwrite_output_dir: bool = option(False, "run", "Replace a run that is already there.")
    num_steps: int = option(5, "run", "Network passes per image: the number of layers.", low=1, fixed=True)
    min_steps: int | None = option(
        None, "run", "Also take any number of steps from this one up. Default: num_steps alone.", low=1, fixed=True
    )
    max_minutes: float | None = option(
        None, "run", "The time for the whole run. Default: 10, if no budget is given.", low=0.01
    )
    max_train_steps: int | None = option(None, "run", "The number of updates, over all phases.", low=1)
    seed: int = option(0, "run", "The seed of all noise.", high=2**63 - 1, fixed=True)
    init_from: str | None = option(None, "run", "Start from this sampler of the same teacher.", fixed=True)

    recipe: Literal["fast", "paper"] = option("fast", "method", "Ours, or the authors' own.", fixed=True)
    objective: Literal["sm", "lb"] | None = option(
        None, "method", "Score matching or the lower bound. Default: lb for fast, sm for paper.", fixed=True
    )
    prior: Literal["noise", "fitted"] | None = option(
        None,
        "method",
        "Start from pure noise, or from a Gaussian that is fitted to the teacher. Default: fitted.",
        fixed=True,
    )
    variance: Literal["shared", "per_layer", "isotropic"] | None = option(
        None,
        "method",
        "The layers' learned variance: one diagonal, one each, or one number each. Default: isotropic for fast, shared "
        "for paper.",
        fixed=True,
    )
    train_batch_size: int | None = option(
        None,
        "method",
        "Samples per batch on each device. Default: from the teacher's cost and the device.",
        low=1,
        fixed=True,
    )
    learning_rate: float | None = option(
        None, "method", "The student's peak learning rate. Default: from the teacher and the batch.", fixed=True
    )
    critic_learning_rate: float | None = option(
        None, "method", "The critic's peak learning rate. Default: likewise.", fixed=True
    )
    warmup_ratio: float | None = option(
        None,
        "method",
        "The share of the run that warms up: by regression for fast, by rising learning rates for paper.",
        high=1,
        fixed=True,
    )

    mixed_precision: Literal["no", "fp16", "bf16"] | None = option(
        None,
        "hardware",
        "Default: half precision where the device is faster in it, unless the network is very narrow. That is bf16 for "
        "samples of up to 5,000 values, and fp16 for larger ones.",
    )
    gradient_accumulation_steps: int = option(1, "hardware", "Batches per update.", low=1, fixed=True)
    gradient_checkpointing: bool = option(False, "hardware", "Trade time for memory.")
    compile: bool = option(False, "hardware", "Compile the networks. It takes minutes, so it serves long runs.")

    num_validation_images: int | None = option(
        None,
        "validation",
        "Samples in each validation, or 0 for none. Default: what a fifth of the run can pay for.",
        fixed=True,
    )
    validation_features: Literal["dinov2", "views"] | None = option(
        None,
        "validation",
        "Default: dinov2 for pictures, if it can be downloaded and the run can pay for it.",
        fixed=True,
    )
    quiet: bool = option(False, "validation", "Print nothing but warnings.")
    report_to: str | None = option(
        None, "validation", "Accelerate trackers, such as tensorboard or wandb, with commas."
    )

    checkpointing_steps: int | None = option(
        None, "checkpoints", "Updates between checkpoints. Default: one every five minutes.", low=1
    )
    checkpoints_total_limit: int | None = option(
        None, "checkpoints", "How many to keep. Default: all with checkpointing_steps, or else 2.", low=1
    )
    resume_from_checkpoint: str | None = option(
        None, "checkpoints", "A checkpoint's folder, or `latest`, which starts the run if there is none."
    )

    push_to_hub: bool = option(False, "hub", "Upload the result. The token comes from `hf auth login` or HF_TOKEN.")
    hub_model_id: str | None = option(None, "hub", "The repo to upload to. Default: the name of output_dir.")
    hub_private_repo: bool = option(False, "hub", "Make a new repo private.")
    push_user_data: bool = option(
        False, "hub", "Upload even what may show your data: pictures, or a sampler that copies."
    )

    def __post_init__(self) -> None:
        if self.num_validation_images in range(1, 8):
            raise HSIVIError("num_validation_images is too few to measure by. Set it to 8 or more, or to 0 for none.")
        if self.step_counts.start > self.num_steps:
            raise HSIVIError(f"min_steps cannot be above num_steps, {self.num_steps}. Lower it, or raise --num_steps.")
        if self.recipe == "paper" and (len(self.step_counts) > 1 or self.prior == "fitted" or self.dataset):
            raise HSIVIError(
                "The paper's recipe has one step count, no fitted prior and no data set. Leave --recipe paper out."
            )
        super().__post_init__()
        check_range("image_range", self.image_range)
        try:
            ImageColor.getrgb(self.background if self.background not in (None, "drop") else "white")
        except ValueError:
            raise HSIVIError(f"{self.background} is no colour. Set --background to black, #808080 or drop.") from None

    @property
    def folder(self) -> Path:
        return Path(self.output_dir).expanduser()

    @property
    def step_counts(self) -> range:
        return range(self.min_steps or self.num_steps, self.num_steps + 1)

    @property
    def fits_prior(self) -> bool:
        return self.recipe == "fast" and self.prior != "noise"


def conflicts(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The given options that a stored run cannot be resumed with."""
    return [
        f"--{name} is {value}, but the run has {'its default' if stored.get(name) is None else stored[name]}"
        for name, value in given.items()
        if declared(DistillConfig)[name].metadata["fixed"]
        and stored.get(name) != (list(value) if isinstance(value, tuple) else value)
    ]
