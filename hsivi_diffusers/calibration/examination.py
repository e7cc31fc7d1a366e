"""Before a run trains: does the network denoise as its scheduler says, and what kind of samples does it draw?

No data are needed. A denoiser's error is uncorrelated with its estimate, also on its own samples. If that fails as the
network is described, and holds under another common convention, then that convention is the network's own.
"""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, in_parts, taken
from hsivi_diffusers.bridge import nearest_timesteps
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.scheduling_hsivi import PREDICTION_TYPES, per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.kinds import CONVENTIONS
from hsivi_diffusers.teachers.schedule import Schedule, make_schedule

STEPS = 10  # Of DDIM, for a few samples.
CAREFUL_STEPS = 30  # Of a stochastic solver, for a teacher that those samples do not clear.
COUNTS = (100, 1000, 4000)  # Of timesteps, that networks are commonly trained on.
UNSEEN = 0.9  # The share of the noise along a direction that a network misses, if it never denoises that.
REPEATS = 8  # Noises for each of two conditions, on which single entries are judged.
FEW_VALUES = 16  # In a sample. With fewer, a wrong convention can fit by chance.
# The largest misfit of a right teacher, and of one with few values. Only a wrong teacher has the third.
FITTING, FITTING_FEW, UNFITTING = 0.04, 0.12, 0.4
MARGIN = 0.125  # Of a range's width, at each end. An imperfect network overshoots its bounds by less.
MOST_OUTSIDE = 0.1  # The share of one channel's values that may lie beyond that margin.
LEAST_SPREAD = 0.01  # Of a picture's values, as a share of the way from black to white.


class Examination(NamedTuple):
    """
    Args:
        clip: The bound on the size of every value, if the samples have one.
        note, warning: For the user.
    """

    pictures: bool
    clip: float | None
    note: str | None = None
    warning: str | None = None

    def apply_to(self, teacher: Denoiser) -> None:
        teacher.pictures, teacher.clip = self.pictures, self.clip


def _conditions(teacher: Denoiser, numbers: list[int]) -> Conditions:
    if teacher.conditioning.specs and teacher.conditioning.examples is None:
        return teacher.blank(len(numbers))[1]
    return teacher.conditioning.numbered(numbers, teacher.device, training=True)


def _noise(teacher: Denoiser, count: int, seed: int = 0) -> Tensor:
    return teacher.noise(count, torch.Generator().manual_seed(seed))


def _timesteps(teacher: Denoiser, *log_snr: float) -> Tensor:
    return nearest_timesteps(teacher.abar, torch.tensor(log_snr).sigmoid()).to(teacher.device)


def _unguided(call: Callable[..., Tensor], x: Tensor, timesteps: Tensor, conditions: Conditions) -> Tensor:
    """The teacher's estimate or its output, without guidance, on as many samples at once as fit in memory."""
    timesteps, limit = timesteps.expand(len(x)), BatchLimit(min(max(2**16 // x[0].numel(), 2), len(x)))
    return in_parts(lambda k: call(x[k], timesteps[k], taken(conditions, k), guided=False), len(x), limit)


def _differs(a: Tensor, b: Tensor) -> bool:
    """By more than a device's rounding."""
    return bool((a - b).flatten(1).norm(dim=1).max() > 0.01 * b.flatten(1).norm(dim=1).mean())


def _check_repeatable(teacher: Denoiser) -> None:
    x, conditions = _noise(teacher, REPEATS), _conditions(teacher, [*range(REPEATS)])
    timesteps, name = _timesteps(teacher, 0).expand(REPEATS), type(teacher.network).__name__
    with torch.random.fork_rng([]):
        first, second = (_unguided(teacher.output, x, timesteps, conditions) for _ in range(2))
    if _differs(first, second):
        raise HSIVIError(
            f"The teacher's {name} is random in eval mode: two passes on one input differ. Some networks drop their "
            "labels at random unless they are given cond_drop_prob=0, and F.dropout needs training=self.training. "
            f"Turn that off in a wrapper. {CONVENTIONS}"
        )
    if _differs(_unguided(teacher.output, x[:1], timesteps[:1], taken(conditions, slice(1))), first[:1]):
        raise HSIVIError(
            f"The teacher's {name} gives a sample another output in another batch. Use running statistics in any "
            "BatchNorm, and one timestep for each sample."
        )


class Jacobian(NamedTuple):
    """The size of a network's Jacobian, and its departure from symmetry, from 0 to about 1 for a random matrix.

    A score is a gradient, so a trained network's is nearly symmetric, whatever the network predicts.
    """

    size: float
    asymmetry: float

    @property
    def is_trained(self) -> bool:
        return self.size > 0.02 and self.asymmetry < 0.3

    @property
    def may_be_trained(self) -> bool:
        return self.size < 1e-3 or self.asymmetry < 0.5


def _jacobian(teacher: Denoiser) -> Jacobian:
    x, conditions, timesteps = _noise(teacher, 4), _conditions(teacher, [0, 1] * 2), _timesteps(teacher, 0, 0, 2, 2)
    output = _unguided(teacher.output, x, timesteps, conditions)

    def jacobian_times(direction: Tensor) -> Tensor:
        step = 0.02 / per_sample(direction.flatten(1).square().mean(1).sqrt().clamp(min=1e-12), x)
        return (_unguided(teacher.output, x + step * direction, timesteps, conditions) - output) / step

    direction = teacher.masked(_noise(teacher, 4, seed=1), conditions)
    once = jacobian_times(direction)
    size = once.square().mean()
    return Jacobian(float(size), 1 - float((direction * jacobian_times(once)).mean() / size.clamp(min=1e-30)))


def _top_errors(teacher: Denoiser, repeats: int = 1) -> Tensor:
    """Each entry's squared error on pure noise at a level where that is all there is, under each of two conditions."""
    x, conditions = _noise(teacher, 2 * repeats), _conditions(teacher, [0, 1] * repeats)
    errors = (_unguided(teacher, x, _timesteps(teacher, -7)[0], conditions) - x).square()
    return errors.unflatten(0, (repeats, 2)).mean(0)


def _draw(teacher: Denoiser) -> tuple[Tensor, Conditions]:
    """By DDIM, unclipped. It starts below the noisiest levels, where a weak network's errors would run away."""
    count = min(max(4096 // math.prod(teacher.shape), 4), 1024)
    x, conditions = _noise(teacher, count), _conditions(teacher, [number % 128 for number in range(count)])
    for start, end in itertools.pairwise(_timesteps(teacher, *torch.linspace(-4, 6, STEPS + 1).tolist())):
        eps = _unguided(teacher, x, start, conditions)
        clean = (x - (1 - teacher.abar[start]).sqrt() * eps) / teacher.abar[start].sqrt()
        x = teacher.abar[end].sqrt() * clean + (1 - teacher.abar[end]).sqrt() * eps
    return clean, conditions


def _draw_carefully(teacher: Denoiser) -> tuple[Tensor, Conditions]:
    """From the noisiest level, with fresh noise in each step. So it finds a mean or a scale that is far from 1."""
    count = min(max(4096 // math.prod(teacher.shape), 4), 1024)
    x, conditions = _noise(teacher, count), _conditions(teacher, [number % 128 for number in range(count)])
    levels = torch.linspace(float(teacher.abar[-1].logit()), 6, CAREFUL_STEPS + 1)
    previous = None
    for seed, (start, end) in enumerate(itertools.pairwise(_timesteps(teacher, *levels.tolist())), 2):
        abar, abar_next = teacher.abar[start], teacher.abar[end]
        clean = (x - (1 - abar).sqrt() * _unguided(teacher, x, start, conditions)) / abar.sqrt()
        estimate, previous = clean if previous is None else 1.5 * clean - 0.5 * previous, clean
        kept = (abar.logit() - abar_next.logit()).exp()  # Of the noise's variance, as in SDE-DPM-Solver++.
        x = ((1 - abar_next) / (1 - abar) * kept).sqrt() * x + abar_next.sqrt() * (1 - kept) * estimate
        x = x + ((1 - abar_next) * (1 - kept)).sqrt() * _noise(teacher, count, seed)
    return clean, conditions


def _missed(teacher: Denoiser, x: Tensor, conditions: Conditions) -> Tensor:
    """The part of some noise that the network does not find at its noisiest level, whatever the samples' mean."""
    top = torch.tensor(len(teacher.abar) - 1, device=teacher.device)
    return x - (_unguided(teacher, x, top, conditions) - _unguided(teacher, -x, top, conditions)) / 2


def _misfit(teacher: Denoiser, samples: Tensor, conditions: Conditions) -> float:
    """The largest size of E[estimate · (estimate - noise)] at a few levels, which is 0 for a true denoiser."""
    noise, misfits = _noise(teacher, len(samples), seed=1), []
    for timestep in _timesteps(teacher, -5, -2, 0, 2):
        abar = teacher.abar[timestep]
        estimate = _unguided(teacher, abar.sqrt() * samples + (1 - abar).sqrt() * noise, timestep, conditions)
        misfits.append((estimate * (estimate - noise)).mean().abs())
    return float(torch.stack(misfits).nan_to_num(math.inf, math.inf).max())


def _edited(schedule: Schedule, times: Tensor | None = None, sign: int = 1) -> Schedule:
    edited = copy.deepcopy(schedule)
    edited.network_timesteps = schedule.network_timesteps if times is None else times
    edited.noise_maps[:, 1] *= sign
    return edited


def _other_times(stated: Schedule) -> Iterator[dict[str, Schedule]]:
    """Other ways in which the network may be told its noise level, with each sign of its output, by their remedies."""
    times = stated.network_timesteps
    last, count = times.max().item(), len(times)
    for cause, line, values in (
        ("its time runs the other way", f"{last:g} - t", last - times),
        ("its time runs from 0 to 1", f"t / {count}", times / count),
        ("its time runs from noise at 0 to data at 1", f"1 - t / {count}", 1 - times / count),
        ("its time has a larger scale", f"t * {count}", times * count),
    ):
        yield {
            f"{cause}. In a wrapper, return {minus}network(x, {line})": _edited(stated, values, sign)
            for minus, sign in (("", 1), ("-", -1))
        }
    abar, one = stated.abar, torch.ones_like(stated.abar)
    cause = "it is already preconditioned: it takes sigma and gives the clean sample. Wrap it as in edm_network.py"
    yield {cause: Schedule(abar, (1 / abar - 1).sqrt(), abar.rsqrt(), (one, 0 * one), "sample")}


def _other_schedulers(stated: Schedule) -> Iterator[tuple[str, Schedule]]:
    """Other schedules and predictions, for a network that is told its timestep rightly, each after its remedy."""
    count, has_betas = len(stated.abar), stated.prediction_type in PREDICTION_TYPES
    yield "its output has the other sign. In a wrapper, return -network(x, t)", _edited(stated, sign=-1)
    for kind in PREDICTION_TYPES if has_betas else ():
        cause = f'it predicts something else. Set prediction_type="{kind}" in its scheduler'
        yield cause, Schedule.variance_preserving(stated.abar, kind)
    for kind, betas in itertools.product(PREDICTION_TYPES, ("linear", "squaredcos_cap_v2")):
        line = f'DDPMScheduler({count}, beta_schedule="{betas}", prediction_type="{kind}")'
        config = {"kind": "betas", "prediction_type": kind, "num_train_timesteps": count, "beta_schedule": betas}
        yield f"it was trained with another scheduler. Give it {line}", make_schedule(config)
    for other, betas in itertools.product(COUNTS if has_betas else (), ("linear", "squaredcos_cap_v2")):
        if other != count:
            kind = stated.prediction_type
            line = f'DDPMScheduler({other}, beta_schedule="{betas}", prediction_type="{kind}")'
            config = {"kind": "betas", "prediction_type": kind, "num_train_timesteps": other, "beta_schedule": betas}
            yield f"it was trained on another number of timesteps. Give it {line}", make_schedule(config)
    yield "it is a flow. Give it FlowMatchEulerDiscreteScheduler()", make_schedule({"kind": "flow"})


def _own_convention(teacher: Denoiser, is_trained: bool, stated_misfit: float) -> tuple[float, str] | None:
    """Among the conventions under which the network is surely trained, the best misfit, and the cause to name."""

    def under(schedule: Schedule) -> Denoiser:
        return Denoiser(teacher.network, schedule.to(teacher.device), teacher.shape, teacher.conditioning)

    conventions = dict(_other_schedulers(teacher.schedule)) if is_trained else {}
    for signs in _other_times(teacher.schedule):
        with contextlib.suppress(Exception):  # The network may refuse another kind of time, in any way.
            if _jacobian(under(next(iter(signs.values())))).is_trained:
                conventions |= signs
    misfits = []
    for cause, schedule in conventions.items():
        with contextlib.suppress(Exception):
            if (top_error := float(_top_errors(other := under(schedule)).mean())) < 0.2:
                misfit = _misfit(other, *_draw(other))
                if FITTING / 3 < misfit < stated_misfit:  # What is left may be the quick solver's own error.
                    misfit = min(misfit, _misfit(other, *_draw_carefully(other)))
                misfits.append((max(misfit, top_error) if other.abar[-1] < 0.01 else misfit, cause))
    # Of those that fit about equally, the first asks for the least change.
    return next((each for each in misfits if each[0] < min(misfits)[0] + 0.005), None)


def _check_entries(teacher: Denoiser) -> None:
    """A solver multiplies whatever noise the network does not find, by up to several hundred."""
    missed = _missed(teacher, _noise(teacher, 2 * REPEATS), _conditions(teacher, [0, 1] * REPEATS))
    errors = missed.square().unflatten(0, (REPEATS, 2)).mean(0)
    errors = errors[teacher.masked(torch.ones_like(errors), _conditions(teacher, [0, 1])) > 0]
    found, exploding = float((errors < 0.05).float().mean()), float((errors > 0.5).float().mean())
    if teacher.abar[-1] < 0.01 and found > 0.02 and exploding > 0.01:
        raise HSIVIError(
            f"About {exploding:.0%} of a sample's entries explode: the teacher finds the noise only in the others. "
            "If they are given, as in an imputer or a planner, mark them by adding known_mask and known_values to the "
            "conditions: see docs/teachers.md#entries-that-are-given and examples/imputer.py."
        )


def _unseen_direction(teacher: Denoiser) -> str | None:
    """One along which the network finds no noise, though it does along most, by the power method."""
    noise, conditions = _noise(teacher, 4), _conditions(teacher, [0, 1] * 2)
    found = _missed(teacher, noise, conditions)
    if teacher.abar[-1] >= 0.01 or not found.square().mean() < 0.5:
        return None
    for _ in range(5):
        direction = found / per_sample(found.flatten(1).norm(dim=1).clamp(min=1e-12), found)
        noise = noise.roll(1, 0)  # A direction that is hidden beside one noise alone does no harm.
        found = _missed(teacher, noise + direction, conditions) - _missed(teacher, noise, conditions)
    gains = (found * direction).flatten(1).sum(1)
    if not ((gains - 1).abs() < 1 - UNSEEN).all():
        return None
    for axis in range(1, direction.ndim):
        if direction.shape[axis] > 1 and direction.mean(axis).square().mean() > 0.9 * direction.square().mean():
            return f"the mean along axis {axis} of a batch, such as the centre of a set of points"
    entry = torch.unravel_index(direction.square().sum(0).argmax(), teacher.shape)
    return f"a direction that lies mostly along the entry {[int(place) for place in entry]}"


def _lie_within(samples: Tensor, low: float, high: float) -> bool:
    margin = MARGIN * (high - low)
    outside = ((samples < low - margin) | (samples > high + margin)).reshape(*samples.shape[:2], -1).float().mean(2)
    # A weak network of images gets a few whole samples wrong, so the typical image decides.
    shares = outside.median(0).values if samples.ndim > 3 else outside.mean(0)
    return bool(shares.max() <= MOST_OUTSIDE)


def _value_range(teacher: Denoiser, samples: Tensor, may_be_pictures: bool) -> Examination:
    """A scheduler is weak evidence: Diffusers' clip by default, for data of any range. Its samples overrule it."""
    stated, (black, white) = teacher.clip, teacher.schedule.image_range
    clip = stated if stated is not None and _lie_within(samples, -stated, stated) else None
    if may_be_pictures and _lie_within(samples, black, white) and samples.std() > LEAST_SPREAD * (white - black):
        return Examination(True, clip)
    note = f"The samples have a mean of {samples.mean():.2g} and a spread of {samples.std():.2g}, and are no pictures."
    if may_be_pictures:
        note += " If they are, add --pictures, and any --image_range."
    if clip is not None:
        note += f" They are kept within ±{clip:g}, as the scheduler's clip_sample says."
    elif stated is not None:
        note += f" They go well beyond ±{stated:g}, so the scheduler's clip_sample is ignored."
    return Examination(False, clip, note=note)


@torch.no_grad()
def examine(teacher: Denoiser, pictures: bool | None, decode: Callable[[Tensor], Tensor] = lambda x: x) -> Examination:
    """Raise an error that names the remedy if the teacher is described wrongly. An untrained network passes.

    Args:
        teacher: Its `pictures` and `clip` are as its shape and its scheduler suggest.
        pictures: What the user says of the samples, which stands.
        decode: From latents to the data that they stand for.
    """
    _check_repeatable(teacher)
    jacobian, top_error, warning = _jacobian(teacher), float(_top_errors(teacher).mean()), None
    drawn = _draw(teacher) if top_error < 0.5 else None
    misfit = _misfit(teacher, *drawn) if drawn else 0
    if teacher.abar[-1] < 0.01:  # Other schedules have no level at which all is noise.
        misfit = max(misfit, top_error) if math.isfinite(top_error) else math.inf
    has_few_values = math.prod(teacher.shape) < FEW_VALUES
    fitting = FITTING_FEW if has_few_values else FITTING
    least_misfit = misfit
    if misfit > fitting and jacobian.may_be_trained:  # Its entries may each have their own mean and scale.
        missed = float(_missed(teacher, _noise(teacher, 4), _conditions(teacher, [0, 1] * 2)).square().mean())
        if missed < 0.5:
            careful = _draw_carefully(teacher)
            least_misfit = min(misfit, max(missed, _misfit(teacher, *careful)))
            if least_misfit <= fitting:
                misfit, drawn = least_misfit, careful
    if misfit > fitting:
        if (own := _own_convention(teacher, jacobian.is_trained, misfit)) and own[0] < min(fitting, misfit / 3):
            raise HSIVIError(f"The teacher does not denoise as its scheduler says, because {own[1]}. {CONVENTIONS}")
        _check_entries(teacher)
        if least_misfit > UNFITTING and not has_few_values and jacobian.is_trained:
            warning = (
                "The teacher does not denoise as its scheduler says. Check its prediction type, its noise schedule and "
                f"the scale of its time. {CONVENTIONS}"
            )

    result = Examination(teacher.pictures and pictures is not False, teacher.clip)
    if drawn and jacobian.may_be_trained:  # Only a trained network's samples tell anything.
        if result.pictures and not teacher.latent and not teacher.sees_mean:
            result = result._replace(
                note="The teacher cannot see its input's brightness, so its samples' own is rough."
            )
        elif not pictures and (result.pictures or result.clip is not None):
            samples = decode(drawn[0][:16]) if teacher.latent else drawn[0]
            result = _value_range(teacher, samples.cpu(), result.pictures)
        if not result.pictures and (direction := _unseen_direction(teacher)):
            warning = (
                f"The teacher never denoises {direction}, so its samples explode there. If its data have no spread "
                "there, all of x along it is noise: in a wrapper, add that part of x, divided by sqrt(1 - alpha-bar), "
                f"to its noise estimate. {CONVENTIONS}"
            )
            if result.clip is None:
                raise HSIVIError(warning)
    return result._replace(warning=warning)
