"""Fit the prior to the teacher's own flow. The prior is published, so it may show no row of a user's.

The flow carries a pair of opposite noises down to the top level. Their mean is that rung's mean for the class and
conditions that they were given, and their difference shows how the flow stretches the noise. Conditions are synthetic.
"""

import functools
import math
from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.batches import distinct_rows, in_batches, joined, normal, spread
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.reference import ENCODER_PASSES, Source, quick_solver
from hsivi_diffusers.decompositions import eigen, leading_axes
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.solver_term import solve
from hsivi_diffusers.pipeline_hsivi import KNOWN_MASK
from hsivi_diffusers.scheduling_hsivi import Prior, Regression, coarse_shape, only_known, pooled, regressors
from hsivi_diffusers.teachers.denoiser import Denoiser

# The standard timestep at which the flow starts, and its solver steps. Four would lose a fifth of the variance.
START, STEPS = 950, 8
PAIR_PASSES = 2 * STEPS
AXES, RANK = 96, 32  # Of the covariance, and of the offsets that a condition gives the mean.
FEWEST_PAIRS, MOST_PAIRS = 16, 1024
FEWEST_PICTURES, MOST_PICTURES = 32, 1024  # Of a data set, for its mean colour.
MOST_CLASSES = 2048  # With more, the prior's mean does not follow the class.
MOST_REGRESSORS = 1024  # A larger condition is averaged over all its axes but the last.
FEWEST_CONDITIONS, MOST_CONDITIONS = 16, 128  # Distinct rows, from which octiles are taken.
BLOCKS = 4  # Along each side of a synthetic map.
MEAN, STRETCH, NOISE = " mean", " stretch", " noise"  # Keys beside the conditions' names.


def _distinct_values(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry's distinct values, rising and ahead of any filling, and how many they are.

    Values that agree to three digits count as one, so a row gains no weight by repeating, even roughly.
    """
    fractions, exponents = rows.double().sort(0).values.frexp()
    values = torch.ldexp((fractions * 1024).round() / 1024, exponents)
    is_new = torch.cat([torch.ones_like(values[:1], dtype=torch.bool), values[1:] != values[:-1]])
    return values.where(is_new, math.inf).sort(0).values, is_new.sum(0)


def octiles(rows: Tensor) -> Tensor:
    """Eight typical values (8, ...) of each entry of a condition, rounded toward its median.

    The two least and two greatest values are never used, so an unusual row leaves no trace. An entry with too few
    distinct values to hide among is spread evenly between the whole numbers around them.
    """
    distinct, counts = _distinct_values(rows)
    shares = ((torch.arange(8.0) + 0.5) / 8).view(8, *[1] * counts.ndim)
    values = distinct.gather(0, (shares * counts).long().clamp(min=2).minimum(counts - 3).clamp(min=0))
    grid = 2 ** ((values[-1] - values[0]).clamp(min=1e-30) / 16).log2().floor()
    rounded = torch.cat([(values[:4] / grid).ceil(), (values[4:] / grid).floor()]) * grid

    rows_as_floats = rows.double()
    ordered, unusual = rows_as_floats.sort(0).values, min(2, (len(rows) - 1) // 2)
    low, high = ordered[unusual].floor(), ordered[-1 - unusual].ceil()
    even = low + shares * (high - low)
    even = torch.where((rows_as_floats == rows_as_floats.round()).all(0), even.round(), even)
    return torch.where(counts >= FEWEST_CONDITIONS, rounded, even).to(rows.dtype)


def condition_octiles(teacher: Denoiser) -> dict[str, Tensor] | None:
    """For each condition but the class. None if one has too few distinct rows for any summary to hide them.

    A mask of given entries may be the same in every row, since it only says where those are.
    """
    conditioning, tables = teacher.conditioning, {}
    indices = sorted(set(conditioning.indices(range(MOST_CONDITIONS), training=True)))
    conditions = conditioning.read(indices, torch.device("cpu"))
    for name in conditioning.specs:
        if name != KNOWN_MASK and len(distinct_rows(conditions[name])) < FEWEST_CONDITIONS:
            return None
        tables[name] = octiles(conditions[name])
    return tables


def _is_map(row_shape: torch.Size, shape: tuple[int, ...]) -> bool:
    """Whether a condition has a value for each place in a sample."""
    return len(row_shape) > 1 and row_shape[1:] == shape[1:] and row_shape[0] <= MOST_REGRESSORS


def _width(row_shape: torch.Size, spec: Mapping) -> int:
    """How many regressors a condition that is no map has."""
    is_flattened = -1 not in spec["shape"] and row_shape.numel() <= MOST_REGRESSORS
    return row_shape.numel() if is_flattened else row_shape[-1]


def _synthetic(table: Tensor, spec: Mapping, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """One row, in which each regressor takes a random octile. A map takes one in each of a few blocks."""
    row_shape = table.shape[1:]
    if _is_map(row_shape, shape):
        blocks = torch.randint(8, (1, row_shape[0], *[BLOCKS] * (len(shape) - 1)), generator=generator)
        picks = F.interpolate(blocks.float(), shape[1:]).long()
    else:
        width = _width(row_shape, spec)
        picks = torch.randint(8, (width,), generator=generator).repeat(row_shape.numel() // width)
    return table.gather(0, picks.view(1, *row_shape))[0]


@torch.no_grad()
def _flow_pairs(
    teacher: Denoiser, top: int, shift: Shift, tables: Mapping[str, Tensor], numbers: range, limit: BatchLimit
) -> dict[str, Tensor]:
    """A row for each of these pairs, on the prior's blocks: what `_fit` takes.

    Args:
        top: The teacher's timestep at which the first layer starts.
        tables: What `condition_octiles` gives.
    """
    blocks, abar = coarse_shape(teacher.shape)[1:], teacher.abar[top]
    classes, specs = teacher.conditioning.classes, teacher.conditioning.specs
    start = max(int(shift.timesteps(teacher.abar)[START]), top)
    timesteps = torch.linspace(start, top, STEPS + 1).round().long().to(teacher.device)

    def batch(some: range, generators: list[torch.Generator]) -> dict[str, Tensor]:
        conditions, rows = {}, {}
        if classes:
            conditions[classes.name] = torch.tensor(classes.labels)[spread(some, len(classes.labels))]
            if max(classes.labels) < MOST_CLASSES:
                rows[classes.name] = conditions[classes.name]
        for name, table in tables.items():
            conditions[name] = torch.stack([_synthetic(table, specs[name], teacher.shape, each) for each in generators])
        conditions = dict(only_known(conditions))
        for name, table in tables.items():
            if _is_map(table.shape[1:], teacher.shape):
                rows[name] = regressors(conditions[name], table.shape[1], blocks)
            else:
                rows[name] = regressors(conditions[name], _width(table.shape[1:], specs[name]))
        conditions = {name: each.to(teacher.device) for name, each in conditions.items()}
        z = normal(teacher.blank(len(some))[0], generators)
        first, second = (solve(teacher, x, timesteps[:, None].expand(-1, len(some)), conditions) for x in (z, -z))
        rows[MEAN] = pooled((first + second) / 2 / abar.sqrt(), blocks)
        rows[STRETCH] = pooled((first - second) / 2 - (1 - abar).sqrt() * z, blocks)
        rows[NOISE] = pooled(z, blocks)
        return {name: each.nan_to_num(0, 0, 0).cpu() for name, each in rows.items()}

    return joined(list(in_batches(batch, numbers, "prior", limit)))


def ridge(x: Tensor, y: Tensor, relevance: Tensor | float = 1) -> Tensor:
    """The weights (F, R) for centred rows, with the penalty that predicts best when each row is left out in turn.

    The greater a feature's `relevance`, the less its weights are penalised.
    """
    units = torch.where(x.std(0) > 0, x.std(0), math.inf).double() / relevance
    u, s, vh = torch.linalg.svd(x / units, full_matrices=False)
    projected, scale = u.T @ y.double(), float(s.square().mean()) + 1e-30

    def error(penalty: float) -> float:
        kept = s.square() / (s.square() + penalty)
        leverage = (u.square() @ kept + 1 / len(x)).clamp(max=1 - 1e-6)
        return float(((y - u @ (kept[:, None] * projected)) / (1 - leverage[:, None])).square().sum())

    penalty = min((scale * 10.0**power for power in range(-4, 5)), key=error)
    return (vh.T @ ((s / (s.square() + penalty))[:, None] * projected) / units[:, None]).float()


def _regression(x: Tensor, means: Tensor) -> tuple[Regression, Tensor]:
    """Of the pairs' means on their labels or on one condition's regressors, and the offsets that it gives them.

    It is stored about zero, since the conditions' own centre is near any row that many resemble.
    """
    centred = means - means.mean(0)
    if x.ndim > 2:
        weights = ridge((x - x.mean(0)).flatten(0, -2), centred.movedim(1, -1).flatten(0, -2))
        return Regression(x.new_zeros(x.shape[-1]), weights, x.new_empty(0)), (x @ weights).movedim(-1, 1)
    axes = leading_axes(centred.flatten(1), RANK)[0]
    targets = centred.flatten(1) @ axes.T
    if x.is_floating_point():
        weights = ridge(x - x.mean(0), targets)
    else:
        x = regressors(x, max(int(x.max()) + 1, 2))
        weights = x.T @ targets / x.sum(0).clamp(min=1)[:, None]
    offsets = (x @ weights @ axes).view_as(means)
    return Regression(x.new_zeros(x.shape[1]), weights, axes.unflatten(1, means.shape[1:])), offsets


def _cosines(size: int) -> Tensor:
    """The orthonormal DCT, with one frequency in each row."""
    places = torch.arange(size)
    return F.normalize(torch.cos(math.pi / size * places[:, None] * (places + 0.5)))


def _strongest_waves(rows: Tensor, count: int) -> Tensor:
    """The orthonormal waves (count, D) that hold most of the rows (N, C, ...).

    A wave is a principal axis of the channels, times a cosine along every other axis. Pictures and series have nearly
    these principal axes, and a few rows are enough to choose among them.
    """
    bases = [leading_axes(rows.movedim(1, -1).flatten(0, -2), count)[0], *map(_cosines, rows.shape[2:])]
    for basis in bases:
        rows = torch.tensordot(rows, basis, ([1], [1]))
    power = rows.square().sum(0)
    strongest = power.flatten().argsort(descending=True)[:count]
    waves = torch.ones(len(strongest), 1)
    for basis, chosen in zip(bases, torch.unravel_index(strongest, power.shape), strict=True):
        waves = (waves[..., None] * basis[chosen, None]).flatten(1)
    return waves


def _principal_axes(stretch: Tensor, noise: Tensor) -> Tensor:
    """Of the linear map from noise to stretch, (K, D). They are waves, mixed as far as the pairs show them to be."""
    waves = _strongest_waves(stretch, max(len(stretch), AXES))
    x, y = noise.flatten(1) @ waves.T, stretch.flatten(1) @ waves.T
    gains = (x * y).sum(0) / x.square().sum(0)
    response = gains.diag() + ridge(x, y - gains * x, relevance=y.std(0))
    return eigen(response + response.T)[1].T.flip(0)[:AXES] @ waves


def _fit(pairs: Mapping[str, Tensor], abar: float, values: int) -> tuple[Prior, dict[str, Regression]]:
    """For a top level ᾱ, and samples with this many values.

    Along an axis of variance λ, the flow multiplies the noise by √(ᾱ λ + 1 - ᾱ). Each condition is fitted to what
    those before it leave unexplained.
    """
    means, regressions = pairs[MEAN], {}
    for name in pairs:
        if name not in (MEAN, STRETCH, NOISE):
            regressions[name], offsets = _regression(pairs[name], means)
            means = means - offsets
    axes = _principal_axes(pairs[STRETCH], pairs[NOISE])
    stretch, noise = (pairs[name].flatten(1) @ axes.T for name in (STRETCH, NOISE))
    gains = (stretch + math.sqrt(1 - abar) * noise).norm(dim=0) / noise.norm(dim=0)
    variances = (gains.square() - (1 - abar)) / abar / (values / axes.shape[1])
    return Prior(means.mean(0), axes.unflatten(1, means.shape[1:]), variances), regressions


def fit_prior(
    teacher: Denoiser, top: int, shift: Shift, cluster: Cluster, limit: BatchLimit, allowance: Allowance
) -> tuple[Prior, dict[str, Regression]] | None:
    """For a first layer that starts at the timestep `top`. None if the conditions are too few.

    Every class gets a pair, whatever that costs.
    """
    if (tables := condition_octiles(teacher)) is None:
        return None
    classes = teacher.conditioning.classes
    fewest = max(len(classes.labels) if classes and max(classes.labels) < MOST_CLASSES else 0, FEWEST_PAIRS)
    numbers = range(allowance.count(PAIR_PASSES * teacher.passes, fewest, MOST_PAIRS))
    work = functools.partial(_flow_pairs, teacher, top, shift, tables, limit=limit)
    pairs = joined(list(cluster.in_rounds(work, numbers, fewest, limit.size, allowance)))
    return cluster.decide(lambda: _fit(pairs, float(teacher.abar[top]), math.prod(teacher.shape)))


def tinted(
    prior: Prior, data: Source, teacher: Denoiser, cluster: Cluster, limit: BatchLimit, allowance: Allowance
) -> Prior:
    """The prior with the mean colour of the data's pictures.

    A teacher's slight bias puts that colour far off, and layers that share a network cannot each mend it by their own
    amount. It is one number for each channel, the mean of rounded octiles, so no picture shows in it.
    """
    solver = quick_solver(teacher, Shift())

    def mean_colours(numbers: range) -> dict[str, Tensor]:
        batches = data.batches(numbers, solver, "colour", limit)
        return {MEAN: torch.cat([teacher.clipped(x).mean((2, 3), keepdim=True).cpu() for x, _ in batches])}

    numbers = range(allowance.count(ENCODER_PASSES, FEWEST_PICTURES, min(MOST_PICTURES, data.size)))
    colours = joined(list(cluster.in_rounds(mean_colours, numbers, FEWEST_PICTURES, limit.size, allowance)))[MEAN]
    if _distinct_values(colours)[1].min() < FEWEST_CONDITIONS:
        return prior
    return prior._replace(mean=prior.mean - prior.mean.mean((1, 2), keepdim=True) + octiles(colours).mean(0))
