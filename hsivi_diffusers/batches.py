"""Batches of samples and their conditions, and drawing many samples with one batch in memory at a time."""

import math
import os
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch
from diffusers.utils.torch_utils import randn_tensor
from safetensors.torch import load_file
from torch import Tensor

from hsivi_diffusers.hardware.devices import BatchLimit

Conditions = Mapping[str, Tensor]  # By name, one row for each sample. It is empty for an unconditional network.
Generators = torch.Generator | list[torch.Generator]
Result = TypeVar("Result")


def taken(columns: Mapping[str, Tensor], rows: slice | Tensor) -> dict[str, Tensor]:
    return {name: column[rows] for name, column in columns.items()}


def joined(parts: Sequence[Mapping[Any, Tensor]]) -> dict[Any, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def concatenated(batches: Iterable[tuple[Tensor, Conditions]]) -> tuple[Tensor, Conditions]:
    samples, conditions = zip(*batches, strict=True)
    return torch.cat(samples), joined(conditions)


def variance_within_pairs(rows: Tensor) -> float:
    """A mean over the coordinates. The teacher draws rows 2k and 2k + 1 under the same conditions."""
    return float(rows[: len(rows) // 2 * 2].unflatten(0, (-1, 2)).var(1).mean())


def distinct_rows(rows: Tensor) -> Tensor:
    """The place of the first of each set of equal rows, in order."""
    firsts: dict[bytes, int] = {}
    for place, row in enumerate(rows):
        firsts.setdefault(row.numpy().tobytes(), place)
    return torch.tensor(list(firsts.values()))


def normal(like: Tensor, generator: Generators) -> Tensor:
    return randn_tensor(like.shape, generator, like.device)


def in_parts(work: Callable[[slice], Tensor], count: int, limit: BatchLimit) -> Tensor:
    """What `work` gives for `count` rows, on as many at once as fit in memory."""
    return limit.run(lambda size: torch.cat([work(slice(start, start + size)) for start in range(0, count, size)]))


def spread(numbers: Sequence[int], count: int) -> list[int]:
    """These places in an order of 0 to count - 1, repeated, in which any stretch is spread evenly over that range."""
    golden = round(count * (math.sqrt(5) - 1) / 2)
    stride = next(stride for stride in range(golden, count + 1) if math.gcd(stride, count) == 1)
    return [number * stride % count for number in numbers]


def in_batches(
    draw: Callable[[range, list[torch.Generator]], Result], numbers: range, seed: int | str, limit: BatchLimit
) -> Iterator[Result]:
    """`draw(some numbers, their generators)`, for the samples with these numbers in the set that `seed` names.

    Each sample has a generator of its own, on the CPU. So its noise does not depend on the batch size, the device or
    the number of processes, and two samplers that are given one seed start from the same noise.
    """
    stream = random.Random(seed)
    seeds = [stream.getrandbits(63) for _ in range(numbers.stop)]

    def attempt(size: int) -> tuple[Result, range]:
        generators = [torch.Generator().manual_seed(seeds[number]) for number in numbers[:size]]
        return draw(numbers[:size], generators), numbers[size:]

    while numbers:
        batch, numbers = limit.run(attempt)
        yield batch


def as_lists(values: Tensor) -> list[Any]:
    """For JSON, in the fewest digits that give the same float32 again."""
    array = values.detach().cpu().numpy()
    return array.astype(str).astype(float).tolist() if values.is_floating_point() else array.tolist()


def read_tensors(path: os.PathLike[str]) -> dict[str, Tensor]:
    """Of a safetensors file. They are copied, since Windows cannot replace a file that is mapped into memory."""
    return {name: tensor.clone() for name, tensor in load_file(path).items()}


def flattened(parts: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """For one safetensors file."""
    return {f"{part}.{name}": tensor for part, tensors in parts.items() for name, tensor in tensors.items()}


def nested(tensors: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """The inverse of `flattened`."""
    parts = defaultdict[str, dict[str, Tensor]](dict)
    for key, tensor in tensors.items():
        part, _, name = key.partition(".")
        parts[part][name] = tensor
    return dict(parts)
