"""The `Distiller`: a trainer that loads and calibrates its teacher, for `distill` or for a loop of your own."""

import copy
import dataclasses
import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.budget import FEWEST_USEFUL
from hsivi_diffusers.calibration.examination import examine
from hsivi_diffusers.calibration.inspection import Findings, inspect_dataset
from hsivi_diffusers.calibration.prior import MOST_CLASSES, SAMPLES_PER_CLASS
from hsivi_diffusers.calibration.recipes import (
    PLAN_UPDATES,
    choose_forks,
    chosen_options,
    make_recipe,
    measure_teacher,
    plan_budget,
    plan_passes,
)
from hsivi_diffusers.calibration.reference import DataSamples, RunReference, TeacherSamples
from hsivi_diffusers.calibration.shift import schedule_note
from hsivi_diffusers.calibration.store import Store
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError, steps_of
from hsivi_diffusers.evaluation.metrics import choose_metric
from hsivi_diffusers.hardware.cluster import Clock, Cluster
from hsivi_diffusers.hardware.devices import BatchLimit, advice_on_memory, device_name, no_swapping, use_all_cores
from hsivi_diffusers.hardware.precision import standard_torch, tf32
from hsivi_diffusers.method.critic import CriticTerm
from hsivi_diffusers.method.moment_term import MomentTerm
from hsivi_diffusers.method.recipe import Forks, PaperRecipe, Recipe
from hsivi_diffusers.method.solver_term import SolverTerm
from hsivi_diffusers.method.terms import Losses, Term
from hsivi_diffusers.method.trainer import OWN_PARTS, State, Trainer
from hsivi_diffusers.options.commands import DistillConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import Record, digest
from hsivi_diffusers.storage.samplers import steps_text
from hsivi_diffusers.teachers.conditioning import Conditioning, Usage
from hsivi_diffusers.teachers.loading import OVERFLOW, Teacher, load_teacher, precision_for, set_precision
from hsivi_diffusers.teachers.sampling import OWN_STEPS, check_sampler, teacher_sampler
from hsivi_diffusers.training.checkpoints import Checkpoint, write_checkpoint
from hsivi_diffusers.training.console import Console
from hsivi_diffusers.training.rehearsal import rehearse
from hsivi_diffusers.training.request import Request, make_request
from hsivi_diffusers.training.students import new_student, stored_student, takes_plans

FEWEST_ROWS = 40  # Of a data set. A fifth is held out, and validation needs 8.
# How many samples of the store the plans are fitted on, at most: twins, and others.
TWINS_FOR_PLANS, SAMPLES_FOR_PLANS = 128, 1024
CHECKED_CONDITIONS = 256
PLANNED_UPDATES = 600  # For a loop of a user's own that does not say how long it is.
OVERFLOW_CHECKS, GRADIENT_CHECKS = 10, 20  # Updates between them, since each waits for the device.
OF_A_RUN = ("checkpointing_steps", "checkpoints_total_limit", "push_to_hub", "report_to")  # A `Distiller` obeys none.
MEMORY_REMEDY = (
    "Even one sample at a time does not fit beside the four networks, whatever --train_batch_size is. Add "
    "--gradient_checkpointing, or use a device with more memory."
)


def default_terms() -> list[Term]:
    """New instances of the terms that a run trains on by default: the critic's, the moments' and the solver's."""
    return [CriticTerm(), MomentTerm(), SolverTerm()]


class Distiller(Trainer):
    """Train a sampler one update at a time, on any terms. It validates nothing, and writes nothing unasked.

    >>> distiller = Distiller(teacher, num_steps=5, max_train_steps=600, terms=[*default_terms(), MyTerm()])
    >>> for update in range(600):
    ...     losses = distiller.step(progress=update / 600)
    >>> distiller.pipeline().save_pretrained("my-sampler")

    Args:
        teacher: Anything that `distill` takes.
        terms: By default, `default_terms()`. A resumed run needs the same ones again.
        options: Those of `distill`, but for checkpoints at intervals, trackers and pushing. The budget only sizes the
            calibration and the learning rates, and by default is 600 updates. `resume_from_checkpoint` names a folder
            that `save_checkpoint` or a run wrote.

    Attributes:
        teacher, student, ema: The frozen noise predictor, the student that is trained, and its moving average.
        updates: How many have been made.
        source: The teacher as it was loaded, with its decoder and its origin.
        data: The data set's rows as samples, if they are the reference.
        store: The samples of the teacher's sampler.
        metric: What validation goes by, if that is no distance.
        warnings: Signs that the teacher is not being used as it was trained.
        private: Why its samplers could give rows away, whatever this run finds of them.
        shift: Of the teacher's noise levels, as measured. Validation follows it even where the recipe does not.
    """

    def __init__(self, teacher: Any = None, *, terms: Sequence[Term] | None = None, **options: Any) -> None:
        request = teacher if isinstance(teacher, Request) else _own_request(teacher, options)
        has_own_terms, terms, self._has_warned = terms is not None, _checked(terms), False
        if has_own_terms and request.config.weights == "frozen":
            raise HSIVIError("Terms train the weights, after the plans. Leave terms or weights='frozen' out.")
        self.config, self.cluster = request.config, Cluster.launched()
        self.clock = Clock(self.cluster, request.started)
        self.console = Console(self.cluster.is_main, self.config.quiet, self.config.report_to)
        with self.settings():
            checkpoint = Checkpoint.read(request.checkpoint) if request.checkpoint else None
            if checkpoint and (missing := set(checkpoint.record.get("terms", ())) - {term.name for term in terms}):
                raise HSIVIError(
                    f"Cannot resume: the run has a term called {min(missing)}. Pass the same terms= again."
                )
            privacy = request.privacy()
            self.private, self._had_user_data = privacy["private"], privacy["had_user_data"]
            values = self.config.values(request.objects) | {"sampler": checkpoint.scheduler if checkpoint else None}
            self._load_inputs(request.teacher, values, checkpoint)
            if checkpoint is None:
                self.cluster.decide(lambda: rehearse(self.source, self.config, terms))
            self._choose_data(values["metric"], checkpoint)
            recipe = self._choose_recipe(checkpoint, has_own_terms)
            self._fill_store(values["teacher_sampler"], recipe.forks, checkpoint)
            self._build(recipe, terms, checkpoint)
        self.resumed = checkpoint and checkpoint._replace(parts={"validation": checkpoint.parts.get("validation", {})})

    @contextmanager
    def settings(self) -> Iterator[None]:
        """Torch's global settings, for as long as we work and no longer."""
        device = self.cluster.device
        with standard_torch(), advice_on_memory(MEMORY_REMEDY), tf32(device), no_swapping(device), ExitStack() as stack:
            if self.config.compile:  # Score matching goes back through the critic twice, so its buffers must last.
                from torch._functorch import config as functorch

                stack.enter_context(functorch.patch(donated_buffer=False))
            yield

    def _load_inputs(self, given: Any, values: dict[str, Any], checkpoint: Checkpoint | None) -> None:
        """The teacher and the data, checked against each other and against any stored run."""
        config, cluster, console = self.config, self.cluster, self.console
        if cluster.device.type == "cpu":
            use_all_cores()
        usage = Usage(**{name: value for name, value in values.items() if name in Usage._fields})
        self.source = source = load_teacher(given, usage, cluster.device, Choice.of(config, "--conditions"))
        teacher, examples = source.denoiser, source.denoiser.conditioning.examples
        _check_teacher(source, config, checkpoint)
        console.say(
            f"Distilling {source.origin.name} into {steps_text(config.step_counts)} with the {config.recipe} recipe, "
            f"on {cluster.size} × {device_name(cluster.device)}."
        )
        console.say("\n".join(source.notes))
        console.warn(" ".join(source.warnings))
        self.dataset = None
        if config.dataset:
            self.dataset = source.open_dataset(config, values["dataset"], console.say, FEWEST_ROWS)
        for rows in filter(None, [examples, self.dataset]):
            console.say(str(rows))
        self.inputs = _fingerprints(teacher.conditioning, self.dataset, checkpoint)

        stored = checkpoint.record if checkpoint else {}
        self.warnings = list(stored.get("warnings", source.warnings))
        if checkpoint is None:
            for first in range(0, min(len(examples or ()), CHECKED_CONDITIONS), 8):  # One that is damaged fails now.
                teacher.conditioning.numbered(range(first, first + 8), cluster.device, training=True)
            self._examine()
        if config.teacher_sampler and checkpoint is None:  # Before anything costly.
            check_sampler(teacher_sampler(source, values["teacher_sampler"], config.teacher_steps, Shift()), teacher)
        launcher = os.environ.get("ACCELERATE_MIXED_PRECISION", "no")
        precision = cluster.decide(lambda: precision_for(teacher, config.mixed_precision, console.say, launcher))
        self.overflowed = bool(stored.get("overflowed")) and precision == "fp16"
        set_precision(teacher, "no" if self.overflowed else precision)

    def _examine(self) -> None:
        teacher, pictures = self.source.denoiser, self.config.pictures
        is_implied = self.config.image_range or (self.dataset and self.dataset.rows.are_pictures)
        if pictures is None and is_implied:
            pictures = True
        found = self.cluster.decide(lambda: examine(teacher, pictures, self.source.decoded))
        found.apply_to(teacher)
        self.warnings += filter(None, [found.warning])
        self.console.say(found.note)
        self.console.warn(found.warning)
        if self.dataset:
            self.dataset.space = self.source.space

    def _choose_data(self, metric: Any, checkpoint: Checkpoint | None) -> None:
        """Plan the budget, and find out within it whether the data set can be the reference."""
        config, teacher, stored = self.config, self.source.denoiser, checkpoint.record if checkpoint else {}
        batch_size = stored["chosen"]["train_batch_size"] if stored else config.train_batch_size
        self.budget, batch_size = plan_budget(teacher, config, batch_size, self.cluster, self.clock)
        self.limit = BatchLimit(batch_size, self.console.say)
        # Without a backward pass, twice the training batch fits in memory with room to spare, as do a few tiny samples.
        self.sampling = BatchLimit(max(2 * batch_size, min(16, 4096 // math.prod(teacher.shape))), self.console.say)

        self.findings = Findings.load(stored["findings"]) if "findings" in stored else self._inspect()
        self.data = None
        if self.dataset and not self.findings.unusable:
            self.data = DataSamples(teacher, self.dataset, self.findings.labels)
        self.metric = choose_metric(metric, teacher, self.data.dataset if self.data else None)

    def _choose_recipe(self, checkpoint: Checkpoint | None, has_own_terms: bool) -> Recipe:
        """Calibrate, or load a checkpoint's. A run that stopped after its plans may go on to the weights."""
        config, teacher, stored = self.config, self.source.denoiser, checkpoint.record if checkpoint else {}
        has_data = self.data is not None
        forks = self.cluster.decide(lambda: choose_forks(teacher, config, self.budget, has_data, has_own_terms))
        if "recipe" not in stored:
            if forks.trains_weights:
                self.console.say(self.budget.forecast())
            elif not config.weights and not config.warmup_ratio:
                self.console.say(
                    "The budget goes on the plans alone, and the weights stay frozen. Training them too takes "
                    f"--max_minutes {self.budget.minutes_for(FEWEST_USEFUL) + 1} or more."
                )
            return self._calibrate(forks)

        recipe = (PaperRecipe if config.recipe == "paper" else Recipe).load(stored["recipe"])
        self.shift = Shift(*stored["shift"])
        if recipe.forks.trains_weights and config.weights == "frozen":
            raise HSIVIError("Cannot resume: the run trains its weights. Leave --weights frozen out.")
        if forks.trains_weights and not recipe.forks.trains_weights:
            further = self._calibrate(recipe.forks._replace(trains_weights=True))
            self.shift = recipe.shift  # The store's sampler has these levels.
            return dataclasses.replace(further, shift=recipe.shift, warmup=further.warmup._replace(ratio=0))
        return recipe

    def _fill_store(self, choice: Any, forks: Forks, checkpoint: Checkpoint | None) -> None:
        """With the samples that the plans need, or with those of a checkpoint."""
        config, teacher, stored = self.config, self.source.denoiser, checkpoint.record if checkpoint else {}
        steps = config.teacher_steps
        if choice is None:
            choice, steps = forks.teacher_sampler, steps or max(OWN_STEPS, 2 * config.num_steps)
        sampler = teacher_sampler(self.source, choice, steps, self.shift)
        has_twins = stored.get("has_twins", choice == "ode")
        if config.teacher_sampler and "has_twins" not in stored:
            has_twins = self.cluster.decide(lambda: sampler.is_deterministic(teacher))
        self.store = Store(teacher, sampler, has_twins, config.seed, self.cluster, self.sampling)
        if checkpoint and "store" in checkpoint.parts:
            self.store.load_state_dict(checkpoint.parts["store"])
        elif config.recipe != "paper":
            most = TWINS_FOR_PLANS if has_twins else SAMPLES_FOR_PLANS
            classes = teacher.conditioning.classes
            if forks.has_prior and classes and len(classes.labels) <= MOST_CLASSES:
                most = max(most, SAMPLES_PER_CLASS * len(classes.labels))
            self.store.grow(self.budget.allowance("store", self.cluster.size), most)
            length = f" at {steps_of(sampler.steps)}" if sampler.steps else ""
            drawn = "twins" if has_twins else "samples"
            self.console.say(
                f"The teacher is {sampler.name}{length}. Plans are fitted to {len(self.store):,} of its {drawn}."
            )

    def _build(self, recipe: Recipe, terms: list[Term], checkpoint: Checkpoint | None) -> None:
        config, cluster, teacher = self.config, self.cluster, self.source.denoiser
        stored = checkpoint.record if checkpoint else {}
        if checkpoint:
            student = stored_student(teacher, config, recipe, self.store, checkpoint.scheduler)
        else:
            student = new_student(self.source, config, recipe, self.store)
            cluster.broadcast_(student.plans.buffers())
        reference = RunReference(
            teacher,
            self.store,
            self.data,
            self.budget,
            cluster,
            self.sampling,
            config.seed,
            config.pretrained_features,
            self.console.say,
        )
        state = checkpoint.parts if checkpoint else None
        super().__init__(teacher, student, recipe, terms, reference, cluster, self.limit, config.seed, state)
        self.setbacks = stored.get("cost", {}).get("setbacks", 0)
        networks: list[Any] = [each.network for each in self.denoisers if each is not self.ema.denoiser]
        for network in networks:
            if config.gradient_checkpointing:
                network.enable_gradient_checkpointing()
            if config.compile:
                network.compile()

    def _inspect(self) -> Findings:
        """Check the data set against the teacher, tell the user, and give the teacher's classes their names."""
        teacher, dataset, classes = self.source.denoiser, self.dataset, self.source.denoiser.conditioning.classes
        if dataset is None:
            return Findings()
        allowance = self.budget.allowance("inspection", part=2 if classes else 1)
        findings = self.cluster.decide(lambda: inspect_dataset(teacher, dataset, self.sampling, allowance))
        self.console.say("\n".join(findings.notes))
        if findings.unusable:
            self.console.warn(
                f"--dataset is not used, since {findings.unusable}. The reference is the teacher's own samples."
            )
        self.console.warn(" ".join(findings.warnings))
        if classes and not classes.names and findings.names:
            teacher.name_classes([findings.names.get(label, str(label)) for label in classes.labels])
        return findings

    def _calibrate(self, forks: Forks) -> Recipe:
        config, teacher, budget = self.config, self.source.denoiser, self.budget
        # One row for each condition shows no variance within it.
        samples = self.data if self.data and not teacher.conditioning.specs else TeacherSamples(teacher)
        is_paper, batch_size = config.recipe == "paper", self.limit.size
        measured = self.cluster.decide(
            lambda: measure_teacher(teacher, samples, budget, self.sampling, forks, is_paper)
        )
        self.shift = measured.shift
        self.console.warn(schedule_note(teacher, self.shift))
        plan_share = 0 if takes_plans(config) else budget.share_of(PLAN_UPDATES, plan_passes(config, batch_size))
        measured = measured._replace(batch_size=batch_size, processes=self.cluster.size, plan_share=plan_share)
        return make_recipe(measured, forks, config)

    def step(self, progress: float) -> Losses:
        """Make one update, and return each term's losses by name, as tensors on the device.

        Args:
            progress: The share of the run that is done, from 0 up to 1. The phases and the learning rates follow it.
        """
        if not 0 <= progress <= 1:
            raise HSIVIError(f"progress cannot be {progress}. Pass the share of the run that is done: update / total.")
        with self.settings():
            losses = super().step(progress)
        if self.updates % OVERFLOW_CHECKS == 0 and self.keeps_overflowing():
            self.console.say(OVERFLOW)
            self.leave_fp16()
            self.overflowed = True
        if self.updates % GRADIENT_CHECKS == 0 and not self._has_warned and (warning := self.gradient_warning()):
            self.console.warn(warning)
            self._has_warned = True
        return losses

    def gradient_warning(self) -> str | None:
        """If more of an optimizer's gradients have been dropped than overflows in fp16 would explain."""
        for name, optimizer in self.optimizers.items():
            if (dropped := int(optimizer.dropped)) > self.updates / 10 + (16 if optimizer.scaler.is_enabled() else 0):
                return (
                    f"In {dropped} of {self.updates} updates, the gradient of the {name} was not finite, and was "
                    "dropped. Check the losses of any term of your own, or lower --learning_rate."
                )
        return None

    def ema_pipeline(self) -> HSIVIPipeline:
        """It shares the EMA's network, so it changes as training goes on."""
        status: Record = {"private": self.private, "had_user_data": self._had_user_data}
        if self.dataset and not self.private:
            status |= {"private": layout.UNCHECKED, "unchecked_rows": self.inputs["dataset"]}
        return HSIVIPipeline(self.ema.denoiser.network, self.ema.scheduler(**status), self.source.decoder)

    def pipeline(self) -> HSIVIPipeline:
        """The sampler as it is now: a copy of the student's moving average, which further training leaves alone."""
        shared = self.ema_pipeline()
        return HSIVIPipeline(copy.deepcopy(shared.unet), shared.scheduler, shared.vqvae).crediting(self.source)

    def record(self) -> Record:
        """The part of `run.json` that does not come from validation."""
        moments = [name for term in self.terms if isinstance(term, MomentTerm) for name in term.matched]
        sampler, chosen = self.store.sampler, dict[str, Any](mixed_precision=self.teacher.precision)
        chosen["teacher_sampler"] = self.config.teacher_sampler or self.recipe.forks.teacher_sampler
        chosen["teacher_steps"] = self.config.teacher_steps or sampler.steps or None
        return {
            "shift": self.shift,
            "hsivi_diffusers": __version__,
            "config": dataclasses.asdict(self.config),
            "chosen": chosen_options(self.recipe) | chosen,
            "teacher_sampler": {"name": sampler.name, "steps": sampler.steps, "samples": len(self.store)},
            "recipe": self.recipe.record(),
            "terms": [term.name for term in self.terms],
            "encoders": moments,
            "teacher": dataclasses.asdict(self.source.origin) | {"fingerprint": self.source.fingerprint},
            "dataset": self.data.dataset.record if self.data else None,
            "inputs": self.inputs,
            "private": self.private,
            "cost": {
                "updates": self.updates,
                "dropped_gradients": self.dropped_gradients,
                "setbacks": self.setbacks,
                "seconds": round(self.clock.seconds, 1),
                "device": device_name(self.device),
                "processes": self.cluster.size,
            },
        }

    def checkpoint(self) -> tuple[Record, State]:
        """What `state.json` holds, and the tensors. Every process must call this together."""
        calibration: Record = {"findings": self.findings._asdict(), "overflowed": self.overflowed}
        calibration |= {"has_twins": self.store.has_twins, "warnings": self.warnings}
        return self.record() | calibration | {"status": "running"}, self.state_dict()

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Write a folder for `resume_from_checkpoint`, with each term's state. All processes must call it together."""
        folder, (record, parts) = Path(path).expanduser(), self.checkpoint()
        if self.cluster.is_main:
            with tempfile.TemporaryDirectory() as sampler:
                self.ema_pipeline().save_pretrained(sampler)
                write_checkpoint(folder, record, parts, Path(sampler))


def _own_request(teacher: Any, options: dict[str, Any]) -> Request:
    request = make_request(teacher, **options)
    config = request.config
    if asked := [name for name in OF_A_RUN if name in request.given and getattr(config, name)]:
        raise HSIVIError(
            f"A Distiller writes and sends nothing by itself, so it cannot obey {asked[0]}. Leave that out and do it "
            "in your loop, as with save_checkpoint, or use distill."
        )
    if config.max_minutes or config.max_train_steps or config.recipe == "paper":
        return request
    return dataclasses.replace(request, config=dataclasses.replace(config, max_train_steps=PLANNED_UPDATES))


def _checked(terms: Sequence[Term] | None) -> list[Term]:
    terms, names = default_terms() if terms is None else list(terms), list(OWN_PARTS)
    for term in terms:
        if not isinstance(term, Term):
            raise HSIVIError(f"terms holds {term!r}. Give instances of subclasses of hsivi_diffusers.Term.")
        if term.name in names or not re.fullmatch(r"\w+(?<!_optimizer)", term.name):
            raise HSIVIError(f"A term cannot be called {term.name!r}. Give it a `name` that is one word, and its own.")
        names.append(term.name)
    return terms


def _check_teacher(source: Teacher, config: DistillConfig, checkpoint: Checkpoint | None) -> None:
    examples, network = source.denoiser.conditioning.examples, source.denoiser.network
    source.require_conditions()
    source.levels(config.num_steps)
    if examples is not None and len(examples) < 2:
        raise HSIVIError("One condition cannot serve both training and validation. Set --conditions to several.")
    has_method = hasattr(network, "enable_gradient_checkpointing")
    if config.gradient_checkpointing and not getattr(network, "_supports_gradient_checkpointing", has_method):
        raise HSIVIError(
            f"A {type(network).__name__} has no enable_gradient_checkpointing. Leave --gradient_checkpointing out."
        )
    if checkpoint and checkpoint.record["teacher"]["fingerprint"] != source.fingerprint:
        raise HSIVIError(f"Cannot resume: --teacher is not the run's, {checkpoint.record['teacher']['name']}.")


def _fingerprints(conditioning: Conditioning, dataset: Dataset | None, checkpoint: Checkpoint | None) -> dict[str, Any]:
    """Of all that the run is given besides its teacher. A resumed run must be given the same."""
    examples = conditioning.examples
    fingerprints = {
        "dataset": dataset and dataset.record["fingerprint"],
        "label_column": dataset and digest(dataset.labels_in_use)[:16],
        "conditions": digest(examples and examples.fingerprint, conditioning.row_labels)[:16],
        "null_condition": digest(conditioning.null_values)[:16],
    }
    for name, fingerprint in checkpoint.record["inputs"].items() if checkpoint else ():
        if fingerprint != fingerprints[name]:
            raise HSIVIError(
                f"Cannot resume: --{name} does not give what the run began with. Give it the very same, or start a new "
                "run from this sampler with --init_from."
            )
    return fingerprints
