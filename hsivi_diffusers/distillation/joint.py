"""Joint training (Algorithm 2): one update of the student and its critic, on the teacher's bridge."""

import copy
import functools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian
from hsivi_diffusers.core.objectives import critic_loss, lower_bound_loss, score_matching_loss
from hsivi_diffusers.distillation.chains import Chains
from hsivi_diffusers.distillation.matching import Draw, Matching, Renoising
from hsivi_diffusers.distillation.moment_term import MomentTerm
from hsivi_diffusers.distillation.optimizer import Groups, Optimizer
from hsivi_diffusers.distillation.recipes import Phase, Recipe
from hsivi_diffusers.distillation.student import Inputs, Student
from hsivi_diffusers.distillation.warm_start import WarmStart
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["BACKING_OFF", "JointTraining"]

BACKING_OFF = 0.25  # The factor on both learning rates, each time that training goes back.


class JointTraining:
    """The paper's three networks, the student's EMA, and their optimizers. Any sample shape will do.

    Args:
        accumulation: How many batches each update accumulates.
        average_: Averages a tensor across processes, in place.
        limit: How much of a batch fits in memory at once.
        moments: What matches the layers to a reference, if the recipe has one.
    """

    def __init__(
        self,
        teacher: Denoiser,
        student: Student,
        recipe: Recipe,
        accumulation: int = 1,
        average_: Callable[[Tensor], None] = lambda tensor: None,
        limit: BatchLimit | None = None,
        moments: MomentTerm | None = None,
    ) -> None:
        self.teacher, self.student, self.recipe = teacher, student, recipe
        self.moments, self.average_ = moments, average_
        self.limit = limit or BatchLimit(recipe.batch_size)
        self.warm_start = WarmStart(teacher, student, recipe)
        self.critic = teacher.trainable_copy()
        self.ema = copy.deepcopy(student).requires_grad_(False)
        self.chains = Chains(student, recipe.batch_size, accumulation, recipe.renoise, recipe.persistence)
        self.matching = (Renoising if recipe.renoise else Matching)(student, recipe)
        self.objective = {"sm": self._score_matching, "lb": self._lower_bound}[recipe.objective]
        network, variance = student.denoiser.trained_weights(recipe.frozen), student.log_gamma.parameters()
        groups: dict[str, Groups] = {
            "student": [(network, 1.0), (variance, recipe.variance_boost)],
            "critic": [(self.critic.trained_weights(recipe.critic_frozen), 1.0)],
        }
        self.optimizers = {
            name: Optimizer(
                weights, average_, teacher.autocast, recipe.kernels_only, betas=recipe.betas, amsgrad=recipe.amsgrad
            )
            for name, weights in groups.items()
        }
        self.done, self.overflowed, self.setbacks = dict.fromkeys(Phase, 0), False, 0
        self._averages: tuple[list[Tensor], list[Tensor]]
        self._averages = list(self.ema.parameters()), list(student.parameters())

    @property
    def updates(self) -> int:
        return sum(self.done.values())

    def update(self, progress: float, generator: torch.Generator) -> Phase:
        """Do whichever update the recipe asks for when this share of the budget is spent."""
        phase = self.recipe.phase(self.done, progress)
        self.limit.run(functools.partial(self._accumulate, phase, generator))
        self._step(phase, self.recipe.rate_factor(phase, progress) * BACKING_OFF**self.setbacks)
        self.done[phase] += 1
        return phase

    def _accumulate(self, phase: Phase, generator: torch.Generator, at_once: int) -> None:
        """Gather the gradients of an update's batches, `at_once` samples at a time, and advance their chains."""
        for optimizer in self.optimizers.values():
            optimizer.gradient.zero_()
        if self.moments is not None:
            self.moments.begin()
        learn = self._regress if phase is Phase.REGRESSION else functools.partial(self._match, phase, generator)
        batches, following = self.chains.inputs(self.updates, generator, at_once), []
        for batch in batches:
            advanced = []
            for inputs in batch.split(at_once):
                layers = learn(inputs, len(inputs.x) / (len(batch.x) * len(batches)))
                advanced.append(self.chains.advance(inputs, layers, generator))
            following.append(Inputs.join(advanced))
        self.chains.batches = following

    def _regress(self, inputs: Inputs, share: float) -> Gaussian:
        target = self.warm_start.target(inputs)
        losses = self.warm_start.loss(self.student(inputs).mean, target.mean, inputs.layer)
        self.optimizers["student"].backward(share * losses.mean())
        return target

    def _match(self, phase: Phase, generator: torch.Generator, inputs: Inputs, share: float) -> Gaussian:
        """The body of Algorithm 2, with one pass through each network. Returns the layers that it drew from."""
        # Draw from each layer's conditional, given a sample of the layer above.
        with torch.set_grad_enabled(phase.trains_student):
            layers = self.student(inputs)
        draw = self.matching.draw(layers, inputs.layer, generator)
        through_critic = phase.trains_student and self.recipe.objective == "sm"
        critic = self.critic(draw.y if through_critic else draw.y.detach(), draw.timesteps, inputs.given)

        # The critic learns the score of the layers' marginal from that of their conditional.
        if phase.trains_critic:
            losses = critic_loss(critic, draw.conditional, self.matching.critic_weight(draw))
            self.optimizers["critic"].backward(share * losses.mean(), keep_graph=through_critic)

        # The student closes the gap between that score and the teacher's, and that of its moments.
        if phase.trains_student:
            if self.moments is not None:
                self.moments.attach(layers, inputs.layer, generator)
            losses, target = self.objective(draw, critic, inputs)
            weight = self.matching.student_weight(draw, inputs.layer, critic - target)
            self.optimizers["student"].backward(share * (weight * losses).mean())
        return layers

    def _score_matching(self, draw: Draw, critic: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """HSIVI-SM, whose gradient flows through the teacher and the critic. Also returns the teacher's estimate."""
        target = self.teacher(draw.y, draw.timesteps, inputs.given)
        return score_matching_loss(critic, target, draw.conditional), target

    def _lower_bound(self, draw: Draw, critic: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """HSIVI-LB, whose gradient flows through neither."""
        target = self.teacher(draw.y.detach(), draw.timesteps, inputs.given)
        return lower_bound_loss(critic, target, draw.y), target

    def _step(self, phase: Phase, factor: float) -> None:
        recipe, student = self.recipe, self.optimizers["student"]
        if phase.trains_critic:
            self.optimizers["critic"].step(recipe.critic_rate * factor, recipe.critic_orthogonal)
        if phase.trains_student:
            if self.moments is not None:
                self.moments.advance(self.average_)
            if not self.done[phase]:
                student.adam.state.clear()  # The last phase's gradients had another scale.
            if phase is Phase.REGRESSION:  # Momentum helps a regression, but makes student and critic oscillate.
                student.step(recipe.rate * factor, betas=(0.9, 0.99))
            else:
                student.step(recipe.rate * factor, recipe.orthogonal, betas=recipe.betas)
            decay = recipe.ema_decay(self.done[Phase.STUDENT] + self.done[Phase.BOTH])
            with torch.no_grad():
                torch._foreach_lerp_(*self._averages, 1 - decay)

    @torch.no_grad()
    def go_back(self, student: Mapping[str, Tensor]) -> None:
        """After a divergence: go on from this state of the student at lower learning rates, and forget the rest."""
        self.setbacks, self.chains.batches = self.setbacks + 1, []
        for each in (self.student, self.ema):
            each.load_state_dict(student)
        self.critic.load_state_dict(self.teacher.state_dict())
        for optimizer in self.optimizers.values():
            optimizer.adam.state.clear()
        if self.moments is not None:
            self.moments.forget()

    @property
    def dropped_gradients(self) -> int:
        """How many were not finite. This waits for the device."""
        overflows = [term.overflows for term in self.moments.terms.values()] if self.moments else []
        return int(sum([*overflows, *(optimizer.dropped for optimizer in self.optimizers.values())]))

    def keeps_overflowing(self) -> bool:
        """Whether fp16 keeps overflowing. Each overflow halves the loss scale, so below 1, scaling cannot help.

        This waits for the device. Gradients are averaged before they are checked, so all processes have one scale.
        """
        return any(optimizer.scaler.get_scale() < 1 for optimizer in self.optimizers.values())

    def leave_fp16(self) -> None:
        self.overflowed = True
        for denoiser in (self.teacher, self.critic, self.student.denoiser, self.ema.denoiser):
            denoiser.autocast = None
        for optimizer in self.optimizers.values():
            optimizer.scaler = torch.amp.GradScaler(self.teacher.device.type, enabled=False)

    def state_dict(self, gather: Callable[[Tensor], Tensor]) -> dict[str, dict[str, Tensor]]:
        """All that the next update depends on. `gather` joins the processes' chains."""
        state = {name: getattr(self, name).state_dict() for name in ("student", "critic", "ema")}
        state |= {f"{name}_optimizer": optimizer.state_dict() for name, optimizer in self.optimizers.items()}
        state["done"] = {phase.value: torch.tensor(count) for phase, count in self.done.items()}
        state |= {} if self.moments is None else {"moments": self.moments.state_dict()}
        return state | {"chains": self.chains.state_dict(gather)}

    def load_state_dict(self, state: dict[str, dict[str, Tensor]], rank: int) -> None:
        for name in ("student", "critic", "ema"):
            getattr(self, name).load_state_dict(state[name])
        for name, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state[f"{name}_optimizer"])
        if self.moments is not None:
            self.moments.load_state_dict(
                {key: state["moments"].get(key, own) for key, own in self.moments.state_dict().items()}
            )
        self.done = {phase: int(state["done"][phase.value]) for phase in Phase}
        self.chains.load_state_dict(state.get("chains", {}), rank)
