"""How much signal a teacher's samples carry, measured from a few of them. All noise levels follow from that."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hsivi_diffusers import budget
from hsivi_diffusers.batches import Conditions, concatenated, taken, variance_within_pairs
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.reference import Source, quick_sampler
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.denoiser import Denoiser

MOST_SAMPLES = 64
DETAIL_PASSES = 2.5  # For each sample.
# Fine detail counts as settled where the teacher's estimate of a clean sample misses this share of the variance.
UNRESOLVED = 0.015
# The standard levels suit the demo's teacher, which has this norm of its covariance, and this ratio of signal to noise
# where its detail is settled.
STANDARD_NORM, STANDARD_DETAIL = 115, 24.7
STANDARD_MEAN = 1000  # The squared norm of a mean that the standard levels still hide.
CleanBatches = Sequence[tuple[Tensor, Conditions]]


def covariance_norm(samples: Tensor) -> float:
    """The Frobenius norm of the covariance Σ, by Srivastava's (2005) estimate, which few samples do not inflate.

    At a low signal-to-noise ratio r, a noised sample is (r ‖Σ‖)² / 4 nats from pure noise, apart from its mean. The
    total variance would overstate that for latents, whose variance is spread thinly over many directions.
    """
    rows, n = samples.flatten(1).cpu().double(), len(samples) - 1
    rows = rows - rows.mean(0)
    gram = rows @ rows.T / n
    square = n**2 / ((n - 1) * (n + 2)) * (gram.square().sum() - gram.trace() ** 2 / n)
    return float(square.clamp(min=gram.trace() ** 2 / rows.shape[1]).sqrt())


@torch.no_grad()
def _detail_level(teacher: Denoiser, batches: CleanBatches, variance: float) -> float:
    """The signal-to-noise ratio at which fine detail is settled, by bisection."""
    low, high = 0, len(teacher.abar) - 1
    while high - low > 1:
        middle, errors, generator = (low + high) // 2, [], torch.Generator().manual_seed(0)
        abar = teacher.abar[middle]
        for clean, conditions in batches:
            noise = teacher.noise(len(clean), generator)
            timesteps = torch.full((len(clean),), middle, device=abar.device)
            miss = teacher(abar.sqrt() * clean + (1 - abar).sqrt() * noise, timesteps, conditions) - noise
            errors.append(miss.square().flatten(1).mean(1) * (1 - abar) / abar)
        if torch.cat(errors).mean() < UNRESOLVED * variance:
            low = middle
        else:
            high = middle
    return float(teacher.abar[[low, high]].cpu().double().logit().mean().exp())


def measure_shift(
    teacher: Denoiser, source: Source, count: int, limit: BatchLimit, allowance: Allowance = Allowance()
) -> tuple[Shift, CleanBatches]:
    """The teacher's shift, and up to `count` clean samples that it was measured on. A run's seed plays no part.

    A solver's own levels follow from the shift, so a rough one is taken first, from a quarter as many samples.
    """
    shift = Shift()
    for size in [count // 4, count] if count >= 16 else [count]:
        batches: list[tuple[Tensor, Conditions]] = []
        started = budget.now()
        for batch in source.batches(range(size), quick_sampler(teacher, shift), "shift", limit):
            batches.append(batch)
            if sum(len(x) for x, _ in batches) >= 4 and allowance.is_over():
                break
        samples = torch.cat([x for x, _ in batches])
        mean = float(samples.mean(0).square().sum())
        coarse = _usable(max(covariance_norm(samples) / STANDARD_NORM, mean / STANDARD_MEAN))
        shift = Shift(coarse, coarse)
        if allowance.repeats_left(started) < 4:
            break
    # A condition can settle most of a sample, and the layers have to draw what it leaves open.
    variance = variance_within_pairs(samples) if teacher.conditioning.specs else float(samples.var(0).mean())
    few = max(len(samples) // 4, 1)
    detail = limit.run(lambda size: _detail_level(teacher, regroup(batches, min(size, few), few), variance))
    return Shift(coarse, _usable(STANDARD_DETAIL / detail)), batches


def regroup(batches: CleanBatches, size: int, count: int) -> CleanBatches:
    """The first `count` samples, in batches of `size`."""
    x, conditions = concatenated(batches)
    parts = [slice(start, min(start + size, count)) for start in range(0, min(count, len(x)), size)]
    return [(x[part], taken(conditions, part)) for part in parts]


def _usable(factor: float) -> float:
    """Three digits are all that so few samples give. A teacher whose samples are not finite gets no shift."""
    return float(f"{factor:.3g}") if 0 < factor < math.inf else 1.0


def schedule_note(teacher: Denoiser, shift: Shift) -> str | None:
    """A warning, if the teacher's noisiest level still shows a sample's layout."""
    abar = float(teacher.abar[-1])
    # Samples from a schedule that is far too short understate their own signal, so the level alone can give it away.
    if abar / (1 - abar) * shift.coarse * STANDARD_NORM < 1 and abar < 0.05:
        return None
    return (
        f"The teacher's schedule ends too early for its samples: at its last timestep, alpha-bar is {abar:.2g}, and "
        "their layout and brightness still show. Sampling starts from pure noise, so the teacher and its student may "
        "both lack variety. The remedy is a teacher whose schedule ends noisier, as with rescale_betas_zero_snr."
    )
