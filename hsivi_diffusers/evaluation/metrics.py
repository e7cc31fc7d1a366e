"""A user's own measure of a sampler, which takes the place of a distance. The energy score is one."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.evaluation.distances import jackknife
from hsivi_diffusers.scoring.scores import Estimate
from hsivi_diffusers.teachers.denoiser import Denoiser

DRAWS = 4  # For each condition, that a metric is expected to ask for.
REPEATS = 4  # Of a metric that gives one number, so that it has an error.
UNPAIRED = "The energy score needs a --dataset whose rows go with those of --conditions. Give both."


@dataclass
class Draw:
    """What a metric is given: a way to draw from the sampler that is being measured.

    Attributes:
        conditions: Some that were held out from training, as the network's keywords. They are empty if it takes none.
        real: The data set's row for each of those, (conditions, *sample_shape), if it is paired with them.
    """

    conditions: Conditions
    real: Tensor | None
    _count: int
    _sample: Callable[[Conditions, int], Tensor]

    def __call__(self, count: int = DRAWS, conditions: Mapping[str, Tensor] | None = None) -> Tensor:
        """`count` samples for each of the held-out conditions, or of your own: (conditions, count, *sample_shape)."""
        rows = self._count
        if conditions is None:
            conditions = self.conditions
        elif conditions.keys() != self.conditions.keys() or len({len(each) for each in conditions.values()}) != 1:
            raise HSIVIError(f"A metric's conditions must be {list(self.conditions)}, each with as many rows.")
        else:
            rows = len(next(iter(conditions.values())))
        repeated = {name: each.repeat_interleave(count, 0) for name, each in conditions.items()}
        return self._sample(repeated, rows * count).unflatten(0, (rows, count))


def energy_score(draw: Draw) -> Tensor:
    """The energy score of each condition's samples against its real row. For one value, that is the CRPS."""
    if draw.real is None:
        raise HSIVIError(UNPAIRED)
    x, real = draw(DRAWS).flatten(2), draw.real.flatten(1)[:, None]
    between = (x[:, :, None] - x[:, None]).norm(dim=3).sum((1, 2)) / (DRAWS * (DRAWS - 1))
    return (x - real).norm(dim=2).mean(1) - between / 2


class Metric(NamedTuple):
    """`function` gives a value for each condition, or one for all. Lower is better."""

    function: Callable[[Draw], Any]

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return "".join(each for each in name.replace("_", " ") if each.isalnum() or each == " ").strip() or "metric"

    def __call__(self, draw_of: Callable[[int], Draw]) -> Estimate:
        """`draw_of` gives one with other noise for each number."""

        def values(repeat: int) -> Tensor:
            result = self.function(draw_of(repeat))
            try:
                return torch.as_tensor(result).detach().cpu().double().flatten()
            except (TypeError, ValueError, RuntimeError):
                raise HSIVIError(
                    f"The metric gave a {type(result).__name__}. It must give a number, or one for each condition."
                ) from None

        rows = values(0)
        if len(rows) == 1:
            rows = torch.cat([rows, *map(values, range(1, REPEATS))])
        # A jackknife leaves rows out in pairs, and these are independent.
        return jackknife(lambda kept: float(kept.mean()), rows.repeat_interleave(2))


def choose_metric(option: Any, teacher: Denoiser, data: Dataset | None) -> Metric | None:
    """By default the energy score, for data that go with their conditions and are no pictures."""
    is_paired = data is not None and data.condition_of is not None and not teacher.conditioning.turns
    if callable(option):
        return Metric(option)
    if option is not None and str(option).lower() != "energy":
        raise HSIVIError(f"metric cannot be {reprlib.repr(option)}. Set it to energy, or in Python to a function.")
    if option and not is_paired:
        raise HSIVIError(UNPAIRED)
    return Metric(energy_score) if option or (is_paired and not teacher.pictures) else None
