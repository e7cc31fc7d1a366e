"""`fit`: look at the density, lay a bridge to it, train the layers, and check the result."""

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch.distributions import Distribution, Transform, biject_to, constraints
from tqdm.auto import tqdm

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.precision import as_its_caller_runs_it, standard_torch
from hsivi_diffusers.vi.climbing import fit_by_likelihood
from hsivi_diffusers.vi.hierarchy import Hierarchy
from hsivi_diffusers.vi.mcmc import CHAINS, MarkovChains, are_apart, diagnose
from hsivi_diffusers.vi.pilot import fit_pilot
from hsivi_diffusers.vi.posterior import Posterior
from hsivi_diffusers.vi.target import LogDensity, base_density, find_target
from hsivi_diffusers.vi.training import fit_on_bridge

DRAWS = 20_000  # For the diagnostic.


def fit(
    log_prob: LogDensity,
    dim: int,
    *,
    base: Distribution | None = None,
    num_layers: int = 5,
    objective: Literal["sm", "lb", "ml"] | None = None,
    seed: int = 0,
    transform: Transform | constraints.Constraint | None = None,
    bridge: Literal["geometric", "diffusion"] | None = None,
    training: Literal["sequential", "joint"] | None = None,
    bound_samples: int | None = None,
    steps: int | None = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Posterior:
    """Fit an unnormalised density: by a Gaussian, by layers trained on Markov chains, or by the paper's HSIVI.

    Args:
        log_prob: Maps (N, dim) to (N,), in differentiable torch operations. Where it raises an error or is not finite,
            there is no mass.
        dim: The number of parameters that `log_prob` takes.
        base: Where the geometric bridge starts, on the unconstrained parameters. By default a Gaussian as broad as
            the posterior. Modes are searched for from it too, so give one if some lie far from the origin.
        num_layers: T. One layer is SIVI.
        objective: The paper's score matching or lower bound, or maximum likelihood on Markov chains. By default "ml",
            or "lb" for separate modes, for under 4 layers, and with `base`, `bridge`, `training` or `bound_samples`.
        seed: The seed of the whole fit. The global random state is left as it was.
        transform: A constraint on the parameters, or a bijection onto them from unconstrained space.
        bridge: The paper's Example 1, by default, or Example 2, which calls `log_prob` on 32 times as many points.
        training: A network for each layer, trained in turn (Algorithm 1, the default); or one for all (Algorithm 2).
        bound_samples: The K of the lower bound, by default 255; or 0 for its score-only form, with a critic.
        steps: Updates of each layer. By default they stop when they stop gaining.
        device: Where `log_prob` wants its input, and where draws are put.
        progress: Whether to show a progress bar and print the diagnostic. A poor fit always gives a warning.
    """
    _check_choice("objective", objective, ("sm", "lb", "ml"))
    _check_choice("bridge", bridge, ("geometric", "diffusion"))
    _check_choice("training", training, ("sequential", "joint"))
    dim, num_layers = _count("dim", dim), _count("num_layers", num_layers)
    steps = None if steps is None else _count("steps", steps)
    bound_samples = None if bound_samples is None else _count("bound_samples", bound_samples, least=0)
    named = {"bridge": bridge, "training": training, "bound_samples": bound_samples}
    given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
    if objective == "ml" and given:
        raise HSIVIError(f'objective="ml" takes no {" or ".join(given)}. Leave that out, or set it to "lb" or "sm".')
    bijection = transform if isinstance(transform, Transform) else biject_to(transform or constraints.real)
    free, device = bijection.inverse_shape(torch.Size([1, dim]))[-1], torch.device(device)
    log_prob, dtype = as_its_caller_runs_it(log_prob), torch.get_default_dtype()

    with standard_torch(), _seeded(seed, device), tqdm(desc="Fitting", mininterval=0.5, disable=not progress) as bar:
        start, draw_start = (None, None) if base is None else base_density(base, free)
        target, starts = find_target(log_prob, bijection, device, free, draw_start, dtype)
        pilot = fit_pilot(target, starts)
        # Maximum likelihood would fill the gaps between modes, and it needs several layers to follow a curve.
        if objective is None:
            objective = "lb" if given or base is not None or num_layers < 4 or are_apart(target, pilot) else "ml"
        hierarchy: Hierarchy
        if objective == "ml":
            hierarchy, points = fit_by_likelihood(target, pilot, num_layers, steps, bar.update)
        else:
            hierarchy = fit_on_bridge(target, pilot, num_layers, steps, bar.update, start, objective, **given)
        draws = hierarchy.unframe(hierarchy.descend(DRAWS)[-1], 0)
        target.require_mass(draws[: 4 * CHAINS])
        if objective != "ml":
            points = MarkovChains(target, draws[:CHAINS], pilot).settle(80)
        diagnostic = diagnose(target.on_both_scales(draws), target.on_both_scales(points))

    posterior = Posterior(hierarchy.requires_grad_(False), bijection, diagnostic, device)
    if not diagnostic.ok:
        warnings.warn(str(diagnostic), stacklevel=2)
    elif progress:
        print(f"Method: {posterior.method}. {diagnostic}")
    return posterior


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the CPU, and the device if the user's code may draw there, and put both back afterwards."""
    module = torch.get_device_module(device)
    devices = [device] if device.type != "cpu" and module.is_available() else []
    with torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for each in devices:
            module.set_rng_state(torch.Generator(each).manual_seed(seed).get_state(), each)
        yield


def _check_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise HSIVIError(f"{name} cannot be {value!r}. Set it to one of: {', '.join(choices)}.")


def _count(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or value < least:
        raise HSIVIError(f"{name} cannot be {value!r}. Set it to a whole number of at least {least}.")
    return int(value)
