"""What a teacher's files cannot say about it, checked against what its network takes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.data.arrays import as_row, open_arrays
from hsivi_diffusers.data.conditions import Conditions, open_conditions
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.sampling.network import CHANNELS, LABELS, Classes, Signature, stock_name
from hsivi_diffusers.sampling.pixels import Preparation
from hsivi_diffusers.teacher.conditioning import Conditioning
from hsivi_diffusers.teacher.kinds import Kind

__all__ = ["Usage", "make_conditioning"]


class Usage(NamedTuple):
    """All but the last two are options of a run, by the same names.

    Args:
        hold_out: Whether to keep some conditions from training, and to measure on those alone.
        classes: Those of a stored sampler of this teacher, which stand.
    """

    conditions: Any = None
    condition_first: bool | None = False
    guidance_scale: float = 1.0
    null_class: int | None = None
    latent_scale: float | None = None
    null_condition: Any = None
    sample_shape: Sequence[int] | None = None
    image_range: Sequence[float] | None = None
    center_crop: bool = True
    background: str | None = None
    pictures: bool | None = None
    hold_out: bool = True
    classes: Classes | None = None

    @property
    def preparation(self) -> Preparation:
        return Preparation(self.center_crop, self.background, list(self.image_range or (-1.0, 1.0)))


def make_conditioning(kind: Kind, signature: Signature, usage: Usage, choice: Choice = Choice()) -> Conditioning:
    classes, specs, conditions, labels = signature.classes, dict(signature.conditions), None, list[int]()
    is_stock, is_named = bool(stock_name(kind.network)), not isinstance(usage.conditions, str | os.PathLike | None)
    if is_stock and not specs and (usage.condition_first or (usage.conditions is not None and not is_named)):
        raise HSIVIError("The teacher's network has no channels for a condition. Leave --conditions and its order out.")
    if usage.conditions is not None:
        conditions = open_conditions(usage.conditions, specs, signature.shape[1:], choice, usage.preparation)
        specs = dict(conditions.specs)
        if found := _class_column(conditions, usage.classes or classes, is_stock, usage.classes is not None):
            classes, labels = found
            del specs[classes.name]
            conditions = conditions if specs else None
    embedding = kind.network.config.get("class_embed_type") if is_stock else None
    if embedding and LABELS not in specs and (embedding == "identity" or not classes):
        raise HSIVIError(
            f"The teacher's class_embed_type is {embedding!r}, and its classes cannot be listed. Give examples of "
            "them in Python: conditions={'class_labels': ...}."
        )

    nulls = _nulls(usage.null_condition, Signature(signature.shape, classes, specs))
    null_class = _null_class(kind, signature.classes, classes, usage, nulls)
    if classes and null_class is not None:
        nulls = {classes.name: torch.tensor(null_class)} | nulls
        classes = classes._replace(labels=[label for label in classes.labels if label != null_class])
    if usage.guidance_scale != 1 and not nulls:
        flag = "--null_class" if classes else "--null_condition"
        raise HSIVIError(f"--guidance_scale needs what stood for no condition in training. Set {flag}.")
    return Conditioning(
        classes and classes._replace(labels=list(classes.labels)),
        specs,
        conditions,
        bool(usage.condition_first) and CHANNELS in specs,
        usage.guidance_scale,
        nulls,
        null_class,
        usage.hold_out,
        usage.preparation,
        labels,
    )


def _class_column(
    conditions: Conditions, known: Classes | None, is_stock: bool, is_stored: bool
) -> tuple[Classes, list[int]] | None:
    """The classes that a column of whole numbers stands for, and each row's label.

    A sampler publishes its list of classes, so that list is never the set of values in a user's rows. It is the
    network's own, or all numbers from 0 or 1 up. Other whole numbers, such as ages, are conditions like any other.
    """
    for name, spec in conditions.specs.items():
        if spec["shape"] or spec["dtype"] != "int64" or (is_stock and name != LABELS):
            continue
        labels = conditions.columns[name].read(range(len(conditions))).tolist()
        distinct = sorted(set(labels))
        if known and known.name == name:
            if not is_stored and not set(distinct) <= set(known.labels):
                raise HSIVIError(
                    f"{name} runs from {distinct[0]} to {distinct[-1]}, but the teacher's labels run from 0 to "
                    f"{max(known.labels)}. Correct them, or leave them out."
                )
            return known, labels
        if not known and distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1:
            return Classes(name, distinct), labels
    return None


def _null_class(
    kind: Kind, known: Classes | None, classes: Classes | None, usage: Usage, nulls: Mapping[str, Tensor | None]
) -> int | None:
    if (label := usage.null_class) is None:
        if classes and classes.name in nulls:
            return None if (null := nulls[classes.name]) is None else int(null)
        return kind.null_class if usage.guidance_scale != 1 else None
    if not classes or (known and label != kind.null_class and not (len(known.labels) > 1 and label in known.labels)):
        has_several = known and len(known.labels) > 1
        remedy = (
            f"Set it from 0 to {max(known.labels)}" if known and has_several else "It has no classes, so leave that out"
        )
        raise HSIVIError(f"The teacher does not know the --null_class {label}. {remedy}.")
    return label


def _nulls(source: Any, signature: Signature) -> dict[str, Tensor | None]:
    """From a dict by name, or a file of arrays; or one array or number, for every condition but the class."""
    if source is None:
        return {}
    if isinstance(source, str | os.PathLike):
        try:
            source = float(os.fspath(source))
        except ValueError:
            arrays = {
                name: array[...] for name, array in open_arrays(Path(source).expanduser(), "--null_condition").items()
            }
            source = (
                next(iter(arrays.values())) if len(arrays) == 1 and not arrays.keys() & {*signature.names} else arrays
            )
    named = source if isinstance(source, Mapping) else dict.fromkeys(signature.conditions or signature.names, source)
    nulls = {name: None if value is None else as_row(value) for name, value in named.items()}
    for name, null in nulls.items():
        if name not in signature.names:
            raise HSIVIError(f"--null_condition names {name}, which the teacher is not given. Add it to --conditions.")
        shape = [1, *signature.conditions.get(name, {"shape": []})["shape"]]
        sides = [] if null is None else list(zip(reversed(null.shape), reversed(shape), strict=False))
        if null is not None and (
            null.ndim > len(shape) or any(own != 1 and side not in (own, -1) for own, side in sides)
        ):
            raise HSIVIError(
                f"The null {name} has shape {tuple(null.shape)}. Give one row, of shape {tuple(shape[1:])}."
            )
    return nulls
