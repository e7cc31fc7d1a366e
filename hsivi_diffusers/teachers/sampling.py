"""The sampler that a teacher's user runs. It is what a run learns, and what a table calls the teacher."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffusers
import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.errors import HSIVIError, first_line, name_of, suggestion
from hsivi_diffusers.hardware.devices import BatchLimit, is_out_of_memory
from hsivi_diffusers.pipeline_hsivi import settings_of, stock_class
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import Teacher
from hsivi_diffusers.teachers.solvers import Sampler, Solver, draw, reference_solver
from hsivi_diffusers.teachers.source import schedule_kind

OWN_STEPS, STOCK_STEPS = 12, 50  # By default: of "ode" and "sde", and of a stock scheduler, as in Diffusers' pipelines.
ENDINGS = ("", "scheduler", "discretescheduler", "multistepscheduler")  # That a scheduler's name may leave out.


class TeacherSampler(NamedTuple):
    """
    Args:
        steps: 0 for a function that does not say.
        passes: About how many each sample takes.
        follows_score: Whether it solves the network's own diffusion. A user's function may do anything.
    """

    name: str
    steps: int
    passes: int
    sample: Sampler
    follows_score: bool = True

    def is_deterministic(self, teacher: Denoiser) -> bool:
        """Whether it draws one sample twice from the same starting noise."""
        x, conditions = (
            teacher.noise(1, torch.Generator().manual_seed(0)),
            teacher.conditioning.numbered([0], teacher.device, True),
        )
        first, second = (self.sample(x, conditions, [torch.Generator().manual_seed(seed)]) for seed in (1, 2))
        gap, size = (teacher.masked(each, conditions).norm() for each in (first - second, first))
        return bool(gap <= 1e-3 * size)


def _stock_class(name: str) -> Any:
    known = {each.lower(): each for each in dir(diffusers) if each.endswith("Scheduler") and "Flax" not in each}
    short = "".join(letter for letter in name.lower() if letter.isalnum())
    if found := next((known[short + ending] for ending in ENDINGS if short + ending in known), None):
        return getattr(diffusers, found)
    common = ["ode", "sde", "DDIM", "DDPM", "DPMSolver", "Euler", "FlowMatchEuler", "Heun", "UniPC"]
    raise HSIVIError(f"--teacher_sampler {name} is none of Diffusers' schedulers. {suggestion(name, common)}")


def _of_scheduler(teacher: Denoiser, scheduler: Any, steps: int) -> Sampler:
    """The loop of Diffusers' pipelines, on the network's own inputs and outputs."""
    takes_generator = "generator" in inspect.signature(scheduler.step).parameters
    takes_variance = str(scheduler.config.get("variance_type")).startswith("learned")

    @torch.no_grad()
    def sample(x: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> Tensor:
        own = copy.deepcopy(scheduler)
        own.set_timesteps(steps)
        x, noisy = x * getattr(own, "init_noise_sigma", 1), {"generator": generators} if takes_generator else {}
        for timestep in own.timesteps:
            scaled = own.scale_model_input(x, timestep) if hasattr(own, "scale_model_input") else x
            time = timestep if teacher.takes_any_time else timestep.round().long()
            output = teacher.call(scaled, time.to(x.device).expand(len(x)), conditions)
            x = own.step(output if takes_variance else output[:, : x.shape[1]], timestep, x, **noisy).prev_sample
        return x

    return sample


def _of_function(function: Callable[..., Tensor]) -> Sampler:
    @torch.no_grad()
    def sample(x: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> Tensor:
        devices = [] if x.device.type == "cpu" else [x.device]
        with torch.random.fork_rng(devices, device_type=x.device.type):  # So that its own noise can be drawn again.
            torch.manual_seed(generators[0].initial_seed() + 1)
            samples = function(x.clone(), **{name: rows.clone() for name, rows in conditions.items()})
        if not isinstance(samples, Tensor) or samples.shape != x.shape:
            found = f"shape {tuple(samples.shape)}" if isinstance(samples, Tensor) else f"a {type(samples).__name__}"
            raise HSIVIError(
                f"teacher_sampler gave {found}. It must give a tensor of its noise's shape, {tuple(x.shape)}."
            )
        return samples.to(x)

    return sample


def _from_first_rung(teacher: Denoiser, solver: Solver) -> Sampler:
    """An ODE never forgets that pure noise lacks the samples' mean and spread, so its start is given both.

    Up there the estimate is nearly linear. Its even part is the mean, and half of its odd part widens the noise enough.
    """
    timestep, solve = torch.tensor(solver.timesteps[:1], device=teacher.device), solver.on(teacher)
    abar = teacher.abar[timestep]

    @torch.no_grad()
    def sample(z: Tensor, conditions: Conditions, generators: list[torch.Generator]) -> Tensor:
        def estimate(x: Tensor) -> Tensor:
            eps = teacher(x, timestep.expand(len(x)), conditions)
            return teacher.clipped((x - (1 - abar).sqrt() * eps) / abar.sqrt())

        x = (1 - abar).sqrt() * z
        return solve(x + abar.sqrt() * estimate(x).lerp(estimate(-x), 0.25), conditions, generators)

    return sample


def _built_scheduler(name: str, schedule: Mapping[str, Any]) -> Any:
    """With the teacher's own schedule, as `from_config` gives it."""
    kind = _stock_class(name)
    try:
        return kind(**{key: schedule[key] for key in inspect.signature(kind).parameters if key in schedule})
    except (ImportError, NotImplementedError, ValueError) as error:
        raise HSIVIError(f"A {kind.__name__} cannot run this teacher ({first_line(error)}). Name another.") from error


def teacher_sampler(teacher: Teacher, choice: Any, steps: int | None, shift: Shift) -> TeacherSampler:
    """From a scheduler, its name, or a function. "ode" and "sde" are DPM-Solver++ on this teacher's own levels."""
    denoiser = teacher.denoiser
    if isinstance(choice, str) and choice.lower() in ("ode", "sde"):
        solver = reference_solver(denoiser, min(steps or OWN_STEPS, len(denoiser.abar) - 1), shift, sharp=True)
        if choice.lower() == "ode":
            sample = _from_first_rung(denoiser, dataclasses.replace(solver, family="DPM-Solver++", noise_until=0))
            return TeacherSampler("DPM-Solver++", solver.steps, (solver.steps + 2) * denoiser.passes, sample)
        name = "SDE-DPM-Solver++, then ODE" if solver.noise_until else "SDE-DPM-Solver++"
        return TeacherSampler(name, solver.steps, solver.steps * denoiser.passes, solver.on(denoiser))

    passes = (steps or STOCK_STEPS) * denoiser.passes
    if isinstance(choice, str):
        choice = _built_scheduler(choice, teacher.schedule)
    if isinstance(choice, diffusers.SchedulerMixin):
        name, steps = stock_class(choice).__name__, steps or STOCK_STEPS
        if schedule_kind(name, settings_of(choice)) != teacher.schedule["kind"]:
            raise HSIVIError(
                f"A {name} has another kind of noise schedule than the teacher's own scheduler. Set --teacher_sampler "
                "to one of that kind, or to ode or sde."
            )
        return TeacherSampler(name.removesuffix("Scheduler"), steps, passes, _of_scheduler(denoiser, choice, steps))
    if not callable(choice) or isinstance(choice, type | diffusers.DiffusionPipeline):
        raise HSIVIError(
            f"teacher_sampler cannot be a {type(choice).__name__}. Give a scheduler, its name, or a function that is "
            "called as function(noise, **conditions)."
        )
    return TeacherSampler(name_of(choice) or "function", steps or 0, passes, _of_function(choice), follows_score=False)


def check_sampler(sampler: TeacherSampler, teacher: Denoiser) -> None:
    """Draw one sample from a sampler that a user has chosen."""
    call = ", ".join(["noise", *(f"{name}=..." for name in teacher.blank(1)[1])])
    remedy = "Name another, or set --teacher_steps" if sampler.follows_score else f"It is called as function({call})"
    try:
        x, conditions = next(draw(sampler.sample, teacher, range(1), 0, BatchLimit(1)))
    except Exception as error:  # The user's own code may raise anything.
        if isinstance(error, HSIVIError) or is_out_of_memory(error):
            raise
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise HSIVIError(f"The teacher_sampler {sampler.name} fails ({cause}). {remedy}.") from error
    if not teacher.masked(x, conditions).isfinite().all():
        raise HSIVIError(f"The samples of the teacher_sampler {sampler.name} are not finite. {remedy}.")
