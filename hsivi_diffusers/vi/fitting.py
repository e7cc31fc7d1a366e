"""`fit`: look at the density, lay a bridge to it, train the layers, and check the result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import torch
from torch.distributions import Distribution, Transform, biject_to, constraints
from tqdm.auto import tqdm

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.vi.diagnostic import diagnose
from hsivi_diffusers.vi.hierarchy import Hierarchy
from hsivi_diffusers.vi.mcmc import CHAINS, run_chains
from hsivi_diffusers.vi.pilot import fit_pilot
from hsivi_diffusers.vi.posterior import Posterior
from hsivi_diffusers.vi.rungs import Rung, diffusion_rungs, geometric_rungs
from hsivi_diffusers.vi.target import LogDensity, base_density, unconstrain
from hsivi_diffusers.vi.training import LayerTrainer

__all__ = ["fit"]


def fit(
    log_prob: LogDensity,
    dim: int,
    *,
    base: Distribution | None = None,
    num_layers: int = 5,
    objective: Literal["sm", "lb"] = "lb",
    seed: int = 0,
    transform: Transform | constraints.Constraint | None = None,
    bridge: Literal["geometric", "diffusion"] = "geometric",
    training: Literal["sequential", "joint"] = "sequential",
    bound_samples: int = 255,
    steps: int = 800,
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Posterior:
    """Fit a hierarchical semi-implicit distribution to an unnormalised density.

    Args:
        log_prob: Maps (N, dim) to (N,), in differentiable torch operations.
        dim: The number of parameters that `log_prob` takes.
        base: Where the geometric bridge starts, on the unconstrained parameters. By default a Gaussian as broad as
            the posterior. Modes are searched for from it too, so give one if some lie far from the origin.
        num_layers: T. One layer is SIVI.
        objective: Score matching, which differentiates `log_prob` twice, or the lower bound.
        seed: The seed of the whole fit. The global random state is left as it was.
        transform: A constraint on the parameters, or a bijection onto them from unconstrained space.
        bridge: Example 1 or Example 2 of the paper. The diffusion bridge calls `log_prob` 32 times as much.
        training: A network for each layer, trained in turn (Algorithm 1); or one for all, at once (Algorithm 2).
        bound_samples: The K of the lower bound; or 0 for its score-only form, which learns the marginal's score.
        steps: Updates of each layer.
        device: Where `log_prob` wants its input, and where draws are put.
        progress: Whether to show a progress bar and print the diagnostic. A poor fit always gives a warning.
    """
    _check_choice("objective", objective, ("sm", "lb"))
    _check_choice("bridge", bridge, ("geometric", "diffusion"))
    _check_choice("training", training, ("sequential", "joint"))
    for name, count in {"dim": dim, "num_layers": num_layers, "steps": steps, "bound_samples": bound_samples}.items():
        if not isinstance(count, int) or count < (least := int(name != "bound_samples")):
            raise HSIVIError(f"{name} cannot be {count!r}. Set it to a whole number of at least {least}.")
    bijection = transform if isinstance(transform, Transform) else biject_to(transform or constraints.real)
    free = bijection.inverse_shape(torch.Size([1, dim]))[-1]

    device = torch.device(device)
    with _seeded(seed, device), torch.enable_grad():
        target = unconstrain(log_prob, torch.randn(free + 7, free), bijection, device)
        start = None if base is None else base_density(base, free)
        # Starts at several distances, fewer where each is dear, and half of them from the base if there is one.
        count = max(4, min(128, 1024 // free))
        starts = torch.randn(count, free) * torch.linspace(0.5, 4, count)[:, None]
        if start is not None:
            starts[::2] = start[1](len(starts[::2])).to(starts)
        pilot = fit_pilot(target, starts)
        if bridge == "geometric":
            rungs = geometric_rungs(target, pilot, num_layers, start and start[0])
        else:
            rungs = diffusion_rungs(target, pilot, num_layers)

        hierarchy = _untrained(rungs, shared=training == "joint")
        trainer = LayerTrainer(hierarchy, rungs, objective, bound_samples)
        stages = [range(num_layers)] if training == "joint" else [range(t, t + 1) for t in reversed(range(num_layers))]
        with tqdm(desc="Fitting", total=len(stages) * steps, mininterval=0.5, disable=not progress) as bar:
            for layers in stages:
                trainer.train(layers, steps, bar.update)
        draws = hierarchy.unframe(hierarchy.descend(CHAINS)[-1], 0)
        diagnostic = diagnose(draws, run_chains(target, draws, pilot))

    if not diagnostic.ok:
        warnings.warn(str(diagnostic), stacklevel=2)
    elif progress:
        print(diagnostic)
    return Posterior(hierarchy.requires_grad_(False), bijection, diagnostic, device)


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


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise HSIVIError(f"{name} cannot be {value!r}. Set it to one of: {', '.join(choices)}.")


def _untrained(rungs: list[Rung], shared: bool) -> Hierarchy:
    dim = len(rungs[0].loc)
    hierarchy = Hierarchy(dim, 128, len(rungs), shared)
    hierarchy.loc, hierarchy.scale = (
        torch.stack([rung.loc for rung in rungs]),
        torch.stack([rung.scale for rung in rungs]),
    )
    hierarchy.width = torch.stack([rung.width for rung in rungs])
    return hierarchy
