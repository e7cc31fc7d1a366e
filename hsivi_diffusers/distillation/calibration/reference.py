"""The reference: clean samples, boiled down to a prior and to each layer's moments. None of the samples is kept."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.moments import MomentTarget, fit_targets, leading_axes
from hsivi_diffusers.core.prior import Prior, coarse_shape
from hsivi_diffusers.distillation.moment_term import MomentTerm
from hsivi_diffusers.distillation.recipes import Recipe
from hsivi_diffusers.distillation.student import Student, normal
from hsivi_diffusers.distillation.views import View
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.memory import BatchLimit

__all__ = ["Reference", "fit_prior", "fit_reference", "stored_reference"]


class Reference(NamedTuple):
    prior: Prior | None
    targets: dict[str, MomentTarget]


def stored_reference(tensors: Mapping[str, Mapping[str, Tensor]]) -> Reference:
    """The one in a checkpoint."""
    prior = [tensors["student"][key] for name in Prior._fields if (key := f"prior_{name}") in tensors["student"]]
    return Reference(Prior(*prior) if prior else None, MomentTerm.stored_targets(tensors.get("moments", {})))


def fit_prior(blocks: Tensor, rank: int, paired: bool) -> Prior:
    """From samples' block means (N, C, h, w). If they are `paired`, it leaves out what each pair has in common."""
    offsets = (blocks[::2] - blocks[1::2]) / math.sqrt(2) if paired else blocks - blocks.mean(0)
    axes, variances = leading_axes(offsets.flatten(1), rank)
    return Prior(blocks.mean(0), axes.unflatten(1, blocks.shape[1:]), variances)


@torch.no_grad()
def fit_reference(
    batches: Iterable[tuple[Tensor, object]],
    student: Student,
    views: Mapping[str, View],
    recipe: Recipe,
    cluster: Cluster,
    limit: BatchLimit,
    noise: torch.Generator,
) -> Reference:
    """`batches` holds this process's equal share of a source's samples."""
    teacher, ends = student.denoiser, student.ends.tolist()

    def rows_at(view: View, layer: int) -> Callable[[Tensor], Tensor]:
        def rows(x: Tensor) -> Tensor:
            abar = student.abar[ends[layer]]
            x = abar.sqrt() * x + (1 - abar).sqrt() * normal(x, noise) if ends[layer] else x
            return view.rows(x, torch.full((len(x),), layer, device=x.device), noise)

        return rows

    # Layers that end at one level share their rows.
    wanted = {(name, ends[i]): rows_at(views[name], i) for name in recipe.view_weights for i in views[name].layers}
    if recipe.prior_rank:
        _, height, width = coarse_shape(teacher.shape)
        wanted["prior", 0] = lambda x: F.adaptive_avg_pool2d(x.cpu(), (height, width))
    parts = defaultdict[tuple[str, int], list[Tensor]](list)
    for x, _ in batches:
        shown = teacher.clipped(x.nan_to_num(0, 0, 0))
        for key, rows in wanted.items():
            parts[key] += limit.map(rows, shown)
    gathered = {key: cluster.gather(torch.cat(parts.pop(key))).nan_to_num(0, 0, 0) for key in wanted}

    def fit() -> Reference:
        targets = {
            name: fit_targets([gathered[name, ends[i]] for i in views[name].layers], recipe.view_rank)
            for name in recipe.view_weights
        }
        paired = bool(teacher.blank(1)[1])
        prior = fit_prior(gathered["prior", 0], recipe.prior_rank, paired) if recipe.prior_rank else None
        return Reference(prior, targets)

    return cluster.decide(fit)
