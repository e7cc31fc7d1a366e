"""What a distance does not tell of a set: its variety, whether it keeps what it was given, and whether it copies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.metrics.estimates import Estimate, jackknife, share
from hsivi_diffusers.sampling.network import Given
from hsivi_diffusers.teacher.conditioning import Conditioning
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = [
    "ASKED",
    "SPREADS",
    "Originals",
    "answers",
    "decoys",
    "denoising_errors",
    "keeping_passes",
    "keeps",
    "questions_of",
]

ASKED = 256  # Samples of a set.
LEVEL = 550  # The standard timestep at which a teacher's estimate depends most on what it is given.
DECOYS = 3
COPY = 0.5  # A copy is nearer to its original than this share of the way to that one's nearest neighbour.
SPREADS = ("variance", "spacing")


@torch.no_grad()
def denoising_errors(teacher: Denoiser, shift: Shift, x: Tensor, givens: Sequence[Given], level: int = LEVEL) -> Tensor:
    """(N, givens) on the CPU: the teacher's error on clean samples under each, on one pair of opposite noises."""
    timesteps = shift.timesteps(teacher.abar)[[level] * len(x)].to(x.device)
    abar, noise = teacher.abar[timesteps[0]], teacher.noise(len(x), torch.Generator().manual_seed(0))

    def error(given: Given, noise: Tensor) -> Tensor:
        estimate = teacher(abar.sqrt() * x + (1 - abar).sqrt() * noise, timesteps, given, guided=False)
        return (estimate - noise).square().flatten(1).mean(1) / 2

    return torch.stack([error(given, noise) + error(given, -noise) for given in givens], 1).nan_to_num(math.inf).cpu()


def decoys(conditioning: Conditioning, given: Given, numbers: Sequence[int]) -> dict[str, list[Given]]:
    """What these samples were given, but with other classes; and the same with other examples' conditions."""
    others: dict[str, list[Given]] = {}
    if (classes := conditioning.classes) and (count := len(classes.labels) - 1):
        own = given[classes.name]
        places = [classes.labels.index(label) for label in own.tolist()]
        for k in range(min(DECOYS, count)):
            turns = [place + 1 + (DECOYS * number + k) % count for place, number in zip(places, numbers, strict=True)]
            labels = torch.tensor([classes.labels[turn % (count + 1)] for turn in turns], device=own.device)
            others.setdefault("class", []).append({**given, classes.name: labels})
    for k in range(DECOYS if conditioning.specs else 0):
        indices = conditioning.indices([DECOYS * number + k + 1 for number in numbers], training=True)
        rows = conditioning.read(indices, next(iter(given.values())).device)
        others.setdefault("condition", []).append({**given, **{name: rows[name] for name in conditioning.specs}})
    return others


def keeps(teacher: Denoiser, shift: Shift, x: Tensor, given: Given, numbers: Sequence[int]) -> dict[str, Tensor]:
    """1 for each sample that the teacher denoises best with its own class, or its own condition, among a few."""
    if not (others := decoys(teacher.conditioning, given, numbers)):
        return {}
    own = denoising_errors(teacher, shift, x, [given])
    rivals = {name: denoising_errors(teacher, shift, x, each) for name, each in others.items()}
    return {name: ((own <= errors) & own.isfinite()).all(1).float() for name, errors in rivals.items()}


def questions_of(conditioning: Conditioning) -> dict[str, int]:
    """The number of decoys for each of the questions that `keeps` answers."""
    classes = min(DECOYS, len(conditioning.classes.labels) - 1) if conditioning.classes else 0
    return {
        name: count
        for name, count in {"class": classes, "condition": DECOYS * bool(conditioning.specs)}.items()
        if count
    }


def keeping_passes(conditioning: Conditioning) -> int:
    """What `keeps` costs for each sample."""
    counts = questions_of(conditioning).values()
    return 2 * (sum(counts) + 1) if counts else 0


def _distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a.double(), b.double())


class Originals:
    """The values of the real samples that a run was given.

    Attributes:
        chance: The share of them that would pass for copies of the others.
    """

    def __init__(self, values: Tensor) -> None:
        self.values = values.unique(dim=0)
        gaps = _distances(self.values, self.values).fill_diagonal_(math.inf)
        gaps = torch.cat([gaps, gaps.new_full((len(gaps), 1), math.inf)], 1)
        (self.radii, second), nearest = (each.T for each in gaps.topk(2, largest=False))
        nearest = nearest[0] % len(gaps)
        without_it = torch.where(nearest[nearest] == torch.arange(len(gaps)), second[nearest], self.radii[nearest])
        self.chance = share((self.radii < COPY * without_it) & without_it.isfinite())

    def copies(self, values: Tensor) -> Estimate:
        gaps, nearest = _distances(values, self.values).min(1)
        return share(gaps < COPY * self.radii[nearest].nan_to_num(posinf=0))


def _variance(values: Tensor, groups: Tensor) -> float:
    """Within the groups of samples that were given the same."""
    _, members, sizes = groups.unique(return_inverse=True, return_counts=True)
    means = values.new_zeros(len(sizes), values.shape[1]).index_add_(0, members, values) / sizes[:, None]
    return float((values - means[members]).square().sum()) / max(len(values) - len(sizes), 1)


def _spacing(gaps: Tensor, kept: Tensor) -> float:
    """The squared distance to the nearest other sample, which falls when a few samples repeat."""
    return float(gaps[kept][:, kept].min(1).values.mean()) ** 2


def answers(described: Mapping[str, Tensor], originals: Originals | None) -> dict[str, Any]:
    """Of a described set's first samples. The spreads mean something only beside the teacher's, at an equal count."""
    rows = {name: each[:ASKED] for name, each in described.items()}
    values = rows["values"].nan_to_num(0, 0, 0).double()
    gaps = _distances(values, values).fill_diagonal_(math.inf)
    figures: dict[str, Any] = {"asked": len(values)} | jackknife(_variance, values, rows["group"]).named("variance")
    figures |= jackknife(lambda kept: _spacing(gaps, kept), torch.arange(len(gaps))).named("spacing")
    for name in rows.keys() & {"class", "condition"}:
        figures |= share(rows[name]).named(f"{name}_accuracy")
    if "class" in rows:
        labels = rows["label"]
        figures["classes"] = {
            str(label): list(share(rows["class"][labels == label])) for label in labels.unique().tolist()
        }
    return figures | (originals.copies(values).named("copies") if originals else {})
