"""How the prior's mean follows each condition: asked of the teacher, and fitted by ridge regression.

The teacher's own flow takes a pair of opposite noises down to the top level. The noise cancels in their mean, and what
is left is that rung's mean for what they were given. So this needs no reference sample, and a class that has none is
served like any other.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from hsivi_diffusers.core.blocks import pooled
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.core.moments import leading_axes
from hsivi_diffusers.core.prior import Regression, coarse_shape, regressors
from hsivi_diffusers.distillation.student import Student, normal
from hsivi_diffusers.distillation.warm_start import solve
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.solvers import REFERENCE_TOP
from hsivi_diffusers.sampling.batches import in_batches
from hsivi_diffusers.teacher.conditioning import joined
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["ROW_PASSES", "fit_regressions", "rung_means"]

STEPS = 3
ROW_PASSES = 2 * STEPS
RANK = 32
MOST_REGRESSORS = 1024  # A larger condition is averaged over all its axes but the last.
MEANS = ""  # Among the regressors of each condition, by its name.


@torch.no_grad()
def rung_means(
    teacher: Denoiser, student: Student, shift: Shift, numbers: range, limit: BatchLimit
) -> dict[str, Tensor]:
    """For the training samples with these numbers, the μ of their top rung, and each condition's regressors."""
    top, shape = int(student.levels[-1]), coarse_shape(teacher.shape)
    highest = max(int(shift.timesteps(teacher.abar)[min(REFERENCE_TOP + 100, 999)]), top)
    way = torch.linspace(highest, top, STEPS + 1).round().long().to(teacher.device)

    def batch(some: range, generators: list[torch.Generator]) -> dict[str, Tensor]:
        given = teacher.conditioning.numbered(some, teacher.device, training=True)
        z = normal(teacher.blank(len(some))[0], generators)
        ends = [solve(teacher, x, way[:, None].expand(-1, len(some)), given) for x in (z, -z)]
        rows = {
            name: each for name, each in given.items() if each.ndim == 1 or each.is_floating_point() or _is_map(each, z)
        }
        rows = {name: _reduced(each, z, shape, teacher.conditioning.specs.get(name)) for name, each in rows.items()}
        means = pooled((ends[0] + ends[1]) / 2, shape[1:]) / student.abar[-1].sqrt()
        return {name: each.nan_to_num(0, 0, 0).cpu() for name, each in (rows | {MEANS: means}).items()}

    return joined(list(in_batches(batch, numbers, "rung means", limit)))


def _is_map(rows: Tensor, like: Tensor) -> bool:
    return rows.ndim > 2 and rows.shape[2:] == like.shape[2:] and rows.shape[1] <= MOST_REGRESSORS


def _reduced(rows: Tensor, like: Tensor, shape: tuple[int, ...], spec: Mapping | None) -> Tensor:
    """Labels stay as they are until all of them are known."""
    if rows.ndim == 1 and not rows.is_floating_point():
        return rows.long()
    sizes = spec["shape"] if spec else rows.shape[1:]
    if _is_map(rows, like) and min(sizes) > 0:
        return regressors(rows, rows.shape[1], shape[1:])
    return regressors(rows, math.prod(sizes) if 0 < math.prod(sizes) <= MOST_REGRESSORS else rows.shape[-1])


def ridge(x: Tensor, y: Tensor) -> Tensor:
    """The weights (F, R) for centred rows, with the penalty that predicts best when each row is left out in turn."""
    u, s, vh = torch.linalg.svd(x.double(), full_matrices=False)
    projected, scale = u.T @ y.double(), float(s.square().mean()) + 1e-30

    def error(penalty: float) -> float:
        kept = s.square() / (s.square() + penalty)
        leverage = (u.square() @ kept + 1 / len(x)).clamp(max=1 - 1e-6)
        return float(((y - u @ (kept[:, None] * projected)) / (1 - leverage[:, None])).square().sum())

    penalty = min((scale * 10.0**power for power in range(-4, 5)), key=error)
    return (vh.T @ ((s / (s.square() + penalty))[:, None] * projected)).float()


def fit_regressions(rows: Mapping[str, Tensor]) -> dict[str, Regression]:
    """From what `rung_means` gives. Each condition is fitted to what those before it leave unexplained."""
    left, regressions = rows[MEANS] - rows[MEANS].mean(0), {}
    for name, x in rows.items():
        if name == MEANS or (not x.is_floating_point() and not 0 <= x.min() <= x.max() < 2**16):
            continue
        if x.ndim > 2:
            centre, basis, targets = x.flatten(0, -2).mean(0), x.new_empty(0), left.movedim(1, -1)
            weights = ridge((x - x.mean(0)).flatten(0, -2), targets.flatten(0, -2))
            explained = ((x - x.mean(0)) @ weights).movedim(-1, 1)
        else:
            axes, is_label = leading_axes(left.flatten(1), RANK)[0], not x.is_floating_point()
            x = regressors(x, int(x.max()) + 1) if is_label else x
            centre, basis, targets = x.mean(0), axes.unflatten(1, left.shape[1:]), left.flatten(1) @ axes.T
            weights = x.T @ targets / x.sum(0).clamp(min=1)[:, None] if is_label else ridge(x - centre, targets)
            explained = ((x - centre) @ weights @ axes).view_as(left)
        regressions[name], left = Regression(centre, weights, basis), left - explained
    return regressions
