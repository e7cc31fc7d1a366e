"""The reference: clean samples, summarised as each layer's moments. None of the samples is kept."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.moments import MomentTarget
from hsivi_diffusers.core.prior import Prior, Regression
from hsivi_diffusers.distillation.moment_term import MomentTerm
from hsivi_diffusers.distillation.recipes import Recipe
from hsivi_diffusers.distillation.student import Student, normal
from hsivi_diffusers.distillation.views import View
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.sampling.network import Given

__all__ = ["Reference", "fit_reference", "reference_rows", "stored_reference"]

Rows = dict[tuple[str, int], Tensor]  # By view, and by the level at which it sees the samples.


class Reference(NamedTuple):
    prior: Prior | None
    regressions: dict[str, Regression]
    targets: dict[str, MomentTarget]


def stored_reference(tensors: Mapping[str, Mapping[str, Tensor]]) -> Reference:
    """The one in a checkpoint."""
    student = tensors["student"]
    prior = [student[key] for name in Prior._fields if (key := f"prior_{name}") in student]
    followed = [
        key[len("follows_") : -len("_basis")]
        for key in student
        if key.startswith("follows_") and key.endswith("_basis")
    ]
    regressions = {
        name: Regression(*(student[f"follows_{name}_{each}"] for each in Regression._fields)) for name in followed
    }
    return Reference(
        Prior(*prior) if prior else None, regressions, MomentTerm.stored_targets(tensors.get("moments", {}))
    )


@torch.no_grad()
def reference_rows(
    batches: Iterable[tuple[Tensor, Given]],
    student: Student,
    views: Mapping[str, View],
    limit: BatchLimit,
    noise: torch.Generator,
) -> Rows:
    """Each view of the samples."""
    teacher, ends = student.denoiser, student.ends.tolist()
    parts = defaultdict[tuple[str, int], list[Tensor]](list)
    layers = {(name, ends[i]): i for name, view in views.items() for i in view.layers}  # Those at one level share rows.

    def rows(name: str, layer: int, x: Tensor) -> Tensor:
        abar = student.abar[ends[layer]]
        x = abar.sqrt() * x + (1 - abar).sqrt() * normal(x, noise) if ends[layer] else x
        return views[name].rows(x, torch.full((len(x),), layer, device=x.device), noise)

    for x, _ in batches:
        shown = teacher.clipped(x.nan_to_num(0, 0, 0))
        for (name, level), layer in layers.items():
            parts[name, level] += limit.map(lambda x, name=name, layer=layer: rows(name, layer, x), shown)  # type: ignore[misc]
    return {key: torch.cat(each).nan_to_num(0, 0, 0) for key, each in parts.items()}


def fit_reference(rows: Rows, student: Student, views: Mapping[str, View], recipe: Recipe) -> dict[str, MomentTarget]:
    ends = student.ends.tolist()
    return {
        name: views[name].fit([rows[name, ends[i]] for i in views[name].layers], recipe.view_rank)
        for name in recipe.view_weights
        if name in views
    }
