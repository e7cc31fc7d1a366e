"""The first stage's loss: the energy distance between a plan's samples and the store's, on the teacher's features.

It needs no critic, and only the endpoints of the teacher's sampler. Where the store has twins, a batch is held against
its own, so the gradient's noise vanishes as the two meet. Otherwise it is held against all samples of its conditions.
"""

import random

import torch
from torch import Tensor

from hsivi_diffusers.batches import normal
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.decompositions import leading_axes
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.encoders import make_encoders
from hsivi_diffusers.method.moments import Saturate
from hsivi_diffusers.method.student import Inputs
from hsivi_diffusers.method.terms import Store
from hsivi_diffusers.teachers.denoiser import Denoiser

WEIGHTS = {"teacher": 1.0, "coarse": 0.3, "grain": 0.3}  # Of each encoder's distance.
MOST_AXES, WHITENING = 64, 0.375  # At 0.5, every axis would count alike, however much of it is sampling error.
SMOOTHING = 1e-3  # Of a squared distance, in units of a typical one. A root has no gradient at zero.


def _distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the rows of each group: (G, N, D), (G, M, D) -> (G, N, M)."""
    squares = a.square().sum(2)[..., None] - 2 * a @ b.mT + b.square().sum(2)[:, None]
    return (squares.clamp(min=0) + SMOOTHING).sqrt()


def energy_distance(rows: Tensor, references: Tensor, are_twins: bool) -> Tensor:
    """As a mean over groups (G, N, D) and (G, M, D), without the references' own term, which is constant.

    Between twins, it is the distance between the two batches themselves. Otherwise it is an unbiased estimate of that
    between their distributions.
    """
    count, between, within = rows.shape[1], _distances(rows, references).mean(), _distances(rows, rows)
    if are_twins:
        return count / 2 * (2 * between - within.mean())
    return 2 * between - (within.sum((1, 2)).mean() - count * SMOOTHING**0.5) / (count * (count - 1))


class PlanFitting:
    def __init__(self, teacher: Denoiser, store: Store, shift: Shift, cluster: Cluster, limit: BatchLimit) -> None:
        self.teacher, self.store, self.count = teacher, store, len(store.samples)
        self.encoders = make_encoders(teacher, shift, {})
        self._noise = teacher.blank(1)[0]  # The same for every sample, so that twins' features differ only as they do.
        self._bound = torch.full((), teacher.clip or torch.inf, device=teacher.device)
        self._spaces, self._references = dict[str, tuple[Tensor, Tensor]](), dict[str, Tensor]()
        for name in sorted(WEIGHTS.keys() & self.encoders.keys()):
            self._describe_store(name, cluster, limit)

    @torch.no_grad()
    def _describe_store(self, name: str, cluster: Cluster, limit: BatchLimit) -> None:
        """On the leading axes of an encoder's rows, half whitened, and scaled to a mean norm of 1."""
        encode, samples = self.encoders[name].rows, self.store.samples
        rows = limit.run(lambda size: torch.cat([encode(x, self._noise) for x in samples.split(size)])).nan_to_num(
            0, 0, 0
        )

        def fit() -> tuple[Tensor, Tensor]:
            offsets = (rows - rows.mean(0)).cpu()
            axes, variances = leading_axes(offsets, min(MOST_AXES, len(rows) // 3))
            basis = axes.T * variances.clamp(min=1e-6 * float(variances[0]) + 1e-30).pow(-WHITENING)
            return rows.mean(0).cpu(), basis / (offsets @ basis).norm(dim=1).mean().clamp(min=1e-10)

        centre, basis = (each.to(rows.device) for each in cluster.decide(fit))
        self._spaces[name], self._references[name] = (centre, basis), (rows - centre) @ basis

    def batch(self, size: int, layer: int, generator: torch.Generator, host: random.Random) -> tuple[Inputs, list[int]]:
        """Whole pairs of the store's conditions, and their numbers there."""
        pairs = host.sample(range(self.count // 2), min(max(size // 2, 1), self.count // 2))
        numbers = [2 * pair + member for pair in pairs for member in (0, 1)]
        noise = torch.stack([self.store.noise[number] for number in numbers])
        noise = noise if self.store.has_twins else normal(noise, generator)
        return Inputs(noise, [layer] * len(numbers), self.store.conditions(numbers)), numbers

    def loss(self, samples: Tensor, numbers: list[int]) -> Tensor:
        """Of a plan's samples for these numbers in the store."""
        x, has_twins, losses = Saturate.apply(samples, self._bound), self.store.has_twins, []
        for name in self._spaces:
            (centre, basis), references = self._spaces[name], self._references[name]
            rows = (self.encoders[name].rows(x, self._noise) - centre) @ basis
            group = len(rows)
            if has_twins or self.teacher.conditioning.specs:
                references, group = (
                    torch.stack([references[number] for number in numbers]),
                    len(rows) if has_twins else 2,
                )
            references = references.view(len(rows) // group, -1, rows.shape[1])
            losses.append(WEIGHTS[name] * energy_distance(rows.view(-1, group, rows.shape[1]), references, has_twins))
        return torch.stack(losses).sum()
