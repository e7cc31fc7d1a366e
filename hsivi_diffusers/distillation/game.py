"""One update of joint training (Algorithm 2): the student against its critic, on the teacher's bridge."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_ABAR, diffuse, nearest_timesteps, within_schedule
from hsivi_diffusers.core.layer import Gaussian, per_sample
from hsivi_diffusers.core.objectives import conditional_noise, critic_loss, lower_bound_loss, score_matching_loss
from hsivi_diffusers.distillation.chains import advance, roll_out
from hsivi_diffusers.distillation.learner import Learner
from hsivi_diffusers.distillation.recipes import Phase, Recipe
from hsivi_diffusers.distillation.regression import regression_loss, regression_target
from hsivi_diffusers.distillation.student import Inputs, Student, normal
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["Game"]


class Game:
    """The paper's three networks, the student's running average, and their optimizers. Any sample shape will do.

    Args:
        passes: How many batches each update accumulates.
        average_: Averages a tensor across processes, in place.
    """

    def __init__(
        self,
        teacher: Denoiser,
        student: Student,
        recipe: Recipe,
        passes: int = 1,
        average_: Callable[[Tensor], None] = lambda tensor: None,
    ) -> None:
        self.teacher, self.student, self.recipe, self.passes = teacher, student, recipe, passes
        self.critic = copy.deepcopy(teacher).requires_grad_(True)
        self.ema = copy.deepcopy(student).requires_grad_(False)
        fp16 = teacher.autocast == torch.float16
        groups = [(student.denoiser.parameters(), 1.0), (student.log_gamma.parameters(), recipe.variance_boost)]
        self.learners = {
            name: Learner(weights, average_, fp16, betas=recipe.betas, amsgrad=recipe.amsgrad)
            for name, weights in {"student": groups, "critic": [(self.critic.parameters(), 1.0)]}.items()
        }
        self.done = dict.fromkeys(Phase, 0)
        self.chains: list[Inputs] = []
        self._averages: tuple[list[Tensor], list[Tensor]]
        self._averages = list(self.ema.parameters()), list(student.parameters())
        # Re-noising is drawn in the paper's timesteps; these two tables translate from and to the teacher's.
        self._reach = within_schedule(recipe.reach, teacher.abar)
        self._timesteps = nearest_timesteps(teacher.abar, PAPER_ABAR[: self._reach + 1]).to(teacher.device)
        self._floors = nearest_timesteps(PAPER_ABAR, student.abar).to(teacher.device)

    @property
    def updates(self) -> int:
        return sum(self.done.values())

    def update(self, progress: float, generator: torch.Generator) -> Phase:
        """Do whichever update the recipe asks for when this share of the budget is spent."""
        recipe, student, critic = self.recipe, self.learners["student"], self.learners["critic"]
        phase = recipe.phase(self.done, progress)
        if not recipe.renoise or not self.chains:
            count, first = recipe.batch_size, self.updates * self.passes
            self.chains = [roll_out(self.student, count, (first + k) * count, generator) for k in range(self.passes)]
        for k, inputs in enumerate(self.chains):
            layer = self._regress(inputs) if phase is Phase.REGRESSION else self._play(inputs, phase, generator)
            self.chains[k] = advance(self.student, inputs, layer.draw(normal(inputs.x, generator)), generator)

        factor = recipe.rate_factor(phase, progress)
        if phase in (Phase.CRITIC, Phase.BOTH):
            critic.step(recipe.critic_rate * factor, recipe.critic_orthogonal)
        if phase is not Phase.CRITIC:
            if not self.done[phase]:
                student.optimizer.state.clear()  # The last phase's gradients had another scale.
            if phase is Phase.REGRESSION:  # Momentum helps a plain regression, and makes a game oscillate.
                student.step(recipe.rate * factor, betas=(0.9, 0.99))
            else:
                student.step(recipe.rate * factor, recipe.orthogonal, betas=recipe.betas)
            decay = recipe.ema_decay(self.done[Phase.SAMPLER] + self.done[Phase.BOTH])
            with torch.no_grad():
                torch._foreach_lerp_(*self._averages, 1 - decay)
        self.done[phase] += 1
        return phase

    def _regress(self, inputs: Inputs) -> Gaussian:
        target = regression_target(self.teacher, self.student, inputs)
        self.learners["student"].backward(regression_loss(self.student(inputs).mean, target.mean).mean() / self.passes)
        return target

    def _levels(self, layer: Tensor, generator: torch.Generator) -> Tensor:
        """The timestep at which each sample meets the bridge."""
        own = self.student.levels[layer]
        if not self.recipe.renoise:
            return own
        # One draw from each equal part of [0, 1), in random order: the same distribution, with less noise.
        shuffle, jitter = torch.rand(2, len(layer), generator=generator, device=generator.device).to(layer.device)
        floor = self._floors[layer].clamp(max=self._reach)
        drawn = floor + ((shuffle.argsort() + jitter) / len(layer)).pow(self.recipe.skew) * (self._reach - floor)
        return self._timesteps[drawn.long()].maximum(own)

    def _play(self, inputs: Inputs, phase: Phase, generator: torch.Generator) -> Gaussian:
        """Accumulate the gradients of the players that move in this phase, from one pass through each network."""
        recipe, student_moves, critic_moves = self.recipe, phase is not Phase.CRITIC, phase is not Phase.SAMPLER
        through_scores = student_moves and recipe.objective == "sm"
        with torch.set_grad_enabled(student_moves):
            layer = self.student(inputs)
        s = self._levels(inputs.layer, generator)
        abar, abar_s = per_sample(self.student.abar[inputs.layer], inputs.x), per_sample(self.teacher.abar[s], inputs.x)
        rung, sigma, noise = diffuse(layer, abar, abar_s), (1 - abar_s).sqrt(), normal(inputs.x, generator)
        y, conditional = rung.draw(noise), conditional_noise(rung, noise, sigma)

        with torch.set_grad_enabled(critic_moves or through_scores):
            critic = self.critic(y if through_scores else y.detach(), s, inputs.labels)
        if critic_moves:
            weight = (rung.std.detach() / sigma if recipe.renoise else sigma).square()
            loss = critic_loss(critic, conditional, weight).mean() / self.passes
            self.learners["critic"].backward(loss, keep_graph=through_scores)
        if student_moves:
            with torch.set_grad_enabled(through_scores):
                target = self.teacher(y, s, inputs.labels)
            losses = (
                score_matching_loss(critic, target, conditional)
                if through_scores
                else lower_bound_loss(critic, target, y)
            )
            weight = _balance(critic - target, abar_s / abar) if recipe.renoise else sigma.square().flatten()
            self.learners["student"].backward((weight * losses).mean() / self.passes)
        return layer

    def state_dict(self, gather: Callable[[Tensor], Tensor]) -> dict[str, dict[str, Tensor]]:
        """All that the next update depends on. `gather` joins the processes' chains."""
        state = {name: getattr(self, name).state_dict() for name in ("student", "critic", "ema")}
        state |= {f"{name}_optimizer": learner.state_dict() for name, learner in self.learners.items()}
        state["done"] = {phase.value: torch.tensor(count) for phase, count in self.done.items()}
        state["chains"] = {
            f"{k}.{name}": gather(rows)
            for k, inputs in enumerate(self.chains)
            for name, rows in inputs._asdict().items()
            if rows is not None
        }
        return state

    def load_state_dict(self, state: dict[str, dict[str, Tensor]], rank: int) -> None:
        for name in ("student", "critic", "ema"):
            getattr(self, name).load_state_dict(state[name])
        for name, learner in self.learners.items():
            learner.load_state_dict(state[f"{name}_optimizer"])
        self.done = {phase: int(state["done"][phase.value]) for phase in Phase}
        start, count = rank * self.recipe.batch_size, self.recipe.batch_size
        own = {
            key: rows[start : start + count].to(self.teacher.device) for key, rows in state.get("chains", {}).items()
        }
        if len(own.get("0.x", ())):  # A process that the stored run did not have rolls out chains of its own.
            self.chains = [Inputs(own[f"{k}.x"], own[f"{k}.layer"], own.get(f"{k}.labels")) for k in range(self.passes)]


@torch.no_grad()
def _balance(gap: Tensor, kept: Tensor) -> Tensor:
    """Per-sample weights (N,) that give every noise level a voice.

    The first factor evens out the size of d = critic - target. The second undoes part of the shrinking by a = √kept
    that re-noising puts on the gradient: high levels are the only ones that see shapes, classes and brightness.
    """
    return (gap.square().flatten(1).mean(1) + 1e-4).rsqrt() * kept.flatten().pow(-0.375)
