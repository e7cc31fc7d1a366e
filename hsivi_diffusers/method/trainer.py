"""Joint training (Algorithm 2): one update of the student, on the sum of its terms."""

import copy
import functools
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.optimizer import Groups, Optimizer
from hsivi_diffusers.method.recipe import Optimization, Phase, Recipe
from hsivi_diffusers.method.solver_term import SolverTargets
from hsivi_diffusers.method.student import Chains, Inputs, Student
from hsivi_diffusers.method.terms import Batch, Losses, Reference, Term, checked_losses
from hsivi_diffusers.scheduling_hsivi import Gaussian
from hsivi_diffusers.teachers.denoiser import Denoiser

BACKING_OFF = 0.25  # The factor on all learning rates, each time that training goes back.
OWN_PARTS = ("student", "ema", "done", "chains", "validation")  # Names that no term may have.
State = dict[str, dict[str, Tensor]]


class Trainer:
    """The student, its EMA and its terms, for samples of any shape.

    Args:
        reference: Where terms get real samples.
        limit: How much of a batch fits in memory at once.
        state: What `state_dict` gave, to go on from. Whatever it lacks starts afresh.

    Attributes:
        done: How many updates of each phase.
        phase: That of the last update.
        setbacks: How often training has gone back.
    """

    def __init__(
        self,
        teacher: Denoiser,
        student: Student,
        recipe: Recipe,
        terms: Sequence[Term],
        reference: Reference,
        cluster: Cluster,
        limit: BatchLimit,
        seed: int = 0,
        state: State | None = None,
    ) -> None:
        self.teacher, self.student, self.recipe, self.terms = teacher, student, recipe, list(terms)
        self.reference = reference
        self.cluster = cluster
        self.limit = limit
        self.seed = seed
        self.device = teacher.device
        self.ema = copy.deepcopy(student).requires_grad_(False)
        self.warm_start = SolverTargets(teacher, student, recipe.shift)
        matching = recipe.matching
        self.chains = Chains(student, recipe.batch_size, recipe.accumulation, matching.renoise, matching.persistence)
        self.optimizers: dict[str, Optimizer] = {}
        self._owner: str | None = "student"  # Of any optimizer that is made now.
        network, variance = student.denoiser.trained_weights(recipe.student.frozen), student.log_gamma.parameters()
        self.optimizer = self.make_optimizer(network, recipe.student, [(variance, recipe.variance_boost)])
        self.done = dict.fromkeys(Phase, 0)
        self.phase = Phase.WARM_START
        self.setbacks = 0
        self._averages: tuple[list[Tensor], list[Tensor]] = list(self.ema.parameters()), list(student.parameters())

        with torch.random.fork_rng([]):  # A term's own network starts alike in every run and every process.
            torch.default_generator.manual_seed(seed)
            for term in self.terms:
                self._owner = term.name
                term.setup(self)
                if not (term.stores_its_fit and term.name in (state or {})):
                    term.fit(self)
        self._owner = None
        if state:
            self._load(state)

    def make_optimizer(
        self, weights: Iterable[nn.Parameter], settings: Optimization | float, faster: Groups = ()
    ) -> Optimizer:
        """For a term's own weights, from its settings or just its peak learning rate.

        The trainer zeroes, steps and saves every optimizer that a term makes in its `setup`.

        Args:
            faster: Further weights, each group with its multiple of the learning rate.
        """
        settings = settings if isinstance(settings, Optimization) else Optimization(settings)
        if self._owner is None:
            raise HSIVIError(
                "An optimizer that is made during training cannot be resumed. Make it in the term's setup."
            )
        made = sum(name.partition(".")[0] == self._owner for name in self.optimizers)
        optimizer = Optimizer([(weights, 1.0), *faster], settings, self.cluster, self.teacher.autocast)
        self.optimizers[f"{self._owner}.{made + 1}" if made else self._owner] = optimizer
        return optimizer

    @property
    def updates(self) -> int:
        return sum(self.done.values())

    @property
    def teacher_sets_brightness(self) -> bool:
        """Whether the teacher has a say in a picture's mean colour."""
        return self.teacher.sees_mean and not any(term.sets_brightness for term in self.terms)

    @property
    def denoisers(self) -> list[Denoiser]:
        """The teacher and all its copies."""
        parts = (part for owner in (self.teacher, self.student, self.ema, *self.terms) for part in owner.modules())
        return [part for part in parts if isinstance(part, Denoiser)]

    def step(self, progress: float) -> Losses:
        """Make the update that the recipe asks for when this share of the run is done, and return its losses.

        They stay on the device, so that the host need not wait for it.
        """
        phase = self.phase = self.recipe.phase(self.done, progress)
        generator = self.cluster.generator(self.seed, self.updates)
        losses = self.limit.run(functools.partial(self._accumulate, generator))
        factor = self.recipe.learning_rate_factor(phase, progress) * BACKING_OFF**self.setbacks
        for optimizer in self.optimizers.values():
            if optimizer is not self.optimizer and phase.trains_terms:
                optimizer.step(factor)
        for term in self.terms:
            term.finish_update(phase)
        if phase.trains_student:
            self._step_student(factor)
        self.done[phase] += 1
        return losses

    def _accumulate(self, generator: torch.Generator, at_once: int) -> Losses:
        """Gather the gradients of an update's batches, `at_once` samples at a time, and advance their chains."""
        for optimizer in self.optimizers.values():
            optimizer.gradient.zero_()
        for term in self.terms:
            term.start_update()
        batches = self.chains.inputs(self.updates, generator, at_once)
        following, totals = [], Losses()
        for number, batch in enumerate(batches):
            advanced = list[Inputs]()
            for inputs in batch.split(at_once):
                share = len(inputs.x) / (len(batch.x) * len(batches))
                if self.phase is Phase.WARM_START:
                    layers, losses = self._regress(inputs, share)
                else:
                    layers, losses = self._match(inputs, share, generator, f"{number} {len(advanced)}")
                totals |= {name: totals.get(name, 0) + share * loss.detach() for name, loss in losses.items()}
                advanced.append(self.chains.advance(inputs, layers, generator))
            following.append(Inputs.join(advanced))
        self.chains.batches = following
        return totals

    def _regress(self, inputs: Inputs, share: float) -> tuple[Gaussian, Losses]:
        target = self.warm_start.target(inputs)
        loss = self.warm_start.loss(self.student(inputs).mean, target.mean, inputs.layer).mean()
        self.optimizer.backward(share * loss)
        return target, {"warm_start": loss}

    def _match(self, inputs: Inputs, share: float, generator: torch.Generator, part: str) -> tuple[Gaussian, Losses]:
        """One pass through the student, every term, and one pass back."""
        with torch.set_grad_enabled(self.phase.trains_student):
            layers = self.student(inputs)
        seed = f"{generator.initial_seed()} {part}"
        batch = Batch(self, self.phase, inputs, layers, share, generator, seed)
        losses = Losses()
        for term in self.terms:
            for name, loss in checked_losses(term, term(batch)).items():
                while name in losses:  # An earlier term has a loss of this name.
                    name = f"{term.name}/{name}"
                losses[name] = loss
        if self.phase.trains_student:
            trained = [loss for loss in losses.values() if loss.requires_grad]
            if not trained:
                raise HSIVIError("Every term's loss is detached, so the student cannot learn. Add the CriticTerm.")
            if batch.pushed:
                pushed = sum(batch.pushed)
                layers.mean.register_hook(lambda gradient: gradient + gradient.norm() / len(gradient) ** 0.5 * pushed)
            self.optimizer.backward(share * sum(trained[1:], trained[0]))
        return layers, losses

    def _step_student(self, factor: float) -> None:
        if not self.done[self.phase]:
            self.optimizer.adam.state.clear()  # The last phase's gradients had another scale.
        settings = self.recipe.student
        if self.phase is Phase.WARM_START:  # Momentum helps a regression, but makes student and critic oscillate.
            settings = settings._replace(orthogonal=0, betas=(0.9, 0.99))
        self.optimizer.step(factor, settings)
        decay = self.recipe.ema_decay(self.done[Phase.STUDENT] + self.done[Phase.BOTH])
        with torch.no_grad():
            torch._foreach_lerp_(*self._averages, 1 - decay)

    @torch.no_grad()
    def go_back(self, student: Mapping[str, Tensor]) -> None:
        """After a divergence: go on from this state of the student at lower learning rates, and forget the rest."""
        self.setbacks += 1
        self.chains.batches = []
        self.student.load_state_dict(student)
        self.ema.load_state_dict(student)
        for optimizer in self.optimizers.values():
            optimizer.adam.state.clear()
        for term in self.terms:
            term.reset()

    @property
    def dropped_gradients(self) -> int:
        """How many were not finite. This waits for the device."""
        return int(sum(optimizer.dropped for optimizer in self.optimizers.values()))

    def keeps_overflowing(self) -> bool:
        """Whether fp16 keeps overflowing. Each overflow halves the loss scale, so below 1, scaling cannot help.

        This waits for the device. Gradients are averaged before they are checked, so all processes have one scale.
        """
        return any(optimizer.scaler.get_scale() < 1 for optimizer in self.optimizers.values())

    def leave_fp16(self) -> None:
        for denoiser in self.denoisers:
            denoiser.autocast = None
        for optimizer in self.optimizers.values():
            optimizer.scaler = torch.amp.GradScaler(self.device.type, enabled=False)

    def _modules(self) -> dict[str, nn.Module]:
        return {"student": self.student, "ema": self.ema} | {term.name: term for term in self.terms}

    def state_dict(self) -> State:
        """All that the next update depends on, in named parts. Every process must call this together."""
        state = {name: module.state_dict() for name, module in self._modules().items()}
        state |= {f"{name}_optimizer": optimizer.state_dict() for name, optimizer in self.optimizers.items()}
        state["done"] = {phase.value: torch.tensor(count) for phase, count in self.done.items()}
        return state | {"chains": self.chains.state_dict(self.cluster.gather)}

    def _load(self, state: State) -> None:
        for name, module in self._modules().items():
            if name in state:
                if isinstance(module, Term) and not module.stores_its_fit:
                    _make_room(module, state[name], self.device)
                module.load_state_dict(module.state_dict() | state[name])
        for name, optimizer in self.optimizers.items():
            if f"{name}_optimizer" in state:
                optimizer.load_state_dict(state[f"{name}_optimizer"])
        self.done = {phase: int(state["done"][phase.value]) for phase in Phase}
        self.chains.load_state_dict(state.get("chains", {}), self.cluster.rank)


def _make_room(term: Term, state: Mapping[str, Tensor], device: torch.device) -> None:
    """A term may have added buffers while it trained, or changed their shapes."""
    own = term.state_dict()
    for key, tensor in state.items():
        if key not in own or own[key].shape != tensor.shape:
            path, _, name = key.rpartition(".")
            term.get_submodule(path).register_buffer(name, torch.empty_like(tensor, device=device))
