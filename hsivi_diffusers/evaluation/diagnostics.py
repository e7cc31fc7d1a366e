"""What a distance does not show: the samples' variety, whether they keep their conditions, and whether they copy."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, joined, taken
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.inspection import decoy_counts, decoys, denoising_errors
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.evaluation.distances import jackknife
from hsivi_diffusers.evaluation.views import sketch
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.scheduling_hsivi import Classes
from hsivi_diffusers.scoring.scores import Estimate
from hsivi_diffusers.teachers.conditioning import Conditioning
from hsivi_diffusers.teachers.denoiser import Denoiser

DIAGNOSED = 256  # The first samples of a set.
COPY_CHECK = 32  # The fewest samples in which copies are looked for.
COPY = 0.5  # A copy is nearer to its original than this share of the way to that original's nearest neighbour.


def diagnosis_passes(conditioning: Conditioning) -> int:
    """What `keeps` costs for each sample."""
    rivals = sum(decoy_counts(conditioning))
    return 2 * (rivals + 1) if rivals else 0


def keeps(teacher: Denoiser, shift: Shift, x: Tensor, conditions: Conditions, numbers: range) -> dict[str, Tensor]:
    """1 for each sample that the teacher denoises best with its own "class", or its own "condition", among a few."""
    if not (others := decoys(teacher.conditioning, conditions, numbers)):
        return {}
    own = denoising_errors(teacher, shift, x, [conditions])
    rivals = {name: denoising_errors(teacher, shift, x, each) for name, each in others.items()}
    return {name: ((own <= errors) & own.isfinite()).all(1).float() for name, errors in rivals.items()}


def share(hits: Tensor) -> Estimate:
    """Of ones among zeros and ones. The error is Agresti and Coull's, which does not vanish where all are alike."""
    smoothed = (float(hits.sum()) + 1) / (len(hits) + 2)
    return Estimate(float(hits.float().mean()), math.sqrt(smoothed * (1 - smoothed) / (len(hits) + 2)))


def _distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a.double(), b.double())


class Originals:
    """The values of the real samples that a run was given, to look for copies in.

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


def _spreads(rows: Mapping[str, Tensor]) -> tuple[Estimate, Estimate]:
    """The variance within groups of equal conditions, and the squared distance to the nearest other sample."""
    values = rows["values"].nan_to_num(0, 0, 0).double()
    gaps = _distances(values, values).fill_diagonal_(math.inf)

    def variance(values: Tensor, groups: Tensor) -> float:
        _, members, sizes = groups.unique(return_inverse=True, return_counts=True)
        means = values.new_zeros(len(sizes), values.shape[1]).index_add_(0, members, values) / sizes[:, None]
        return float((values - means[members]).square().sum()) / max(len(values) - len(sizes), 1)

    def spacing(kept: Tensor) -> float:
        return float(gaps[kept][:, kept].min(1).values.mean()) ** 2

    return jackknife(variance, values, rows["group"]), jackknife(spacing, torch.arange(len(gaps)))


def variety(rows: Mapping[str, Tensor], teachers: Mapping[str, Tensor]) -> Estimate:
    """The lower of the two spreads' ratios to the teacher's, on an equal number of samples."""
    first = slice(min(len(rows["values"]), len(teachers["values"])))
    pairs = zip(_spreads(taken(rows, first)), _spreads(taken(teachers, first)), strict=True)
    return min(own.over(theirs) for own, theirs in pairs)


def weakest_class(rows: Mapping[str, Tensor], teachers: Mapping[str, Tensor], classes: Classes) -> dict | None:
    """The class that is kept least often beside the teacher, and both shares. None unless it is surely kept less."""
    labels = set(rows["label"].tolist()) & set(teachers["label"].tolist())
    shares = {label: [share(each["class"][each["label"] == label]) for each in (rows, teachers)] for label in labels}
    label = min(sorted(labels), key=lambda each: shares[each][0].value - shares[each][1].value)
    own, theirs = shares[label]
    if not theirs.above(own, 3):
        return None
    return {"name": classes.title(label), "accuracy": own.value, "teacher": theirs.value}


def read_originals(dataset: Dataset, cluster: Cluster, allowance: Allowance = Allowance()) -> Tensor:
    """The values of the rows that a run trains on or holds out, or of as many as there is time for."""
    rows = [*dataset.trained, *dataset.held_out]

    def read(numbers: range) -> dict[str, Tensor]:
        return {"values": sketch(dataset.read([(rows, number) for number in numbers])[0])}

    return joined(list(cluster.in_rounds(read, range(len(rows)), 32, 32, allowance)))["values"]
