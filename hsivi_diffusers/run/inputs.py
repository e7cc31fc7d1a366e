"""From a command's options to what the reader and the teacher's loader take."""

from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.data import IN_MEMORY, DataOptions

__all__ = ["choice_of", "values_of"]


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
