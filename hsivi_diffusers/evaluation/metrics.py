"""A user's own measure of a sampler, which takes the place of a distance. The energy score is one."""

import copy
import functools
import itertools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.errors import HSIVIError, name_of
from hsivi_diffusers.evaluation.distances import jackknife
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.pipeline_hsivi import with_known
from hsivi_diffusers.scoring.scores import Estimate
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.solvers import Sampler, draw

DRAWS = 4  # For each condition, that a metric is expected to ask for.
REPEATS = 4  # Of a metric that gives one number, so that it has an error.
EXPLODED = 1e9  # Samples of this size can overflow in any metric.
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


class Metric:
    """`function` gives a value for each condition, or one for all. Lower is better.

    Args:
        data: The data set, if its rows go with the conditions.
    """

    def __init__(self, function: Callable[[Draw], Any], teacher: Denoiser, data: Dataset | None) -> None:
        self.function, self.teacher, self.data = function, teacher, data
        self.name = name_of(function).replace("_", " ").strip() or "metric"
        self._held_out = functools.lru_cache(1)(self._read_held_out)

    def _read_held_out(self, count: int) -> tuple[Conditions, Tensor | None]:
        """Conditions on the CPU, and their real rows."""
        conditioning = self.teacher.conditioning
        conditions = conditioning.numbered(range(count), torch.device("cpu"))
        if self.data is None or not self.data.row_of:
            return conditions, None
        rows = [self.data.row_of[condition] for condition in conditioning.indices(range(count))]
        return conditions, with_known(torch.cat([x.cpu() for x, _ in self.data.parts(rows, 64)]), conditions)

    def _values(self, sampler: Sampler, rows: int, seed: str, limit: BatchLimit, is_strict: bool) -> Tensor:
        teacher, calls, drawn = self.teacher, itertools.count(), list[Tensor]()

        def sample(conditions: Conditions, total: int) -> Tensor:
            def conditions_of(numbers: range) -> Conditions:
                return {name: each[numbers].to(teacher.device) for name, each in conditions.items()}

            batches = draw(sampler, teacher, range(total), f"{seed} {next(calls)}", limit, conditions_of)
            samples = torch.cat([with_known(teacher.clipped(x), own).cpu() for x, own in batches])
            drawn.append(samples.abs().max())
            return samples

        result = self.function(Draw(*copy.deepcopy(self._held_out(rows)), rows, sample))
        try:
            values = torch.as_tensor(result).detach().cpu().double().flatten()
        except (TypeError, ValueError, RuntimeError):
            raise HSIVIError(
                f"The metric gave a {type(result).__name__}. It must give a number, or one for each condition."
            ) from None
        if is_strict and not values.isfinite().all() and all(largest < EXPLODED for largest in drawn):
            raise HSIVIError(
                f"The metric {self.name} is not finite for {int((~values.isfinite()).sum())} of its {len(values)} "
                "values, though the samples are. Have it give a number for every condition, also where it divides by "
                "zero."
            )
        return values

    def __call__(self, sampler: Sampler, count: int, seed: str, limit: BatchLimit, is_strict: bool = True) -> Estimate:
        """On about `count` samples.

        Args:
            is_strict: Whether a value that is not finite is the metric's fault, unless the samples have exploded.
        """
        rows, conditioning = max(count // DRAWS, 2), self.teacher.conditioning
        if examples := conditioning.examples:  # A condition that came twice would understate the error.
            rows = min(rows, examples.held_out if conditioning.hold_out else len(examples))
        repeats = (self._values(sampler, rows, f"{seed} {repeat}", limit, is_strict) for repeat in range(REPEATS))
        values = next(repeats)
        if len(values) == 1:
            values = torch.cat([values, *repeats])
        # A jackknife leaves rows out in pairs, and these are independent.
        return jackknife(lambda kept: float(kept.mean()), values.repeat_interleave(2))


def choose_metric(option: Any, teacher: Denoiser, data: Dataset | None) -> Metric | None:
    """By default the energy score, for data that go with their conditions and are no pictures."""
    if callable(option):
        return Metric(option, teacher, data)
    if option is not None and str(option).lower() != "energy":
        raise HSIVIError(f"metric cannot be {reprlib.repr(option)}. Set it to energy, or in Python to a function.")
    is_paired = data is not None and bool(data.row_of) and not teacher.conditioning.turns
    if option and not is_paired:
        raise HSIVIError(UNPAIRED)
    if option or (is_paired and not teacher.pictures):
        return Metric(energy_score, teacher, data)
    return None
