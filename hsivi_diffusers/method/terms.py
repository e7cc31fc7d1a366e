"""A term of the student's loss, and the batch that it is given. Subclass `Term` to add a loss of your own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import Conditions, normal
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.method.recipe import Phase
from hsivi_diffusers.method.student import Inputs
from hsivi_diffusers.scheduling_hsivi import Gaussian, per_sample

if TYPE_CHECKING:
    from hsivi_diffusers.method.trainer import Trainer

Losses = dict[str, Tensor]


class Store(Protocol):
    """Samples of the teacher's sampler, and the noise that each was drawn from. Pairs share their conditions."""

    noise: Tensor
    samples: Tensor
    has_twins: bool  # Whether the sampler is deterministic.

    def conditions(self, numbers: Sequence[int]) -> Conditions: ...

    def state_dict(self) -> dict[str, Tensor]: ...


class Reference(Protocol):
    """A run's real samples: the user's data, or else the store. Validation never sees them."""

    follows_score: bool  # Whether the teacher's score leads toward them. It need not toward a user's own sampler's.
    pulls_toward_twins: bool

    @property
    def store(self) -> Store: ...

    def grow(self) -> None:
        """Give the store all the samples that training the weights can use."""

    def sample(self, count: int, seed: str) -> tuple[Tensor, Conditions]:
        """A random batch of clean samples, and their conditions."""

    def summarise(self, encode: Callable[[Tensor], Mapping[Any, Tensor]]) -> dict[Any, Tensor]:
        """The rows that `encode` gives, for as many samples as the budget allows."""

    def pretrained_networks(self, names: Sequence[str]) -> Mapping[str, Callable[[Tensor], list[Tensor]]]:
        """Those of the `RESNETS` that can be had, if the samples are colour pictures and the run may use them."""


@dataclass
class Batch:
    """One pass through the student. Each sample is at a layer of its own.

    Attributes:
        layers: Each sample's Gaussian conditional. Gradients flow from its `mean` and `std` into the student.
        share: This batch's share of the update. A term multiplies the loss of its own optimizer by it.
        generator: The source of all noise, so that a run can be repeated and resumed.
    """

    trainer: "Trainer"
    phase: Phase
    inputs: Inputs
    layers: Gaussian
    share: float
    generator: torch.Generator
    seed: str
    pushed: Tensor | None = None

    @functools.cached_property
    def index(self) -> Tensor:
        """Each sample's layer. Layer 0 is the last step of the longest plan."""
        return self.inputs.layers_on_device()

    @property
    def conditions(self) -> Conditions:
        """What the networks take besides a sample, by name."""
        return self.inputs.conditions

    @functools.cached_property
    def samples(self) -> Tensor:
        """A draw from each layer. As in sampling, a layer that ends clean gives its mean."""
        ends_noisy = per_sample(self.trainer.student.end_levels[self.index] > 0, self.layers.mean)
        return self.layers.draw(ends_noisy * normal(self.layers.mean, self.generator))

    def real(self) -> tuple[Tensor, Conditions]:
        """As many real samples, each as noisy as the draw in its place, and their own conditions."""
        student = self.trainer.student
        x, conditions = self.trainer.reference.sample(len(self.index), self.seed)
        abar, levels = (per_sample(ends[self.index], x) for ends in (student.end_abar, student.end_levels))
        return torch.where(levels > 0, abar.sqrt() * x + (1 - abar).sqrt() * normal(x, self.generator), x), conditions

    def push(self, gradient: Tensor) -> None:
        """Add to the gradient of the layers' means, in units of the size that the losses give one sample's."""
        self.pushed = gradient if self.pushed is None else self.pushed + gradient

    def balanced(self, loss: Tensor, weight: float) -> Tensor:
        """Train on a loss with a gradient `weight` times the size of the critic's. Returns the loss, for the log.

        One weight then serves every teacher, whatever the scale of the loss.
        """
        if self.phase.trains_student:
            (gradient,) = torch.autograd.grad(loss, self.layers.mean, retain_graph=True)
            self.push(weight * len(gradient) ** 0.5 * gradient / gradient.norm().clamp(min=1e-30))
        return loss.detach()


def checked_losses(term: "Term", losses: object) -> Losses:
    """What a term has returned, if it is what `Term.forward` must."""
    remedy = 'Return a dict of tensors that each hold one number, such as {"loss": errors.mean()}.'
    if not isinstance(losses, Mapping):
        raise HSIVIError(f"The term {term.name} returned a {type(losses).__name__}. {remedy}")
    for name, loss in losses.items():
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"has shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"is a {type(loss).__name__}"
            raise HSIVIError(f"The loss {name!r} of the term {term.name} {found}. {remedy}")
    return {str(name): loss.reshape(()) for name, loss in losses.items()}


class Term(nn.Module):
    """A term of the student's loss. Its parameters, its buffers and its optimizers are saved in every checkpoint.

    Attributes:
        name: Of its files in a checkpoint. By default, its class's name in lower case.
        sets_brightness: Whether it decides a picture's mean colour, in which the teacher then has no say.
        stores_its_fit: Whether all that `fit` measures is in its state, so that resuming need not fit it again.
    """

    sets_brightness = False
    stores_its_fit = False

    @functools.cached_property
    def name(self) -> str:
        return type(self).__name__.lower()

    def setup(self, trainer: Any) -> None:
        """Build any networks and optimizers, on the `Distiller`'s `device`. Resuming then loads their state."""

    def fit(self, trainer: Any) -> None:
        """Measure whatever the term needs before it trains. Resuming does that again, and then loads its state."""

    def forward(self, batch: Batch) -> Losses:
        """Losses by name, each a mean over the batch. All are logged, and those not detached train the student."""
        raise NotImplementedError

    def start_update(self) -> None:
        """An update can start several times, if a batch must be split to fit in memory."""

    def finish_update(self, phase: Phase) -> None:
        """After all the batches of an update."""

    def reset(self) -> None:
        """Training has diverged, and the student goes back to earlier weights."""
