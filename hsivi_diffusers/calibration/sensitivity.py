"""How far one optimizer step moves a network's output, from which the learning rates follow.

That one measurement covers the network's width, its depth, the size of its weights, what it predicts and the size of
its samples. No rule on any one of those would.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.batches import Conditions, taken
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.optimizer import Matrices
from hsivi_diffusers.teachers.denoiser import Denoiser

PROBE_BATCH = 2  # The gradient's direction depends on its batch, so every teacher is measured at the same one.
PROBE_PASSES = 7  # For each sample.
PROBE_LEARNING_RATE = 1e-4
PROBE_LEVELS = (500, 200)  # The standard timesteps to measure at.


Inputs = tuple[Tensor, Tensor, Conditions]  # The network's.


class Sensitivity(NamedTuple):
    """‖Δε‖ for one sample, per unit of learning rate, for each kind of step.

    Args:
        kernels: An orthogonalised step of the weight matrices and kernels.
        others: Adam's step of all other weights.
    """

    kernels: float
    others: float


def measure_sensitivity(
    teacher: Denoiser,
    batches: Sequence[tuple[Tensor, Conditions]],
    timesteps: Sequence[int],
    limit: BatchLimit,
    frozen: Collection[str] = (),
    allowance: Allowance = Allowance(),
) -> Sensitivity:
    """Step along the denoising gradient of each batch of clean samples, and see the next batch's estimate move.

    The batches take turns at the `timesteps`, and the result is their geometric mean. Convolutions in the `frozen`
    parts do not move, as in training.
    """
    probe, generator = _Probe(teacher, limit, frozen), torch.Generator().manual_seed(0)
    effects = []
    for k, batch in enumerate(batches):
        if k and k % len(timesteps) == 0 and allowance.is_over():
            break
        timestep = timesteps[k % len(timesteps)]
        probe.find_gradient(*_noised(teacher, *batch, timestep, generator))
        effects.append(probe.effects(_noised(teacher, *batches[k - 1], timestep, generator)[0]))
    means = torch.tensor(effects).log().mean(0).exp()
    return Sensitivity(*(float(f"{mean:.3g}") for mean in means.tolist()))


def _noised(
    teacher: Denoiser, clean: Tensor, conditions: Conditions, timestep: int, generator: torch.Generator
) -> tuple[Inputs, Tensor]:
    """Also returns the noise."""
    abar, noise = teacher.abar[timestep], teacher.noise(len(clean), generator)
    timesteps = torch.full((len(clean),), timestep, device=clean.device)
    return (abar.sqrt() * clean + (1 - abar).sqrt() * noise, timesteps, conditions), noise


class _Probe:
    """A copy of the teacher that takes one step at a time, and takes it back."""

    def __init__(self, teacher: Denoiser, limit: BatchLimit, frozen: Collection[str]) -> None:
        self.network, self.originals, self.limit = teacher.trainable_copy(), list(teacher.parameters()), limit
        self.network.autocast = None  # Rounding would drown so small a change.
        self.weights = self.network.trained_weights(frozen)
        self.kernels = Matrices(self.weights)
        is_kernel = {id(kernel) for kernel in self.kernels.weights}
        self.others = [weight for weight in self.weights if id(weight) not in is_kernel]

    @torch.enable_grad()
    def find_gradient(self, inputs: Inputs, noise: Tensor) -> None:
        def accumulate(size: int) -> None:
            for weight in self.weights:
                weight.grad = torch.zeros_like(weight)
            x, timesteps, conditions = inputs
            for part in (slice(start, start + size) for start in range(0, len(x), size)):
                (
                    self.network(x[part], timesteps[part], taken(conditions, part)) - noise[part]
                ).square().sum().backward()

        self.limit.run(accumulate)

    @torch.no_grad()
    def effects(self, inputs: Inputs) -> list[float]:
        before, effects = self.network(*inputs), []
        for step in (self.kernels.step, functools.partial(_adam, self.others)):
            step(PROBE_LEARNING_RATE)
            effects.append(float((self.network(*inputs) - before).flatten(1).norm(dim=1).mean()) / PROBE_LEARNING_RATE)
            for weight, original in zip(self.network.parameters(), self.originals, strict=True):
                weight.copy_(original)
        return effects


def _adam(weights: Sequence[Tensor], learning_rate: float) -> None:
    """Adam's first step is the gradient's sign."""
    for weight in weights:
        if weight.grad is not None:
            weight.sub_(weight.grad.sign(), alpha=learning_rate)
