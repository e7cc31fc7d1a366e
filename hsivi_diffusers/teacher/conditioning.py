"""Where each sample's class and conditions come from, and what stands for none of them under guidance."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hsivi_diffusers.data.conditions import Conditions, spread
from hsivi_diffusers.sampling.network import CHANNELS, Classes, Given
from hsivi_diffusers.sampling.pixels import Preparation

__all__ = ["Conditioning", "joined", "taken"]


@dataclass(frozen=True)
class Conditioning:
    """
    Args:
        classes: They take turns, unless they are a column of `conditions`.
        specs: The "shape" and "dtype" of each condition but the class.
        conditions: Examples of those.
        first: Whether a condition that joins the input's channels comes before the sample's.
        guidance_scale: The w of classifier-free guidance, null + w (conditional - null).
        nulls: What stands for no condition there, by name. None leaves that argument out.
        null_class: A label with which no sample is drawn, since it stands for no class.
        hold_out: Whether some examples are kept from training, and the sets that are measured use only those.
        given_labels: The labels as the user listed them, which may be those of a data set's rows.
    """

    classes: Classes | None = None
    specs: Mapping[str, Mapping] = field(default_factory=dict)
    conditions: Conditions | None = None
    first: bool = False
    guidance_scale: float = 1.0
    nulls: Mapping[str, Tensor | None] = field(default_factory=dict)
    null_class: int | None = None
    hold_out: bool = True
    preparation: Preparation = field(default_factory=Preparation)
    given_labels: Sequence[int] = ()
    _on_device: dict[tuple[str, torch.device], Tensor] = field(default_factory=dict, init=False)

    def __deepcopy__(self, memo: object) -> "Conditioning":
        return self  # Copies of a network share its open files.

    def __bool__(self) -> bool:
        return bool(self.classes or self.specs)

    @property
    def turns(self) -> Classes | None:
        """The classes, if they take turns."""
        classes, conditions = self.classes, self.conditions
        return None if classes and conditions and classes.name in conditions.columns else classes

    def _constant(self, name: str, values: Tensor | Sequence[int], device: torch.device) -> Tensor:
        """It is sent to the device once, since sending makes the host wait."""
        if (name, device) not in self._on_device:
            self._on_device[name, device] = torch.as_tensor(values).to(device)
        return self._on_device[name, device]

    def random(self, count: int, generator: torch.Generator, host: random.Random) -> Given:
        """For training, on the generator's device. `host` picks the conditions, so that no GPU is waited for."""
        given, device = {}, generator.device
        if classes := self.turns:
            picks = torch.randint(len(classes.labels), (count,), generator=generator, device=device)
            given[classes.name] = self._constant("", classes.labels, device)[picks]
        if conditions := self.conditions:
            places = [host.randrange(conditions.held_out, len(conditions)) for _ in range(count)]
            given |= self.read(spread(places, len(conditions)), device)
        return given

    def labels(self, numbers: Sequence[int]) -> list[int]:
        """Of the samples with these numbers, if the classes take turns."""
        labels = self.turns.labels if self.turns else []
        return [labels[turn] for turn in spread(numbers, len(labels))] if labels else []

    def indices(self, numbers: Sequence[int], training: bool = False) -> list[int]:
        """Of their conditions, if they have any."""
        if not (conditions := self.conditions):
            return []
        count, held_out = len(conditions), conditions.held_out if self.hold_out else len(conditions)
        places = range(held_out % count, count) if training else range(held_out)
        return spread([places[number % len(places)] for number in numbers], count)

    def read(self, indices: Sequence[int], device: torch.device) -> dict[str, Tensor]:
        return {
            name: rows.to(device) for name, rows in (self.conditions.read(indices) if self.conditions else {}).items()
        }

    def numbered(self, numbers: Sequence[int], device: torch.device, training: bool = False) -> dict[str, Tensor]:
        """For these samples of a set that is measured, or that is for `training` to see.

        A sample's number gives it the same rows in every such set.
        """
        labels = {self.turns.name: torch.tensor(self.labels(numbers), device=device)} if self.turns else {}
        return labels | self.read(self.indices(numbers, training), device)

    def blank(self, count: int, generator: torch.Generator, device: torch.device) -> Given:
        """Any valid rows, which need no examples where random values will do."""
        is_read = self.conditions and self.conditions.columns.keys() != {CHANNELS}
        given = self.read([0] * count, device) if is_read else {}
        if classes := self.classes:
            given[classes.name] = torch.full((count,), 0 if self.null_class == 0 else classes.labels[0], device=device)
        for name, spec in self.specs.items():
            if name not in given:
                given[name] = torch.rand(count, *map(abs, spec["shape"]), generator=generator).to(device)
        return given

    def without(self, given: Given) -> Given:
        """What the network is given for the null side of guidance."""
        nulls = {
            name: self._constant(name, null, given[name].device).to(given[name].dtype).expand_as(given[name])
            for name, null in self.nulls.items()
            if null is not None
        }
        return {name: rows for name, rows in given.items() if name not in self.nulls} | nulls


def taken(given: Given, rows: slice | Tensor) -> dict[str, Tensor]:
    return {name: each[rows] for name, each in given.items()}


def joined(parts: Sequence[Given]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
