"""Fit the prior to the teacher's own samples. It is published, so none is fitted to samples of a user's conditions."""

import math
from typing import Any

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, as_lists
from hsivi_diffusers.decompositions import eigen
from hsivi_diffusers.scheduling_hsivi import along_each_axis, cosines, regressors
from hsivi_diffusers.teachers.denoiser import Denoiser

# These bound the size of a sampler's config.
MOST_COSINES, MOST_NUMBERS = 256, 16_384  # Of a sample over all its channels, and in the axes.
MOST_CLASSES, CLASS_RANK = 256, 24
SAMPLES_PER_CLASS = 4  # With fewer, the classes' means would be mostly chance.
SHRINKAGE = 24  # The covariance between frequencies is shrunk by this many samples' share.


def _lowest_cosines(samples: Tensor) -> Tensor:
    """(N, C, ...) -> (N, C, ...), with up to `MOST_COSINES` values, or one for each channel."""
    channels, *sizes = samples.shape[1:]
    side = max(int((MOST_COSINES / channels) ** (1 / max(len(sizes), 1)) + 1e-6), 1)
    return along_each_axis(samples, [cosines(min(side, size), size).T for size in sizes])


def _principal_axes(offsets: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
    """Of centred cosines (N, C, ...): the axes (K, D) and the variances along them.

    Cosines are nearly the principal axes of pictures and series. So few samples are trusted with how the channels go
    together at one frequency, and only more with how the frequencies do.
    """
    rows = offsets.flatten(1)
    count = max(min(MOST_NUMBERS // rows.shape[1], rows.shape[1]), 1)
    strongest = rows.square().sum(0).topk(min(MOST_COSINES, rows.shape[1])).indices
    covariance = rows[:, strongest].T @ rows[:, strongest] / freedom
    labels = strongest % math.prod(offsets.shape[2:]) if offsets.ndim > 2 else strongest
    variances, vectors = eigen(
        covariance.lerp(covariance * (labels[:, None] == labels), min(SHRINKAGE / len(rows), 0.5))
    )
    axes = rows.new_zeros(count, rows.shape[1]).index_copy(1, strongest, vectors.T.flip(0)[:count])
    return axes, variances.flip(0)[:count].clamp(min=0)


def _rounded(directions: Tensor) -> list[Any]:
    """Unit vectors need only four decimals."""
    return directions.double().numpy().round(4).tolist()


def fit_prior(teacher: Denoiser, samples: Tensor, conditions: Conditions) -> dict[str, Any] | None:
    """The `moments` and `regressions` of a `Prior`. None if its mean cannot follow the classes."""
    coarse, classes = _lowest_cosines(samples.cpu()), teacher.conditioning.classes
    mean, regressions, freedom = coarse.mean(0), None, len(samples) - 1
    offsets = coarse - mean
    if classes and len(classes.labels) > 1:
        if max(classes.labels) >= MOST_CLASSES or len(samples) < SAMPLES_PER_CLASS * len(classes.labels):
            return None
        members = regressors(conditions[classes.name].cpu(), max(classes.labels) + 1)
        means = members.T @ offsets.flatten(1) / members.sum(0).clamp(min=1)[:, None]
        basis = torch.linalg.svd(means.double(), full_matrices=False).Vh[:CLASS_RANK].float()
        weights = means @ basis.T
        offsets, freedom = offsets - (members @ weights @ basis).view_as(offsets), len(samples) - len(classes.labels)
        regression = {"centre": [0.0] * len(weights), "weights": as_lists(weights), "basis": _rounded(basis)}
        regressions = {classes.name: regression}
    axes, variances = _principal_axes(offsets, freedom)
    moments = {"cosines": True, "mean": as_lists(mean), "axes": _rounded(axes), "variances": as_lists(variances)}
    return {"moments": moments, "regressions": regressions}
