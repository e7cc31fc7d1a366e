"""Where a layer's marginal is matched to the bridge, and how much each sample counts there."""

from typing import NamedTuple

import torch
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian, diffuse, per_sample
from hsivi_diffusers.core.objectives import conditional_noise
from hsivi_diffusers.core.saturate import Saturate
from hsivi_diffusers.distillation.recipes import Recipe
from hsivi_diffusers.distillation.student import Student, normal

__all__ = ["Draw", "Matching", "Renoising"]


class Draw(NamedTuple):
    """y = mean + std · ε from each sample's layer, carried up the bridge to a timestep whose noise is σ."""

    y: Tensor
    timesteps: Tensor
    std: Tensor
    sigma: Tensor
    conditional: Tensor  # σ ε / std


class Matching:
    """The paper's: each layer is matched at its own level, and both losses are weighted by σ²."""

    def __init__(self, student: Student, recipe: Recipe) -> None:
        self.levels, self.layer_abar = student.levels[student.ends], student.abar[student.ends]
        self.abar, self.recipe = student.denoiser.abar, recipe

    def draw(self, layers: Gaussian, index: Tensor, generator: torch.Generator) -> Draw:
        """From `layers`, where sample k is at the layer `index[k]`."""
        if (bound := self.recipe.retired.clip) is not None:
            layers = layers._replace(mean=Saturate.apply(layers.mean, layers.mean.new_full((), bound)))
        timesteps = self.timesteps(index, generator)
        abar, abar_to = per_sample(self.layer_abar[index], layers.mean), per_sample(self.abar[timesteps], layers.mean)
        rung, sigma, noise = diffuse(layers, abar, abar_to), (1 - abar_to).sqrt(), normal(layers.mean, generator)
        return Draw(rung.draw(noise), timesteps, rung.std.detach(), sigma, conditional_noise(rung, noise, sigma))

    def timesteps(self, index: Tensor, generator: torch.Generator) -> Tensor:
        return self.levels[index]

    def critic_weight(self, draw: Draw) -> Tensor:
        return draw.sigma.square()

    def student_weight(self, draw: Draw, index: Tensor, gap: Tensor) -> Tensor:
        """(N,), given the gap between the critic's noise estimate and the teacher's."""
        return draw.sigma.square().flatten()


class Renoising(Matching):
    """Each draw is diffused to a random level above its layer's own, and is matched there."""

    def __init__(self, student: Student, recipe: Recipe) -> None:
        super().__init__(student, recipe)
        # Levels are drawn as standard timesteps. These tables translate to and from the teacher's.
        shift, device = recipe.shift, self.abar.device
        self._reach = shift.within(recipe.reach, self.abar)
        self._timesteps = shift.timesteps(self.abar).to(device)
        self._floors = shift.standard_timesteps(self.layer_abar).clamp(max=self._reach).to(device)
        self._standard, self._standard_layers = shift.standard_abar(self.abar), shift.standard_abar(self.layer_abar)

    def timesteps(self, index: Tensor, generator: torch.Generator) -> Tensor:
        # One draw from each equal part of [0, 1), in random order: the same distribution, with less noise.
        shuffle, jitter = torch.rand(2, len(index), generator=generator, device=generator.device).to(index.device)
        share, floor = ((shuffle.argsort() + jitter) / len(index)).pow(self.recipe.skew), self._floors[index]
        return self._timesteps[(floor + share * (self._reach - floor)).long()].maximum(self.levels[index])

    def critic_weight(self, draw: Draw) -> Tensor:
        """It gives the critic's target unit variance."""
        return (draw.std / draw.sigma).square()

    @torch.no_grad()
    def student_weight(self, draw: Draw, index: Tensor, gap: Tensor) -> Tensor:
        """The first factor evens out the size of the gap. The second undoes part of the shrinking by √kept that
        re-noising puts on the gradient: high levels are the only ones that see shapes, classes and brightness. The
        third makes that shrinking what it is at the standard levels.
        """
        standard = self._standard[draw.timesteps]
        evened = (gap.square().flatten(1).mean(1) + self.recipe.gap_floor).rsqrt()
        kept = standard / self._standard_layers[index]
        return evened * kept.pow(-0.375) * (standard / self.abar[draw.timesteps]).sqrt()
