"""Measure a teacher: one record, from which the recipe follows."""

import functools
from collections.abc import Callable

import torch

from hsivi_diffusers.distillation.calibration.sensitivity import LEVELS, PROBE_BATCH, PROBE_PASSES, measure_sensitivity
from hsivi_diffusers.distillation.calibration.shift import DETAIL_PASSES, MOST_SAMPLES, measure_shift, regroup
from hsivi_diffusers.distillation.calibration.sources import Source, effort_within
from hsivi_diffusers.distillation.recipes import Measurements, frozen_parts
from hsivi_diffusers.distillation.views import has_grain
from hsivi_diffusers.hardware.batch_size import SMALLEST_BATCH, accelerator_batch_size, cpu_batch_size
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import capacity
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.hardware.precision import rounding_error
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["default_batch_sizes", "measure_teacher", "time_a_pass"]

# Of a run's passes, unless that allows fewer than the fewest samples.
MEASURING_SHARE, REFERENCE_SHARE = 0.04, 0.12
FEWEST_REFERENCES, MOST_REFERENCES = 16, 4096
MOST_ROWS = 6 * MOST_REFERENCES  # Of one view, over all levels: they are held in memory together.
VIEW_PASSES = 0.35


def default_batch_sizes(teacher: Denoiser) -> tuple[int, int]:
    """For a run that has the time, and for one that has not. Below the second, a smaller batch gains too little."""
    usual = cpu_batch_size(teacher.shape)
    if teacher.device.type == "cpu":
        return usual, SMALLEST_BATCH
    size = functools.partial(
        accelerator_batch_size, teacher.cost, capacity(teacher.device), teacher.autocast is not None
    )
    return size(usual), size(SMALLEST_BATCH)


def _affordable(passes: float, each: float, fewest: int, most: float) -> int:
    return int(min(max(passes / each, fewest), most)) // 4 * 4


def measure_teacher(
    teacher: Teacher,
    source: Source,
    config: DistillConfig,
    known: Measurements,
    passes: float,
    limit: BatchLimit,
    timer: Callable[[float], Callable[[], bool]],
) -> Measurements:
    """Complete what is `known` without sampling, for a run in which each process makes this many `passes`.

    `timer(share)` tells when that share of the run's time has gone by.
    """
    denoiser, each = teacher.denoiser, 1.25 * source.passes + DETAIL_PASSES + PROBE_PASSES
    count = _affordable(MEASURING_SHARE * passes, each, 4, min(MOST_SAMPLES, source.size))
    shift, samples = measure_shift(denoiser, source, count, limit, timer(MEASURING_SHARE))
    if config.recipe == "paper":  # It takes no notice, but validation does.
        return known._replace(shift=shift)
    timesteps, levels = shift.timesteps(denoiser.abar)[list(LEVELS)].tolist(), config.step_counts[0]
    most = min(MOST_REFERENCES, MOST_ROWS / levels, source.size)
    budget = REFERENCE_SHARE * passes * known.processes
    in_colour = denoiser.pictures and teacher.decoder is None and denoiser.shape[0] == 3
    effort = effort_within(source, budget) if in_colour else 1
    weights, probed = denoiser.cost.weights, regroup(samples, PROBE_BATCH, count)
    return known._replace(
        values=torch.Size(denoiser.shape).numel(),
        rounding=rounding_error(denoiser.autocast),
        weights=weights,
        shift=shift,
        sensitivity=measure_sensitivity(
            denoiser, probed, timesteps, limit, frozen_parts(weights), timer(MEASURING_SHARE / 2)
        ),
        references=_affordable(budget, effort * source.passes + VIEW_PASSES * levels, FEWEST_REFERENCES, most),
        effort=effort,
        pretrained=in_colour and config.pretrained_features,
        grain=in_colour and has_grain(denoiser.shape),
    )


@torch.no_grad()
def time_a_pass(teacher: Denoiser, limit: BatchLimit, clock: Clock, cluster: Cluster, patience: float = 0.5) -> float:
    """The time of a forward pass on one sample: the least of a few tries, since the first ones warm the device up.

    The first try has one sample, and is the only one where that alone takes a second. After three, they
    go on for `patience` seconds.
    """

    def forward(count: int) -> int:
        x, given = teacher.blank(count)
        teacher(x, torch.zeros(count, dtype=torch.long, device=x.device), given).sum().item()
        return count * teacher.passes

    times: list[float] = []
    first = clock.read()
    while len(times) < 3 or (len(times) < 8 and clock.seconds - first < patience):
        started, count = clock.seconds, limit.run(forward) if times else forward(1)
        times.append((clock.read() - started) / -cluster.largest(-count)[0])
        if times[0] > 1 and cluster.decide(lambda: cluster.device.type == "cpu"):
            break
    return max(min(times), 1e-9)
