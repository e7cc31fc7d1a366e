"""Where the layers' inputs come from. Either way they are detached: the layers above count as fixed (appendix C.3)."""

import torch
from torch import Tensor

from hsivi_diffusers.core.layer import per_sample
from hsivi_diffusers.distillation.student import Inputs, Student, normal

__all__ = ["advance", "roll_out"]


def _random_labels(student: Student, count: int, generator: torch.Generator) -> Tensor | None:
    classes = student.denoiser.num_classes
    return torch.randint(classes, (count,), generator=generator, device=generator.device) if classes else None


@torch.no_grad()
def roll_out(student: Student, count: int, first: int, generator: torch.Generator) -> Inputs:
    """Fresh inputs, each run from noise down to its layer (Algorithm 2). The layers take turns, from `first` on."""
    layers = sorted((first + k) % student.num_layers for k in range(count))
    x, labels = student.denoiser.noise(count, generator), _random_labels(student, count, generator)
    for i in reversed(range(layers[0] + 1, student.num_layers)):
        n = sum(layer < i for layer in layers)  # Sorted, so the samples that pass through layer i come first.
        passing = Inputs(x[:n], torch.full((n,), i, device=x.device), None if labels is None else labels[:n])
        x[:n] = student(passing).draw(normal(x[:n], generator))
    return Inputs(x, ((first + torch.arange(count, device=x.device)) % student.num_layers).sort().values, labels)


def advance(student: Student, inputs: Inputs, x: Tensor, generator: torch.Generator) -> Inputs:
    """The next inputs at no cost: each layer's draw x feeds the layer below, and a finished chain starts again."""
    done = inputs.layer == 0
    x = torch.where(per_sample(done, x), normal(x, generator), x.detach())
    labels = _random_labels(student, len(x), generator)
    if labels is not None and inputs.labels is not None:
        labels = torch.where(done, labels, inputs.labels)
    return Inputs(x, (inputs.layer - 1) % student.num_layers, labels)
