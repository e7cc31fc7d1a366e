"""Every option of a run, defined once. Flags, config files and the record of a run all derive from this."""

import math
import os
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from hsivi_diffusers.errors import HSIVIError, suggestion

__all__ = ["OPTIONS", "DistillConfig", "conflicts", "option_type", "parse_options"]


def _option(default: Any, group: str, help: str, *, low: float = 0, high: float = math.inf, fixed: bool = False) -> Any:
    """`low` and `high` bound a number. A `fixed` option shapes the weights, so cannot change when a run is resumed."""
    return field(default=default, metadata={"group": group, "help": help, "low": low, "high": high, "fixed": fixed})


@dataclass(frozen=True)
class DistillConfig:
    """An option left at None is chosen by the recipe, or from the teacher and the device."""

    teacher: str | None = _option(None, "teacher", "A folder or a Hub repo id.")
    revision: str | None = _option(None, "teacher", "The branch, tag or commit of a repo.")
    variant: str | None = _option(None, "teacher", "The variant of its weights, such as fp16.")
    conditions: str | None = _option(
        None, "teacher", "For a UNet with extra input channels: a folder, zip or data set of images, or an array."
    )
    condition_first: bool = _option(False, "teacher", "The condition comes before the noisy sample.", fixed=True)
    guidance_scale: float = _option(1.0, "teacher", "Distil this classifier-free guidance. 1 is none.", fixed=True)
    null_class: int | None = _option(None, "teacher", "The label that stood for no class in training.", fixed=True)
    latent_scale: float | None = _option(
        None, "teacher", "What latents are divided by for decoding. Default: the decoder's scaling_factor.", low=1e-9
    )

    output_dir: str = _option("hsivi-sampler", "run", "The folder that ends up as a loadable pipeline.")
    overwrite_output_dir: bool = _option(False, "run", "Replace a run that is already there.")
    num_steps: int = _option(5, "run", "Network passes per image: the number of layers.", low=1, fixed=True)
    min_steps: int | None = _option(
        None, "run", "Also take any number of steps from this one up. Default: num_steps alone.", low=1, fixed=True
    )
    max_minutes: float | None = _option(None, "run", "The time for the whole run. With no budget given: 10.", low=0.01)
    max_train_steps: int | None = _option(None, "run", "The number of updates, over all phases.", low=1)
    seed: int = _option(0, "run", "The seed of all noise.", high=2**63 - 1, fixed=True)
    init_from: str | None = _option(None, "run", "Start from this sampler of the same teacher.", fixed=True)

    recipe: Literal["fast", "paper"] = _option("fast", "method", "Ours, or the authors' own.", fixed=True)
    objective: Literal["sm", "lb"] | None = _option(
        None, "method", "Score matching or the lower bound. Default: lb for fast, sm for paper.", fixed=True
    )
    prior: Literal["noise", "fitted"] | None = _option(
        None,
        "method",
        "Start from pure noise, or from a Gaussian that is fitted to the teacher, for which a loop of your own must "
        "call scale_model_input. Default: fitted if min_steps is given.",
        fixed=True,
    )
    variance: Literal["shared", "per_layer", "isotropic"] = _option(
        "shared", "method", "The layers' learned variance: one diagonal, one each, or one number each.", fixed=True
    )
    train_batch_size: int | None = _option(
        None,
        "method",
        "Samples per batch on each device. Default: from the teacher's cost and the device.",
        low=1,
        fixed=True,
    )
    learning_rate: float | None = _option(
        None, "method", "The student's peak learning rate. Default: from the teacher and the batch.", fixed=True
    )
    critic_learning_rate: float | None = _option(
        None, "method", "The critic's peak learning rate. Default: likewise.", fixed=True
    )
    warmup_ratio: float | None = _option(
        None,
        "method",
        "The share of the run that warms up: by regression for fast, by rising learning rates for paper.",
        high=1,
        fixed=True,
    )

    mixed_precision: Literal["no", "fp16", "bf16"] | None = _option(
        None,
        "hardware",
        "Default: bf16 or else fp16 where the device is faster in it, unless the network is very narrow.",
    )
    gradient_accumulation_steps: int = _option(1, "hardware", "Batches per update.", low=1, fixed=True)
    gradient_checkpointing: bool = _option(False, "hardware", "Trade time for memory.")
    compile: bool = _option(False, "hardware", "Compile the networks. It takes minutes, so it serves long runs.")

    num_validation_images: int | None = _option(
        None,
        "validation",
        "Samples in each validation, or 0 for none. Default: what a fifth of the run can pay for.",
        fixed=True,
    )
    report_to: str | None = _option(
        None, "validation", "Accelerate trackers, such as tensorboard or wandb, with commas."
    )

    checkpointing_steps: int | None = _option(
        None, "checkpoints", "Updates between checkpoints. Default: one every five minutes.", low=1
    )
    checkpoints_total_limit: int | None = _option(
        None, "checkpoints", "How many to keep. Default: all with checkpointing_steps, or else 2.", low=1
    )
    resume_from_checkpoint: str | None = _option(None, "checkpoints", "A checkpoint's folder, or `latest`.")

    push_to_hub: bool = _option(False, "hub", "Upload the result. The token comes from `hf auth login` or HF_TOKEN.")
    hub_model_id: str | None = _option(None, "hub", "The repo to upload to. Default: the name of output_dir.")
    hub_private_repo: bool = _option(False, "hub", "Make a new repo private.")

    def __post_init__(self) -> None:
        if self.num_validation_images in range(1, 8):
            raise HSIVIError("num_validation_images is too few to measure by. Set it to 8 or more, or to 0 for none.")
        if self.step_counts.start > self.num_steps:
            raise HSIVIError(f"min_steps cannot be above num_steps, {self.num_steps}. Lower it, or raise --num_steps.")
        if self.recipe == "paper" and (len(self.step_counts) > 1 or self.prior == "fitted"):
            raise HSIVIError("The paper's recipe has one step count and no fitted prior. Leave --recipe paper out.")

    @property
    def step_counts(self) -> range:
        return range(self.min_steps or self.num_steps, self.num_steps + 1)

    @property
    def fits_prior(self) -> bool:
        """Not by default for one step count alone: loops that leave out `scale_model_input` must keep working."""
        return self.prior == "fitted" or (self.prior is None and self.min_steps is not None)


OPTIONS = {option.name: option for option in fields(DistillConfig)}
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def option_type(name: str) -> tuple[type, tuple[str, ...]]:
    """An option's type when it is not None, and its choices if it has any."""
    annotation: Any = OPTIONS[name].type
    if type(None) in typing.get_args(annotation):
        annotation = typing.get_args(annotation)[0]
    return (str, typing.get_args(annotation)) if typing.get_origin(annotation) is Literal else (annotation, ())


def _convert(name: str, value: Any) -> Any:
    """The value in the option's type, from that type or from text. Raises ValueError with what was expected."""
    kind, choices = option_type(name)
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if kind is bool:
        if text.strip().lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[text.strip().lower()]
    if choices:
        if text.strip().lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return text.strip().lower()
    if kind is str:
        if not text:
            raise ValueError("some text")
        return text
    low, high = OPTIONS[name].metadata["low"], OPTIONS[name].metadata["high"]
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    if not (low <= number <= high and number < math.inf and (kind is float or number == int(number))):
        bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"a {'whole ' if kind is int else ''}number {bounds}")
    return kind(number)


def parse_options(options: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Check and convert options from flags, a file or keywords. `-` stands for `_`, and None for not given."""
    parsed = {}
    for key, value in options.items():
        name = key.strip().removeprefix("--").replace("-", "_")
        if name not in OPTIONS:
            raise HSIVIError(f"Unknown option {key!r}{where}. {suggestion(name.lower(), OPTIONS)}")
        if name in parsed:
            raise HSIVIError(f"{name} is set twice{where}. Remove one.")
        if isinstance(value, list | tuple | dict):
            raise HSIVIError(f"{name}{where} holds several values. Set it to one.")
        if value is not None:
            try:
                parsed[name] = _convert(name, value)
            except ValueError as expected:
                raise HSIVIError(f"{name}{where} cannot be {value!r}. Set --{name} to {expected}.") from None
    return parsed


def conflicts(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The given options that a stored run cannot be resumed with."""
    return [
        f"--{name} is {value}, but the run has {'its default' if stored.get(name) is None else stored[name]}"
        for name, value in given.items()
        if OPTIONS[name].metadata["fixed"] and stored.get(name) != value
    ]
