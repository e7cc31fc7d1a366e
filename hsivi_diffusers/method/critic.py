"""The critic's term, which is HSIVI itself: each layer's marginal is matched to its rung of the bridge."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import normal
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.method.objectives import conditional_noise, critic_loss, lower_bound_loss, score_matching_loss
from hsivi_diffusers.method.student import Student
from hsivi_diffusers.method.terms import Batch, Losses, Term
from hsivi_diffusers.method.trainer import Trainer
from hsivi_diffusers.scheduling_hsivi import Gaussian, diffuse, per_sample

# Re-noising goes a share u^SKEW of the way to the standard timestep REACH, with u uniform. It leans high, since low
# levels exert almost no force on brightness and other low frequencies.
REACH, SKEW = 850, 0.75
EMBEDDING_BOOST = 30  # How much faster than its network the critic's layer embedding learns.


class Draw(NamedTuple):
    """y = mean + std · ε from each sample's layer, carried up the bridge to a timestep whose noise is σ."""

    y: Tensor
    timesteps: Tensor
    std: Tensor
    sigma: Tensor
    conditional: Tensor  # σ ε / std


class AtOwnLevel:
    """The paper's: each layer is matched at its own level, and both losses are weighted by σ²."""

    def __init__(self, student: Student) -> None:
        self.levels, self.layer_abar = student.end_levels, student.end_abar
        self.abar = student.denoiser.abar

    def draw(self, layers: Gaussian, index: Tensor, generator: torch.Generator) -> Draw:
        """From `layers`, where sample k is at the layer `index[k]`."""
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


class Renoising(AtOwnLevel):
    """Each draw is diffused to a random level above its layer's own, and is matched there."""

    def __init__(self, student: Student, shift: Shift, gap_floor: float) -> None:
        super().__init__(student)
        # Levels are drawn as standard timesteps. These tables translate to and from the teacher's.
        self.gap_floor = gap_floor
        device = self.abar.device
        self._reach = shift.within(REACH, self.abar)
        self._timesteps = shift.timesteps(self.abar).to(device)
        self._floors = shift.standard_timesteps(self.layer_abar).clamp(max=self._reach).to(device)
        self._standard, self._standard_layers = shift.standard_abar(self.abar), shift.standard_abar(self.layer_abar)

    def timesteps(self, index: Tensor, generator: torch.Generator) -> Tensor:
        # One draw from each equal part of [0, 1), in random order: the same distribution, with less noise.
        shuffle, jitter = torch.rand(2, len(index), generator=generator, device=generator.device).to(index.device)
        share, floor = ((shuffle.argsort() + jitter) / len(index)).pow(SKEW), self._floors[index]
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
        evened = (gap.square().flatten(1).mean(1) + self.gap_floor).rsqrt()
        kept = standard / self._standard_layers[index]
        return evened * kept.pow(-0.375) * (standard / self.abar[draw.timesteps]).sqrt()


class LayerEmbedding(nn.Module):
    """It tells the critic which layer each sample is from, by a learned bias on the output of one of its modules.

    Re-noised layers share their levels, so the critic would otherwise learn their mixture, where errors can cancel.

    Attributes:
        index: The layer of each sample in the next pass, or one for all.
    """

    def __init__(self, module: Any, layers: int) -> None:
        super().__init__()
        weight, self.layers = module.weight, layers
        self.biases = nn.Parameter(weight.new_zeros(layers * len(weight)))  # Flat, so that it takes Adam's steps.
        self.index = torch.zeros(1, dtype=torch.long, device=weight.device)
        module.register_forward_hook(self._add)

    def _add(self, module: nn.Module, inputs: object, output: Tensor) -> Tensor:
        biases = self.biases.view(self.layers, -1).index_select(0, self.index).to(output.dtype)
        biases = biases.view(*biases.shape, *[1] * (output.ndim - 2))
        return output + (biases.movedim(1, -1) if isinstance(module, nn.Linear) else biases)


class CriticTerm(Term):
    """The body of Algorithm 2. A copy of the teacher, the critic, learns the score of the layers' marginals, and the
    student closes the gap between that score and the teacher's.

    It logs the "critic" loss, the student's "objective", and the mean square "score_gap". The losses of a game say
    little about whether a run works.
    """

    name = "critic"

    def setup(self, trainer: Trainer) -> None:
        self.trainer = trainer
        recipe, layers = trainer.recipe, trainer.student.num_layers
        self.denoiser = trainer.teacher.trainable_copy()
        self.embedding, faster = None, []
        if recipe.matching.renoise and layers > 1 and (name := trainer.teacher.time_layer) is not None:
            self.embedding = LayerEmbedding(self.denoiser.network.get_submodule(name), layers)
            faster.append((self.embedding.parameters(), EMBEDDING_BOOST))
        self.optimizer = trainer.make_optimizer(
            self.denoiser.trained_weights(recipe.critic.frozen), recipe.critic, faster
        )
        self.objective = recipe.matching.objective
        self.levels = AtOwnLevel(trainer.student)
        if recipe.matching.renoise:
            self.levels = Renoising(trainer.student, recipe.shift, recipe.matching.gap_floor)

    def forward(self, batch: Batch) -> Losses:
        if not self.trainer.reference.follows_score:
            return {}
        draw, losses = self.levels.draw(batch.layers, batch.index, batch.generator), {}
        # The gradient of HSIVI-SM flows through the critic and the teacher. That of HSIVI-LB flows through neither.
        through_networks = batch.phase.trains_student and self.objective == "sm"
        y = draw.y if through_networks else draw.y.detach()
        if self.embedding is not None:
            self.embedding.index = batch.index
        critic = self.denoiser(y, draw.timesteps, batch.conditions)

        if batch.phase.trains_terms:
            loss = critic_loss(critic, draw.conditional, self.levels.critic_weight(draw)).mean()
            self.optimizer.backward(batch.share * loss, keep_graph=through_networks)
            losses["critic"] = loss.detach()

        if batch.phase.trains_student:
            with torch.set_grad_enabled(through_networks):
                target = self.trainer.teacher(y, draw.timesteps, batch.conditions)
            if any(term.sets_brightness for term in self.trainer.terms):
                target = target + (critic - target).mean((2, 3), keepdim=True)
            if self.objective == "sm":
                per_sample_loss = score_matching_loss(critic, target, draw.conditional)
            else:
                per_sample_loss = lower_bound_loss(critic, target, draw.y)
            gap = (critic - target).detach()
            losses["objective"] = (self.levels.student_weight(draw, batch.index, gap) * per_sample_loss).mean()
            losses["score_gap"] = gap.square().mean()
        return losses

    def reset(self) -> None:
        self.denoiser.load_state_dict(self.trainer.teacher.state_dict())
        if self.embedding is not None:
            nn.init.zeros_(self.embedding.biases)
