"""A distance between samples that needs no data and no download: Fréchet's, on the teacher's own activations."""

import contextlib
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_ABAR
from hsivi_diffusers.evaluation.distances import frechet, summarise
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["ActivationDistance", "activations"]

LEVEL = 100
COMPONENTS = 32


class _Seen(Exception):
    """Ends a forward pass that has given what was wanted of it."""


@torch.no_grad()
def activations(teacher: Denoiser, x: Tensor, labels: Tensor | None) -> Tensor:
    """The UNet's deepest features of clean samples, (N, 16 · channels).

    They are pooled to 4×4 and no further: it is where things are that tells one shape, or class, from another.
    """
    unet, seen = teacher.network, []
    assert isinstance(unet.down_blocks, torch.nn.ModuleList)
    deepest = unet.mid_block if isinstance(unet.mid_block, torch.nn.Module) else unet.down_blocks[-1]

    def keep(module: torch.nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
        seen.append(output[0] if isinstance(output, tuple) else output)
        raise _Seen

    timestep = (teacher.abar - float(PAPER_ABAR[LEVEL])).abs().argmin()
    x = x if teacher.clip is None else x.clamp(-teacher.clip, teacher.clip)
    with deepest.register_forward_hook(keep), contextlib.suppress(_Seen):
        teacher(x * math.sqrt(PAPER_ABAR[LEVEL]), timestep.expand(len(x)), labels)
    return F.adaptive_avg_pool2d(seen[0].float().cpu(), 4).flatten(1)


class ActivationDistance:
    """The Fréchet distance from `reference`, in per cent of its variance.

    Features are standardised and cut down to the reference's leading principal components, so that a few hundred
    samples are enough for a covariance.
    """

    def __init__(self, reference: Tensor, components: int | None = None) -> None:
        self.reference = reference
        self._components = components or min(COMPONENTS, len(reference) // 4)
        self._centre, self._scale = reference.double().mean(0), reference.double().std(0) + 1e-6
        axes = torch.linalg.svd((reference - self._centre) / self._scale, full_matrices=False).Vh
        self._axes = axes[: self._components].T
        self._summary = summarise(self._project(reference))

    def _project(self, rows: Tensor) -> Tensor:
        return (rows - self._centre) / self._scale @ self._axes

    def __call__(self, rows: Tensor) -> float:
        spread = float(self._summary.covariance.trace()) + 1e-12
        return 100 * frechet(summarise(self._project(rows)), self._summary) / spread

    def floor(self, count: int) -> float:
        """What `count` more of the reference's own kind would score, without paying to draw them.

        Each third of the reference is held against the rest. The distance between two sets of one kind goes as
        1/m + 1/n, which carries that result over to the sizes in use.
        """
        total = len(self.reference)
        thirds = self.reference.tensor_split(3)
        rests = [ActivationDistance(torch.cat(thirds[:k] + thirds[k + 1 :]), self._components) for k in range(3)]
        held_out = sum(rest(third) for rest, third in zip(rests, thirds, strict=True)) / 3
        return held_out * (1 / count + 1 / total) / (3 / total + 1.5 / total)
