"""A whole run in miniature, so that whatever would fail at a run's end fails before it has cost anything."""

import copy
import dataclasses
import gc
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hsivi_diffusers.budget import Allowance, Budget
from hsivi_diffusers.calibration.recipes import Measurements, make_recipe
from hsivi_diffusers.calibration.reference import RunReference
from hsivi_diffusers.calibration.store import Store
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.evaluation.evaluator import Contender
from hsivi_diffusers.evaluation.restoring import load_sampler
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit, is_out_of_memory
from hsivi_diffusers.method.critic import CriticTerm
from hsivi_diffusers.method.recipe import Forks, Optimization, Recipe, Warmup
from hsivi_diffusers.method.terms import Term
from hsivi_diffusers.method.trainer import State, Trainer
from hsivi_diffusers.options.commands import DistillConfig
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.storage.files import DRAFT
from hsivi_diffusers.teachers.loading import Teacher
from hsivi_diffusers.teachers.sampling import TeacherSampler
from hsivi_diffusers.teachers.solvers import draw
from hsivi_diffusers.training.checkpoints import load_parts, save_parts
from hsivi_diffusers.training.students import new_student

# What each stage needs of the teacher's network, and of a term.
REMEDIES = {
    "trained": (
        "Its backward pass must work in eval mode, for its input and its weights.",
        "It must be possible to copy it, and its losses must have finite gradients. A root has none at zero.",
    ),
    "saved and loaded": (
        "Its state_dict must hold only tensors, and load into a copy of it.",
        "Its state_dict must hold only tensors, and load into a copy of it.",
    ),
    "sampled once saved": ("It must take a batch of any size, also of one sample.", "It must not change the student."),
}


class _Failure(Exception):
    """Of a stage. Its cause is the error that ended the stage."""

    def __init__(self, stage: str, error: Exception) -> None:
        self.stage, self.cause = stage, f"{type(error).__name__}: {first_line(error)}"


def _is_a_users_term(thing: object) -> bool:
    return isinstance(thing, Term) and not type(thing).__module__.startswith("hsivi_diffusers.")


@contextmanager
def _stage(name: str) -> Iterator[None]:
    try:
        yield
    except (HSIVIError, OSError):
        raise
    except Exception as error:  # The user's own code may raise anything.
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        if any(map(_is_a_users_term, owners)) or is_out_of_memory(error):  # Whoever writes a term wants its traceback.
            raise
        raise _Failure(name, error) from error


def _run(teacher: Teacher, config: DistillConfig, terms: Sequence[Term]) -> None:
    denoiser, cluster, limit = teacher.denoiser, Cluster(teacher.denoiser.device), BatchLimit(2)
    forks = Forks(trains_weights=config.weights != "frozen")
    recipe = make_recipe(Measurements(batch_size=2), forks, config)
    matching, still = recipe.matching._replace(moments=False), Optimization(0)
    recipe = dataclasses.replace(
        recipe, accumulation=1, matching=matching, warmup=Warmup(0.5), student=still, plans=still
    )
    store = Store(denoiser, TeacherSampler("noise", 1, 1, lambda noise, *_: noise / 2), True, 0, cluster, limit)
    store.grow(Allowance(0))
    reference = RunReference(denoiser, store, None, Budget(1, None), cluster, limit)

    def trainer(state: State | None = None) -> Trainer:
        student, own_terms = new_student(teacher, config, recipe, store), copy.deepcopy(terms)
        return Trainer(denoiser, student, Recipe(**vars(recipe)), own_terms, reference, cluster, limit, state=state)

    with _stage("trained"):
        first = trainer()
        first.step(0.5)
        if first.dropped_gradients and denoiser.precision != "fp16":  # In fp16, the first loss scale may overflow.
            raise FloatingPointError("a gradient is not finite")
    place = config.folder if config.folder.is_dir() else None
    with tempfile.TemporaryDirectory(prefix=".", suffix=DRAFT, dir=place) as path:
        folder = Path(path)
        with _stage("saved and loaded"):
            parts = save_parts(first.state_dict(), folder)
            del first
            gc.collect()  # A trainer and its terms point at each other.
            student = trainer(load_parts(parts, folder)).ema
            gc.collect()
            HSIVIPipeline(student.denoiser.network, student.scheduler(), teacher.decoder).save_pretrained(folder)
            del student
            pipeline = load_sampler(folder, teacher)
        with _stage("sampled once saved"):
            (sample,) = Contender.of_pipeline(pipeline, [config.num_steps]).samplers.values()
            next(draw(sample, denoiser, range(1), 0, limit))


def _fails(teacher: Teacher, config: DistillConfig, terms: Sequence[Term]) -> bool:
    try:
        _run(teacher, config, terms)
    except _Failure:
        return True
    return False


def rehearse(teacher: Teacher, config: DistillConfig, terms: Sequence[Term]) -> None:
    """Update a student on copies of these terms, write and read its checkpoint, and sample from its saved files.

    A failure is the teacher's if it also occurs without the user's own terms. Otherwise it is the first of those terms'
    with which it occurs.
    """
    try:
        _run(teacher, config, terms)
    except _Failure as failure:
        of_network, of_term = REMEDIES[failure.stage]
        culprit, remedy = f"The teacher's {type(teacher.denoiser.network).__name__}", of_network
        own = [term for term in terms if _is_a_users_term(term)]
        if own and not _fails(teacher, config, [CriticTerm()]):
            others = [term for term in terms if term not in own] or [CriticTerm()]
            term = next((term for term in own[:-1] if _fails(teacher, config, [*others, term])), own[-1])
            culprit, remedy = f"The term {term.name}", of_term
        raise HSIVIError(f"{culprit} cannot be {failure.stage} ({failure.cause}). {remedy}") from failure.__cause__
