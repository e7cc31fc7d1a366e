"""What a network is given besides the noisy sample, and where each sample's share of that comes from."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hsivi_diffusers.data.conditions import Conditions

__all__ = ["Conditioning", "Given", "spread"]

# One row for each sample, under "labels" and "condition". It is empty for an unconditional network.
Given = Mapping[str, Tensor]
MOST_HELD_OUT = 1024


@dataclass(frozen=True)
class Conditioning:
    """
    Args:
        num_classes: How many labels the network knows.
        null_class: The label that stands for no class, with which no sample is drawn.
        guidance_scale: The w of classifier-free guidance, null + w (conditional - null).
        channels: How many of the network's input channels hold a condition.
        first: Whether those come before the noisy sample's.
        conditions: Where conditions come from.
        hold_out: Whether a tenth of them is kept from training, and the sets that are measured use only those.
    """

    num_classes: int = 0
    null_class: int | None = None
    guidance_scale: float = 1.0
    channels: int = 0
    first: bool = False
    conditions: Conditions | None = None
    hold_out: bool = True

    def __deepcopy__(self, memo: object) -> "Conditioning":
        return self  # Copies of a network share its open files.

    @property
    def classes(self) -> int:
        """How many are drawn."""
        return self.num_classes - (self.null_class is not None)

    def _labels(self, picks: Tensor) -> Tensor:
        return picks if self.null_class is None else picks + (picks >= self.null_class)

    def random(self, count: int, generator: torch.Generator, host: random.Random) -> Given:
        """For training, on the generator's device. `host` picks the conditions, so that no GPU is waited for."""
        given, device = {}, generator.device
        if self.num_classes:
            given["labels"] = self._labels(torch.randint(self.classes, (count,), generator=generator, device=device))
        if (conditions := self.conditions) is not None:
            numbers = [host.randrange(_held_out(conditions), len(conditions)) for _ in range(count)]
            given["condition"] = conditions.read(spread(numbers, len(conditions))).to(device)
        return given

    def numbered(self, numbers: Sequence[int], device: torch.device, training: bool = False) -> Given:
        """For these samples of a set that is measured, or that is for `training` to see.

        A sample's number gives it the same rows in every such set.
        """
        given = {}
        if self.num_classes:
            given["labels"] = self._labels(torch.tensor(spread(list(numbers), self.classes), device=device))
        if (conditions := self.conditions) is not None:
            count, held_out = len(conditions), _held_out(conditions) if self.hold_out else len(conditions)
            places = range(held_out % count, count) if training else range(held_out)
            given["condition"] = conditions.read(spread([places[n % len(places)] for n in numbers], count)).to(device)
        return given


def _held_out(conditions: Conditions) -> int:
    return min(math.ceil(len(conditions) / 10), MOST_HELD_OUT)


def spread(numbers: list[int], count: int) -> list[int]:
    """These places in an order of 0 to count - 1, repeated, in which any stretch is spread evenly over that range."""
    golden = round(count * (math.sqrt(5) - 1) / 2)
    stride = next(stride for stride in range(golden, count + 1) if math.gcd(stride, count) == 1)
    return [number * stride % count for number in numbers]
