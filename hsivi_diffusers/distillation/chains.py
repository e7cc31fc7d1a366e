"""Where the layers' inputs come from. They are always detached: the layers above count as fixed (appendix C.3)."""

import random
from collections.abc import Callable

import torch
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian, per_sample
from hsivi_diffusers.distillation.student import Inputs, Student, normal

__all__ = ["Chains", "roll_out"]

GIVEN = "given:"  # In a checkpoint, before a condition's name.


@torch.no_grad()
def roll_out(
    student: Student, count: int, first: int, generator: torch.Generator, host: random.Random, at_once: int
) -> Inputs:
    """Fresh inputs, each run from noise down to its layer (Algorithm 2). The layers take turns, from `first` on."""
    layers = sorted((first + k) % student.num_layers for k in range(count))
    x, given = student.denoiser.noise(count, generator), student.denoiser.conditioning.random(count, generator, host)
    x = student.starting_noise(x, given)
    inputs = Inputs(x, ((first + torch.arange(count, device=x.device)) % student.num_layers).sort().values, given)
    for i in reversed(range(layers[0] + 1, student.num_layers)):
        n = sum(layer < i for layer in layers)  # Sorted, so the samples that pass through layer i come first.
        for passing in inputs.rows(0, n).split(at_once):
            index = torch.full_like(passing.layer, i)
            passing.x.copy_(student.pass_on(student(passing._replace(layer=index)), index, generator))
    return inputs


class Chains:
    """The `count` batches of each update: fresh rollouts, or `staggered` chains that advance one layer per update.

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
        given = {name: restarted(fresh[name], old) for name, old in inputs.given.items()}
        return Inputs(x, (inputs.layer.masked_fill(finished, 0) - 1) % self.student.num_layers, given)

    def state_dict(self, gather: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        return {
            f"{k}.{name}": gather(rows)
            for k, (x, layer, given) in enumerate(self.batches)
            for name, rows in {"x": x, "layer": layer, **{GIVEN + key: given[key] for key in given}}.items()
        }

    def load_state_dict(self, state: dict[str, Tensor], rank: int) -> None:
        own: list[dict[str, Tensor]] = [{} for _ in range(self.count)]
        for key, rows in state.items():
            k, name = key.split(".")
            own[int(k)][name] = rows[rank * self.batch_size :][: self.batch_size].to(self.student.abar.device)
        if len(own[0].get("x", ())):  # A process that the stored run did not have rolls out chains of its own.
            self.batches = [
                Inputs(parts.pop("x"), parts.pop("layer"), {key.removeprefix(GIVEN): parts[key] for key in parts})
                for parts in own
            ]
