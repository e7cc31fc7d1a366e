"""The student: T layers that share one network, and the chains that give those layers their inputs."""

import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import Conditions, Generators, joined, normal, taken
from hsivi_diffusers.scheduling_hsivi import Gaussian, HSIVIScheduler, Layers, per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser


class LogGamma(nn.Module):
    """The learned part of the variance: layer t's standard deviation is multiplied by exp(log_gamma[t]).

    `shared` is one diagonal for all layers (the paper's), `per_layer` one diagonal each, `isotropic` one number each.
    """

    def __init__(self, variance: str, num_layers: int, shape: tuple[int, ...]) -> None:
        super().__init__()
        sizes = {"shared": (1, *shape), "per_layer": (num_layers, *shape), "isotropic": (num_layers, *[1] * len(shape))}
        self.weight = nn.Parameter(torch.zeros(sizes[variance]))

    def forward(self, layer: Tensor | int) -> Tensor:
        if len(self.weight) == 1:
            return self.weight[0]
        # Unlike indexing, `index_select` sums its gradient in a fixed order on the CPU.
        return self.weight[layer] if isinstance(layer, int) else self.weight.index_select(0, layer)


class Inputs(NamedTuple):
    """A batch for the layers: sample k is at level `layer[k] + 1`."""

    x: Tensor
    layer: Tensor
    conditions: Conditions

    def rows(self, start: int, stop: int) -> "Inputs":
        return Inputs(self.x[start:stop], self.layer[start:stop], taken(self.conditions, slice(start, stop)))

    def split(self, size: int) -> list["Inputs"]:
        return [self.rows(start, start + size) for start in range(0, len(self.x), size)]

    @staticmethod
    def join(parts: Sequence["Inputs"]) -> "Inputs":
        conditions = joined([part.conditions for part in parts])
        return Inputs(torch.cat([part.x for part in parts]), torch.cat([part.layer for part in parts]), conditions)


class Student(Layers):
    """It starts as DDIM with noise level `eta` on a copy of the teacher.

    Args:
        levels: The teacher's T + 1 timesteps, cleanest first.
        variance: See `LogGamma`.
        min_steps, gain: See `Layers`.
    """

    levels: Tensor

    def __init__(
        self,
        teacher: Denoiser,
        levels: Sequence[int],
        eta: float,
        variance: str,
        min_steps: int | None = None,
        gain: Tensor | None = None,
    ) -> None:
        super().__init__(teacher.abar_at(levels), eta, min_steps, gain)
        self.denoiser = teacher.trainable_copy()
        self.log_gamma = LogGamma(variance, self.num_layers, teacher.shape).to(teacher.device)
        self.register_buffer("levels", torch.tensor(levels, device=teacher.device), persistent=False)

    def forward(self, inputs: Inputs, eps: Tensor | None = None) -> Gaussian:
        """Each sample's layer at the level where it ends, from the network's noise estimate unless another is given."""
        x, i = self.entering(inputs.x, inputs.layer), inputs.layer
        eps = self.denoiser(x, self.levels[i + 1], inputs.conditions) if eps is None else eps
        return self.gaussian(x, eps, i, self.log_gamma(i))

    def pass_on(self, layers: Gaussian, index: Tensor, generator: Generators) -> Tensor:
        """Inputs for the layers below the layers `index`."""
        return self.onward(layers, index).draw(normal(layers.mean, generator))

    def scheduler(self, **status: Any) -> HSIVIScheduler:
        def listed(parts: Any) -> dict[str, Any]:
            return {name: _listed(part) for name, part in parts._asdict().items()}

        return self.denoiser.scheduler(
            self.levels.tolist(),
            self.eta,
            log_gamma=_listed(self.log_gamma.weight),
            channel_gain=None if self.gain is None else self.gain.tolist(),
            min_steps=self.step_counts[0],
            prior=self.prior and listed(self.prior),
            regressions={name: listed(each) for name, each in self.regressions.items()} or None,
            **status,
        )


def _listed(values: Tensor) -> list[Any]:
    """In the fewest digits that give the same float32 again."""
    return values.detach().cpu().numpy().astype(str).astype(float).tolist()


CONDITION = "condition:"  # In a checkpoint, before a condition's name.


@torch.no_grad()
def roll_out(
    student: Student, count: int, first: int, generator: torch.Generator, host: random.Random, at_once: int
) -> Inputs:
    """Fresh inputs, each run from noise down to its layer (Algorithm 2). The layers take turns, from `first` on."""
    layers = sorted((first + k) % student.num_layers for k in range(count))
    x = student.denoiser.noise(count, generator)
    conditions = student.denoiser.conditioning.random(count, generator, host)
    x = student.starting_noise(x, conditions)
    inputs = Inputs(x, ((first + torch.arange(count, device=x.device)) % student.num_layers).sort().values, conditions)
    for i in reversed(range(layers[0] + 1, student.num_layers)):
        n = sum(layer < i for layer in layers)  # Sorted, so the samples that pass through layer i come first.
        for passing in inputs.rows(0, n).split(at_once):
            index = torch.full_like(passing.layer, i)
            passing.x.copy_(student.pass_on(student(passing._replace(layer=index)), index, generator))
    return inputs


class Chains:
    """The `count` batches of each update: fresh rollouts, or `staggered` chains that advance one layer per update.

    Inputs are always detached: the layers above count as fixed (appendix C.3).
    A staggered chain that could stop goes on with the chance `persistence`.
    """

    def __init__(self, student: Student, batch_size: int, count: int, staggered: bool, persistence: float = 1) -> None:
        self.student, self.batch_size, self.count, self.staggered = student, batch_size, count, staggered
        self.persistence = persistence
        self.batches: list[Inputs] = []
        self._host = random.Random()

    def inputs(self, update: int, generator: torch.Generator, at_once: int) -> list[Inputs]:
        self._host.seed(f"{generator.initial_seed()} {update}")
        if self.staggered and self.batches:
            return self.batches
        firsts = (number * self.batch_size for number in range(update * self.count, (update + 1) * self.count))
        return [roll_out(self.student, self.batch_size, first, generator, self._host, at_once) for first in firsts]

    @torch.no_grad()
    def advance(self, inputs: Inputs, layers: Gaussian, generator: torch.Generator) -> Inputs:
        """The next inputs at no cost: each layer's draw feeds the layer below, and a finished chain starts again."""
        x, finished = self.student.pass_on(layers, inputs.layer, generator), inputs.layer == 0
        if self.persistence < 1 and len(self.student.step_counts) > 1:
            chance = torch.rand(len(x), generator=generator, device=generator.device).to(x.device)
            finished = finished | ((self.student.ends[inputs.layer] == 0) & (chance >= self.persistence))

        def restarted(fresh: Tensor, old: Tensor) -> Tensor:
            return torch.where(per_sample(finished, old), fresh, old)

        noise, fresh = normal(x, generator), self.student.denoiser.conditioning.random(len(x), generator, self._host)
        x = restarted(self.student.starting_noise(noise, fresh), x)
        conditions = {name: restarted(fresh[name], old) for name, old in inputs.conditions.items()}
        return Inputs(x, (inputs.layer.masked_fill(finished, 0) - 1) % self.student.num_layers, conditions)

    def state_dict(self, gather: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        for k, (x, layer, conditions) in enumerate(self.batches):
            columns = {"x": x, "layer": layer} | {CONDITION + name: rows for name, rows in conditions.items()}
            state |= {f"{k}.{name}": gather(rows) for name, rows in columns.items()}
        return state

    def load_state_dict(self, state: dict[str, Tensor], rank: int) -> None:
        own: list[dict[str, Tensor]] = [{} for _ in range(self.count)]
        for key, rows in state.items():
            k, name = key.split(".", 1)
            own[int(k)][name] = rows[rank * self.batch_size :][: self.batch_size].to(self.student.abar.device)
        if len(own[0].get("x", ())):  # A process that the stored run did not have rolls out chains of its own.
            self.batches = [
                Inputs(parts.pop("x"), parts.pop("layer"), {key.removeprefix(CONDITION): parts[key] for key in parts})
                for parts in own
            ]
