"""Where each sample's class and conditions come from, and what stands for none of them under guidance."""

import os
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, spread
from hsivi_diffusers.data.arrays import as_row, open_arrays
from hsivi_diffusers.data.conditions import ConditionTable, open_conditions
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.pipeline_hsivi import CHANNELS, LABELS, stock_name
from hsivi_diffusers.scheduling_hsivi import Classes, Preparation, Signature
from hsivi_diffusers.teachers.kinds import Kind


@dataclass(frozen=True)
class Conditioning:
    """
    Args:
        classes: They take turns, unless they are a column of the `examples`.
        specs: Of each condition but the class, as in a `Signature`.
        examples: The user's rows of those conditions.
        first: Whether a condition that joins the input's channels comes before the sample's.
        guidance_scale: The w of classifier-free guidance, null + w (conditional - null).
        nulls: What stands for no condition there, by name. None leaves that argument out.
        null_class: A label with which no sample is drawn, since it stands for no class.
        hold_out: Whether some examples are kept from training, and the sets that are measured use only those.
        row_labels: The labels as the user listed them, which may be those of a data set's rows.
    """

    classes: Classes | None = None
    specs: Mapping[str, Mapping] = field(default_factory=dict)
    examples: ConditionTable | None = None
    first: bool = False
    guidance_scale: float = 1.0
    nulls: Mapping[str, Tensor | None] = field(default_factory=dict)
    null_class: int | None = None
    hold_out: bool = True
    preparation: Preparation = field(default_factory=Preparation)
    row_labels: Sequence[int] = ()
    _on_device: dict[tuple[str, torch.device], Tensor] = field(default_factory=dict, init=False)

    def __deepcopy__(self, memo: object) -> "Conditioning":
        return self  # Copies of a network share its open files.

    def __bool__(self) -> bool:
        return bool(self.classes or self.specs)

    @property
    def turns(self) -> Classes | None:
        """The classes, if they take turns."""
        classes, examples = self.classes, self.examples
        return None if classes and examples and classes.name in examples.columns else classes

    def _constant(self, name: str, values: Tensor | Sequence[int], device: torch.device) -> Tensor:
        """It is sent to the device once, since sending makes the host wait."""
        if (name, device) not in self._on_device:
            self._on_device[name, device] = torch.as_tensor(values).to(device)
        return self._on_device[name, device]

    def random(self, count: int, generator: torch.Generator, host: random.Random) -> Conditions:
        """For training, on the generator's device. `host` picks the conditions, so that no GPU is waited for."""
        conditions, device = {}, generator.device
        if classes := self.turns:
            picks = torch.randint(len(classes.labels), (count,), generator=generator, device=device)
            conditions[classes.name] = self._constant("", classes.labels, device)[picks]
        if examples := self.examples:
            places = [host.randrange(examples.held_out, len(examples)) for _ in range(count)]
            conditions |= self.read(spread(places, len(examples)), device)
        return conditions

    def labels(self, numbers: Sequence[int]) -> list[int]:
        """Of the samples with these numbers, if the classes take turns."""
        labels = self.turns.labels if self.turns else []
        return [labels[turn] for turn in spread(numbers, len(labels))] if labels else []

    def indices(self, numbers: Sequence[int], training: bool = False) -> list[int]:
        """Of their conditions, if they have any."""
        if not (examples := self.examples):
            return []
        count, held_out = len(examples), examples.held_out if self.hold_out else len(examples)
        places = range(held_out % count, count) if training else range(held_out)
        return spread([places[number % len(places)] for number in numbers], count)

    def read(self, indices: Sequence[int], device: torch.device) -> dict[str, Tensor]:
        return {name: rows.to(device) for name, rows in (self.examples.read(indices) if self.examples else {}).items()}

    def numbered(self, numbers: Sequence[int], device: torch.device, training: bool = False) -> dict[str, Tensor]:
        """For these samples of a set that is measured, or that is for `training` to see.

        A sample's number gives it the same rows in every such set.
        """
        labels = {self.turns.name: torch.tensor(self.labels(numbers), device=device)} if self.turns else {}
        return labels | self.read(self.indices(numbers, training), device)

    def blank(self, count: int, generator: torch.Generator, device: torch.device) -> Conditions:
        """Any valid rows, which need no examples where random values will do."""
        is_read = self.examples and self.examples.columns.keys() != {CHANNELS}
        conditions = self.read([0] * count, device) if is_read else {}
        if classes := self.classes:
            label = 0 if self.null_class == 0 else classes.labels[0]
            conditions[classes.name] = torch.full((count,), label, device=device)
        for name, spec in self.specs.items():
            if name not in conditions:
                conditions[name] = torch.rand(count, *map(abs, spec["shape"]), generator=generator).to(device)
        return conditions

    @property
    def null_values(self) -> dict[str, Any]:
        """The `nulls` as plain numbers, for a fingerprint."""
        return {name: null if null is None else null.tolist() for name, null in sorted(self.nulls.items())}

    def without(self, conditions: Conditions) -> Conditions:
        """The network's conditions for the null side of guidance."""
        others = dict(conditions)
        for name, null in self.nulls.items():
            rows = others.pop(name)
            if null is not None:
                others[name] = self._constant(name, null, rows.device).to(rows.dtype).expand_as(rows)
        return others


class Usage(NamedTuple):
    """All but the last two are options of a run, by the same names.

    Args:
        hold_out: Whether to keep some conditions from training, and to measure on those alone.
        sampler: The scheduler's config of a stored sampler of this teacher. What that says of the samples stands.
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
    sampler: Mapping[str, Any] | None = None

    @property
    def preparation(self) -> Preparation:
        return Preparation(self.center_crop, self.background, list(self.image_range or (-1.0, 1.0)))


def make_conditioning(
    kind: Kind, signature: Signature, usage: Usage, choice: Choice = Choice(), is_latent: bool = False
) -> Conditioning:
    classes, specs, examples, labels = signature.classes, dict(signature.conditions), None, list[int]()
    is_stock, is_named = bool(stock_name(kind.network)), not isinstance(usage.conditions, str | os.PathLike | None)
    if is_stock and not specs and (usage.condition_first or (usage.conditions is not None and not is_named)):
        raise HSIVIError("The teacher's network has no channels for a condition. Leave --conditions and its order out.")
    if usage.conditions is not None:
        expected = specs | (usage.sampler["conditions"] if usage.sampler else {})
        shape = signature.shape
        examples = open_conditions(usage.conditions, expected, shape[1:], choice, usage.preparation, shape, is_latent)
        specs = dict(examples.specs)
        if found := _class_column(examples, classes, is_stock, usage.sampler):
            classes, labels = found
            del specs[classes.name]
            examples = examples if specs else None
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
        classes=classes and classes._replace(labels=list(classes.labels)),
        specs=specs,
        examples=examples,
        first=bool(usage.condition_first) and CHANNELS in specs,
        guidance_scale=usage.guidance_scale,
        nulls=nulls,
        null_class=null_class,
        hold_out=usage.hold_out,
        preparation=usage.preparation,
        row_labels=labels,
    )


def _class_column(
    examples: ConditionTable, known: Classes | None, is_stock: bool, sampler: Mapping[str, Any] | None
) -> tuple[Classes, list[int]] | None:
    """The classes that a column of whole numbers stands for, and each row's label.

    A sampler publishes its list of classes, so that list is never the set of values in a user's rows. It is the
    network's own, or all numbers from 0 or 1 up. Other whole numbers, such as ages, are conditions like any other.
    """
    for name, spec in examples.specs.items():
        if spec["shape"] or spec["dtype"] != "int64" or (is_stock and name != LABELS):
            continue
        labels = examples.columns[name].read(range(len(examples))).tolist()
        distinct = sorted(set(labels))
        if sampler is not None:
            if sampler["classes"] and sampler["classes"]["name"] == name:
                return Classes(**sampler["classes"]), labels
        elif known:
            if not set(distinct) <= set(known.labels):
                raise HSIVIError(
                    f"{name} runs from {distinct[0]} to {distinct[-1]}, but the teacher's labels run from 0 to "
                    f"{max(known.labels)}. Correct them, or leave them out."
                )
            return known, labels
        elif distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1:
            return Classes(name, distinct), labels
    return None


def _null_class(
    kind: Kind, known: Classes | None, classes: Classes | None, usage: Usage, nulls: Mapping[str, Tensor | None]
) -> int | None:
    if (label := usage.null_class) is None:
        if classes and classes.name in nulls:
            return None if (null := nulls[classes.name]) is None else int(null)
        return kind.null_class if usage.guidance_scale != 1 else None
    allowed = list(known.labels) if known and len(known.labels) > 1 else []
    if not classes or (known and label not in (*allowed, kind.null_class)):
        remedy = f"Set it from 0 to {max(allowed)}" if allowed else "It has no classes, so leave that out"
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
            arrays = open_arrays(Path(source).expanduser(), "--null_condition")
            source = {name: array[...] for name, array in arrays.items()}
            if len(source) == 1 and not source.keys() & {*signature.names}:
                (source,) = source.values()
    named = source if isinstance(source, Mapping) else dict.fromkeys(signature.conditions or signature.names, source)
    nulls = {name: None if value is None else as_row(value) for name, value in named.items()}
    for name, null in nulls.items():
        if name not in signature.names:
            raise HSIVIError(f"--null_condition names {name}, which the teacher is not given. Add it to --conditions.")
        shape = [1, *signature.conditions.get(name, {"shape": []})["shape"]]
        if null is None:
            continue
        sides = zip(reversed(null.shape), reversed(shape), strict=False)
        if null.ndim > len(shape) or any(own != 1 and side not in (own, -1) for own, side in sides):
            raise HSIVIError(
                f"The null {name} has shape {tuple(null.shape)}. Give one row, of shape {tuple(shape[1:])}."
            )
    return nulls
