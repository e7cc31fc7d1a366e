"""One update of the student: of its plans alone, or of all of it on the sum of its terms (Algorithm 2)."""

import bisect
import copy
import functools
import itertools
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.optimizer import Groups, Optimizer
from hsivi_diffusers.method.plan_fitting import PlanFitting
from hsivi_diffusers.method.recipe import Optimization, Phase, Recipe, layer_shares
from hsivi_diffusers.method.student import Inputs, Student
from hsivi_diffusers.method.terms import Batch, Losses, Reference, Term, checked_losses
from hsivi_diffusers.scheduling_hsivi import Plan, per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser

BACKING_OFF = 0.25  # The factor on all learning rates, each time that training goes back.
OWN_PARTS = ("student", "ema", "done", "store", "validation")  # Names that no term may have.
State = dict[str, dict[str, Tensor]]


def balance_gradients(pushed: Tensor, gradient: Tensor) -> Tensor:
    """Add what terms have `pushed`, in units of the size that the losses' `gradient` has for one sample."""
    return gradient + gradient.norm() / len(gradient) ** 0.5 * pushed


class Trainer:
    """The student, its EMA and its terms, for samples of any shape.

    Args:
        reference: Where the plans and the terms get their samples.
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
        self.teacher, self.student, self.recipe = teacher, student, recipe
        self.terms = list(terms) if recipe.forks.trains_weights else []
        self.reference, self.cluster, self.limit, self.seed = reference, cluster, limit, seed
        self.device, state = teacher.device, state or {}
        self.ema = copy.deepcopy(student).requires_grad_(False)
        self.done = {phase: int(state["done"][phase.value]) if state else 0 for phase in Phase}
        self.phase, self.setbacks = Phase.PLANS, 0

        self.optimizers: dict[str, Optimizer] = {}
        self._owner: str | None = None  # The term that may make optimizers now.
        self._fitting: PlanFitting | None = None
        self._trains_weights = False
        self._use_optimizer([(student.plans.parameters(), 1.0)], recipe.plans)
        for term in self.terms:
            with self._preparing(term, "setup"):
                term.setup(self)
        if self.updates > self.done[Phase.PLANS]:
            self._begin_weights(state)
        self._load(state)

    @contextmanager
    def _preparing(self, term: Term, purpose: str) -> Iterator[None]:
        """A term's own network starts alike in every run and every process."""
        self._owner = term.name
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(random.Random(f"{self.seed} {term.name} {purpose}").getrandbits(63))
            yield
        self._owner = None

    def _use_optimizer(self, groups: Groups, settings: Optimization) -> None:
        self.optimizer = self.optimizers["student"] = Optimizer(groups, settings, self.cluster, self.teacher.autocast)
        averages = dict(zip(map(id, self.student.parameters()), self.ema.parameters(), strict=True))
        self._averages: list[Tensor] = [averages[id(weight)] for weight in self.optimizer.weights]

    def _begin_weights(self, state: State) -> None:
        """What only the second stage needs waits until now, so that the plans are ready early."""
        recipe, dropped = self.recipe, self.optimizer.dropped
        weights = self.student.denoiser.trained_weights(recipe.student.frozen)
        self._use_optimizer([(weights, 1.0), (self.student.plans.parameters(), recipe.plan_boost)], recipe.student)
        self.optimizer.dropped, self._fitting, self._trains_weights = dropped, None, True
        if "store" not in state:
            self.reference.grow()
        for term in self.terms:
            if not (term.stores_its_fit and term.name in state):
                with self._preparing(term, "fit"):
                    term.fit(self)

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
    def denoisers(self) -> list[Denoiser]:
        """The teacher and all its copies."""
        parts = (part for owner in (self.teacher, self.student, self.ema, *self.terms) for part in owner.modules())
        return [part for part in parts if isinstance(part, Denoiser)]

    def step(self, progress: float) -> Losses:
        """Make the update that the recipe asks for when this share of the run is done, and return its losses.

        They stay on the device, so that the host need not wait for it.
        """
        phase = self.phase = self.recipe.phase(self.done, progress)
        if phase is Phase.PLANS and self._fitting is None:
            self._fitting = PlanFitting(self.teacher, self.reference.store, self.recipe.shift, self.cluster, self.limit)
        elif phase is not Phase.PLANS and not self._trains_weights:
            self._begin_weights({})
        generator = self.cluster.generator(self.seed, self.updates)
        accumulate = self._fit_plans if phase is Phase.PLANS else self._accumulate
        losses = self.limit.run(functools.partial(accumulate, generator))

        factor = self.recipe.learning_rate_factor(phase, self.done, progress) * BACKING_OFF**self.setbacks
        for optimizer in self.optimizers.values():
            if optimizer is not self.optimizer and phase.trains_terms:
                optimizer.step(factor)
        for term in self.terms if phase is not Phase.PLANS else ():
            term.finish_update(phase)
        if phase.trains_student:
            self.optimizer.step(factor)
            decay = self.recipe.ema_decay(self.done[Phase.STUDENT] + self.done[Phase.BOTH])
            with torch.no_grad():
                torch._foreach_lerp_(self._averages, self.optimizer.weights, 1 - decay)
        self.done[phase] += 1
        return losses

    def _fit_plans(self, generator: torch.Generator, at_once: int) -> Losses:
        """Gather the gradient of a batch for each plan. One that does not fit in memory counts as several."""
        assert self._fitting is not None
        host, losses = random.Random(generator.initial_seed()), []
        size = min(self.recipe.batch_size, at_once)
        parts = self.recipe.accumulation * (self.recipe.batch_size // size)
        self.optimizer.gradient.zero_()
        layers = [layer for layer, length in enumerate(self.student.lengths) if self.recipe.fits_plan(length, layer)]
        for layer, _ in itertools.product(layers, range(parts)):
            inputs, numbers = self._fitting.batch(size, layer, generator, host)
            loss = self._fitting.loss(self.student(inputs, generator).mean, numbers)
            self.optimizer.backward(loss / parts)
            losses.append(loss.detach())
        return {"plans": torch.stack(losses).mean()}

    def _layers(self, numbers: range) -> list[int]:
        """Of the samples with these numbers in the whole run. Any stretch of them has each layer's share."""
        student = self.student
        if student.by_step:
            return sorted(number % student.num_layers for number in numbers)
        bounds, golden = list(itertools.accumulate(layer_shares(student.lengths)))[:-1], (5**0.5 - 1) / 2
        return sorted(bisect.bisect(bounds, number * golden % 1) for number in numbers)

    def _inputs(self, numbers: range, generator: torch.Generator, host: random.Random) -> Inputs:
        """Fresh noise and conditions. If the reference has twins, about half of the samples are the store's."""
        count, store, teacher = len(numbers), self.reference.store, self.teacher
        noise, conditions = teacher.noise(count, generator), teacher.conditioning.random(count, generator, host)
        if not self.reference.pulls_toward_twins:
            return Inputs(noise, self._layers(numbers), conditions)
        picked = [host.randrange(len(store.samples)) for _ in numbers]
        is_twin = torch.rand(count, generator=generator, device=generator.device).to(self.device) < 0.5

        def mixed(stored: Tensor, fresh: Tensor | float) -> Tensor:
            return torch.where(per_sample(is_twin, stored), stored, fresh)

        conditions = {name: mixed(rows, conditions[name]) for name, rows in store.conditions(picked).items()}
        noise = mixed(torch.stack([store.noise[number] for number in picked]), noise)
        twins = mixed(torch.stack([store.samples[number] for number in picked]), torch.nan)
        return Inputs(noise, self._layers(numbers), conditions, twins)

    def _accumulate(self, generator: torch.Generator, at_once: int) -> Losses:
        """Gather the gradients of an update's batches, `at_once` samples at a time."""
        for optimizer in self.optimizers.values():
            optimizer.gradient.zero_()
        for term in self.terms:
            term.start_update()
        size, batches = self.recipe.batch_size, self.recipe.accumulation
        host, totals = random.Random(generator.initial_seed()), Losses()
        for number in range(batches):
            first = ((self.updates * batches + number) * self.cluster.size + self.cluster.rank) * size
            for part, inputs in enumerate(self._inputs(range(first, first + size), generator, host).split(at_once)):
                share = len(inputs.noise) / (size * batches)
                losses = self._match(inputs, share, generator, f"{generator.initial_seed()} {number} {part}")
                totals |= {name: totals.get(name, 0) + share * loss.detach() for name, loss in losses.items()}
        return totals

    def _match(self, inputs: Inputs, share: float, generator: torch.Generator, seed: str) -> Losses:
        """One pass through the student, every term, and one pass back."""
        with torch.set_grad_enabled(self.phase.trains_student):
            layers = self.student(inputs, generator)
        batch, losses = Batch(self, self.phase, inputs, layers, share, generator, seed), Losses()
        for term in self.terms:
            for name, loss in checked_losses(term, term(batch)).items():
                while name in losses:  # An earlier term has a loss of this name.
                    name = f"{term.name}/{name}"
                losses[name] = loss
        if not self.phase.trains_student:
            return losses

        trained, pushed = [loss for loss in losses.values() if loss.requires_grad], batch.pushed
        if trained and pushed is not None:
            layers.mean.register_hook(functools.partial(balance_gradients, pushed))
        elif pushed is not None:
            trained = [(pushed * layers.mean).mean()]
        if not trained:
            raise HSIVIError(
                "No term has a loss that is not detached, so the student cannot learn. Add the CriticTerm."
            )
        self.optimizer.backward(share * torch.stack(trained).sum())
        return losses

    @torch.no_grad()
    def go_back(self, weights: Mapping[str, Tensor], plans: Sequence[Plan]) -> None:
        """After a divergence: go on from this network and these plans at lower learning rates, and forget the rest."""
        self.setbacks += 1
        for student in (self.student, self.ema):
            student.denoiser.network.load_state_dict(weights)
            for learned, plan in zip(student.plans, plans, strict=True):
                learned.start_from(plan)  # type: ignore[operator]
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
        """All that the next update depends on, in named parts."""
        state = {name: module.state_dict() for name, module in self._modules().items()}
        state |= {f"{name}_optimizer": optimizer.state_dict() for name, optimizer in self.optimizers.items()}
        state["done"] = {phase.value: torch.tensor(count) for phase, count in self.done.items()}
        return state | {"store": self.reference.store.state_dict()}

    def _load(self, state: State) -> None:
        for name, module in self._modules().items():
            if name in state:
                if isinstance(module, Term) and not module.stores_its_fit:
                    _make_room(module, state[name], self.device)
                module.load_state_dict(module.state_dict() | state[name])
        for name, optimizer in self.optimizers.items():
            if f"{name}_optimizer" in state:
                optimizer.load_state_dict(state[f"{name}_optimizer"])


def _make_room(term: Term, state: Mapping[str, Tensor], device: torch.device) -> None:
    """A term may have added buffers while it trained, or changed their shapes."""
    own = term.state_dict()
    for key, tensor in state.items():
        if key not in own or own[key].shape != tensor.shape:
            path, _, name = key.rpartition(".")
            term.get_submodule(path).register_buffer(name, torch.empty_like(tensor, device=device))
