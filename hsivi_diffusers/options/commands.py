"""Every option of every command. Flags, keywords, config files and the record of a run all derive from these."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from PIL import ImageColor

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import declared, option

IN_MEMORY = "<in memory>"  # In a run's record, for an option that was given as an object.


def check_range(name: str, values: tuple[float, ...] | None) -> None:
    if values is not None and (len(values) != 2 or values[0] == values[1]):
        raise HSIVIError(f"{name} takes the values of black and of white. Set it like --{name}=0,1.")


@dataclass(frozen=True)
class DataOptions:
    dataset: str | None = option(
        None,
        "data",
        "Real samples: a Hub data set, a folder, a zip or an array. Default: the teacher's own.",
        aliases=("dataset_name", "train_data_dir"),
        objects=True,
    )
    split: str | None = option(
        None, "data", "A split of the data set, or a subfolder. Default: train, if there is one."
    )
    dataset_config_name: str | None = option(None, "data", "The config of a Hub data set that has several.")
    image_column: str | None = option(None, "data", "The column, array or folder that holds the samples.")
    label_column: str | None = option(None, "data", "The column that holds their classes.")
    dataset_range: tuple[float, ...] | None = option(
        None, "data", "The stored values of black and white, such as 0,1 or 0,4095.", low=-1e30
    )
    conditions: str | None = option(
        None, "data", "Examples of what the network is given, in the same forms, or as named arrays.", objects=True
    )
    conditioning_image_column: str | None = option(None, "data", "The column or folder that holds the conditions.")
    null_condition: str | None = option(
        None, "data", "For guidance, what stood for no condition: a number, or a file of arrays.", objects=True
    )
    metric: str | None = option(
        None,
        "data",
        "energy, or in Python a function, to judge by in place of a distance. Default: energy, if the data go with the "
        "conditions and are no pictures.",
        objects=True,
    )

    def __post_init__(self) -> None:
        check_range("dataset_range", self.dataset_range)
        for name in ("split", "image_column", "label_column", "dataset_range"):
            if getattr(self, name) and not self.dataset:
                raise HSIVIError(f"--{name} says how to read a data set. Add --dataset, or leave --{name} out.")

    def values(self, objects: Mapping[str, Any]) -> dict[str, Any]:
        """The options by name, with those that were given in memory in their places."""
        values = vars(self) | dict(objects)
        if missing := [name for name, value in values.items() if isinstance(value, str) and value == IN_MEMORY]:
            raise HSIVIError(
                f"The run was given its {missing[0]} in memory. Pass the same {missing[0]}= again, in Python."
            )
        return values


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
    teacher_sampler: str | None = option(
        None,
        "teacher",
        "The sampler to learn: a scheduler of Diffusers, such as DDIM or UniPC; ode or sde, which are DPM-Solver++; "
        "or in Python a scheduler or a function. Default: ode, or sde in a long run for up to 2 steps.",
        fixed=True,
        objects=True,
    )
    teacher_steps: int | None = option(
        None, "teacher", "Its number of steps. Default: 12 for ode and sde, and 50 for a scheduler.", low=1, fixed=True
    )
    pretrained_features: bool = option(
        True,
        "data",
        "For colour pictures, also match the features of two ImageNet ResNets, which are downloaded. Default: on.",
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
    weights: Literal["frozen", "all"] | None = option(
        None,
        "method",
        "Stop after the plans, or then train the weights. Default: all, unless max_minutes is too short for that.",
    )
    objective: Literal["sm", "lb"] | None = option(
        None, "method", "Score matching or the lower bound. Default: lb for fast, sm for paper.", fixed=True
    )
    prior: Literal["noise", "fitted"] | None = option(
        None,
        "method",
        "Start from pure noise, or from a Gaussian that is fitted to the teacher. Default: fitted, if it takes no "
        "conditions but a class.",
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
        "The share of the run that fits the plans alone for fast, and raises the learning rates for paper.",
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
        "Samples in each validation, or 0 for none. Default: as many as fit in a fifth of the run.",
        fixed=True,
    )
    validation_features: Literal["dinov2", "views"] | None = option(
        None,
        "validation",
        "Default: dinov2 for pictures, if it can be downloaded and the run is long enough.",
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
    hub_private_repo: bool | None = option(
        None, "hub", "Make a new repo private. Default: if the run is given a data set or conditions."
    )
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
        if self.recipe == "paper" and self.weights == "frozen":
            raise HSIVIError("The paper's recipe has no plans to fit. Leave --recipe paper or --weights frozen out.")
        if self.weights == "frozen" and self.warmup_ratio not in (None, 1):
            raise HSIVIError("With --weights frozen, the whole run fits the plans. Leave --warmup_ratio out.")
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


def conflicts(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The given options that a stored run cannot be resumed with."""
    return [
        f"--{name} is {value}, but the run has {'its default' if stored.get(name) is None else stored[name]}"
        for name, value in given.items()
        if declared(DistillConfig)[name].metadata["fixed"]
        and stored.get(name) != (list(value) if isinstance(value, tuple) else value)
    ]


# The options of `hsivi demo`, where they are not those of `hsivi distill`.
DEMO_TEACHER = "hsivi:fashion-mnist"
DEMO = {"teacher": DEMO_TEACHER, "output_dir": "hsivi-demo", "min_steps": 1, "max_minutes": 9.5}


@dataclass(frozen=True)
class EvaluateConfig(DataOptions):
    teacher: str | None = option(None, "sampler", "A folder or repo id. Default: the one that the sampler came from.")
    num_inference_steps: tuple[int, ...] | None = option(
        None, "sampler", "One or more of those that it takes, such as 1,2,5. Default: a row for each.", low=1
    )

    features: Literal["inception", "inception-legacy", "dinov2", "views"] | None = option(
        None,
        "table",
        "Only Inception's give a FID. Default: inception, those that made --statistics, or views if the samples are "
        "no pictures.",
        objects=True,
    )
    inception_weights: str | None = option(
        None, "table", "Your copy of inception-2015-12-05.pt. Default: it is downloaded, from where clean-fid does."
    )
    statistics: str | None = option(None, "table", "A .npz file of the reference's mu and sigma, for the FID.")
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
    teacher_sampler: str | None = option(
        None, "table", "How the teacher is run, as for `distill`. Default: as in the sampler's run.", objects=True
    )
    teacher_steps: tuple[int, ...] | None = option(
        None, "table", "A row for the teacher at each, such as 20,50. Default: as in the sampler's run.", low=1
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


@dataclass(frozen=True)
class SampleConfig:
    num_samples: int = option(64, "samples", "How many.", low=1)
    num_inference_steps: int | None = option(None, "samples", "Of those that it takes. Default: the most.", low=1)
    class_labels: tuple[str, ...] | None = option(None, "samples", "Numbers or names, taken in turn. Default: all.")
    conditions: str | None = option(None, "samples", "Images or arrays, taken in turn, if it takes any.")
    conditioning_image_column: str | None = option(None, "samples", "The column or folder that holds them.")
    seed: int = option(0, "samples", "The seed of all noise.", high=2**63 - 1)
    batch_size: int = option(32, "samples", "It is halved if it does not fit in memory.", low=1)

    output_dir: str = option(
        "samples", "files", "With classes, it also gets a metadata.csv of labels, for imagefolder."
    )
    output_type: Literal["pil", "latent", "npz"] = option(
        "pil", "files", "latent writes the raw values as .npy files, and npz all pictures as one samples.npz."
    )
    grid: bool = option(False, "files", "Write grid.png in place of one file for each image.")
    overwrite_output_dir: bool = option(False, "files", "Replace files of the same names.")

    def __post_init__(self) -> None:
        if self.grid and self.output_type != "pil":
            raise HSIVIError(
                f"A grid is a picture, and {self.output_type} gives arrays. Leave --grid or --output_type out."
            )
