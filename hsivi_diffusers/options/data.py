"""The options that say how data are read, which `distill` and `evaluate` share."""

from dataclasses import dataclass

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import option

__all__ = ["IN_MEMORY", "DataOptions", "check_range"]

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

    def __post_init__(self) -> None:
        check_range("dataset_range", self.dataset_range)
        for name in ("split", "image_column", "label_column", "dataset_range"):
            if getattr(self, name) and not self.dataset:
                raise HSIVIError(f"--{name} says how to read a data set. Add --dataset, or leave --{name} out.")
