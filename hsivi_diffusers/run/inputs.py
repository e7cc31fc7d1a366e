"""From a command's options to what the reader and the teacher's loader take."""

from collections.abc import Callable, Mapping
from typing import Any

from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.data import IN_MEMORY, DataOptions
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["choice_of", "open_dataset", "values_of"]


def values_of(options: DataOptions, objects: Mapping[str, Any]) -> dict[str, Any]:
    """The options by name, with those that were given in memory in their places."""
    values = vars(options) | dict(objects)
    if missing := [name for name, value in values.items() if isinstance(value, str) and value == IN_MEMORY]:
        raise HSIVIError(f"The run was given its {missing[0]} in memory. Pass the same {missing[0]}= again, in Python.")
    return values


def choice_of(options: DataOptions, flag: str) -> Choice:
    """Conditions are of the data set's split and config if they come from the same place."""
    if flag == "--dataset":
        return Choice(flag, options.split, options.dataset_config_name, options.image_column, options.label_column)
    is_same = options.conditions == options.dataset != IN_MEMORY
    config_name = options.dataset_config_name if is_same or not options.dataset else None
    return Choice(flag, options.split if is_same else None, config_name, options.conditioning_image_column)


def open_dataset(
    options: DataOptions, source: Any, teacher: Teacher, say: Callable[[str], object], fewest: int = 0
) -> Dataset:
    """`say` hears of rows that cannot be read."""
    conditioning, rows = teacher.denoiser.conditioning, open_rows(source, choice_of(options, "--dataset"))
    if len(rows) < fewest:
        found = f"{len(rows)} rows" + f" ({rows.where})" * bool(rows.where)
        raise HSIVIError(f"--dataset has only {found}. Give it {fewest} or more, or leave it out.")
    return Dataset(rows, teacher.space, options.dataset_range, say, bool(conditioning.turns), conditioning.conditions)
