"""The update itself, on teachers whose score is exact."""

import dataclasses
from unittest.mock import Mock

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hsivi_diffusers import Distiller
from hsivi_diffusers.calibration.reference import RunReference
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.critic import CriticTerm
from hsivi_diffusers.method.encoders import RESNETS, ResNetFeatures
from hsivi_diffusers.method.moment_term import ENCODER_WEIGHTS
from hsivi_diffusers.method.moments import Saturate
from hsivi_diffusers.method.optimizer import Optimizer
from hsivi_diffusers.method.recipe import Optimization, PaperRecipe, Phase
from hsivi_diffusers.method.student import Inputs
from hsivi_diffusers.method.terms import Batch
from hsivi_diffusers.method.trainer import Trainer
from hsivi_diffusers.scheduling_hsivi import Gaussian
from tests.models import (
    QUICK,
    MixtureNetwork,
    fast_recipe,
    latents,
    mixture_teacher,
    paper_recipe,
    resnet18,
    seeded,
    student_of,
    tiny_unet,
)

CPU = Cluster(torch.device("cpu"))


def changed(recipe, **changes):
    """A dict changes some fields of the part with that name."""
    parts = {name: getattr(recipe, name)._replace(**each) for name, each in changes.items() if isinstance(each, dict)}
    return dataclasses.replace(recipe, **changes | parts)


def new_training(teacher, eta=0.2, paper=False, by_step=False, counts=(3,), **changes):
    """Of the weights, from the first update on, and on the critic alone."""
    student = student_of(teacher, counts, 500, eta, "per_layer", by_step=paper or by_step)
    recipe = changed(paper_recipe() if paper else fast_recipe(warmup_ratio=0), **changes)
    return Trainer(teacher, student, recipe, [CriticTerm()], Mock(pulls_toward_twins=False), CPU, BatchLimit(1024))


@torch.no_grad()
def marginal(student, layer):
    generator = seeded(1)
    layers = student(Inputs(student.denoiser.noise(20_000, generator), [layer] * 20_000, {}), generator)
    return layers.draw(student.denoiser.noise(20_000, generator))


def rung_errors(student):
    """Of each layer's mean and standard deviation, on the bridge to N(1.5, 0.5²)."""
    drawn, abar = torch.tensor([torch.std_mean(marginal(student, layer)) for layer in range(3)]), student.end_abar
    return (drawn - torch.stack([(0.25 * abar + 1 - abar).sqrt(), 1.5 * abar.sqrt()], 1)).abs()


def at(learning_rate):
    return {"learning_rate": learning_rate}


def train(training, updates):
    """Returns each update's phase."""
    phases = []
    for update in range(updates):
        training.step(update / updates)
        phases.append(training.phase)
    return phases


@pytest.mark.parametrize("objective", ["sm", "lb"])
@pytest.mark.parametrize("renoise", [False, True])
def test_every_layer_reaches_its_rung(objective, renoise):
    changes = {"student": at(8e-4), "critic": at(1e-2), "plan_boost": 10, "batch_size": 512}
    matching = {"objective": objective, "renoise": renoise}
    training = new_training(mixture_teacher([[1.5]], 0.5), 1.0, by_step=True, matching=matching, **changes)
    assert rung_errors(training.ema).max() > 0.15
    train(training, 500)
    assert rung_errors(training.ema).max() < 0.06


def test_every_count_reaches_the_target_through_all_its_steps():
    changes = {"student": at(8e-4), "critic": at(1e-2), "plan_boost": 30, "batch_size": 512}
    training = new_training(mixture_teacher([[1.5]], 0.5), counts=(1, 2, 3), **changes)
    assert rung_errors(training.ema).amax(1).min() > 0.15
    train(training, 500)
    assert rung_errors(training.ema).max() < 0.08


def test_the_default_recipe_recovers_both_modes_of_a_mixture():
    teacher = MixtureNetwork([[-1.0], [1.0]], 0.3), DDPMScheduler(clip_sample=False)
    distiller = Distiller(teacher, sample_shape=(1,), num_steps=3, max_train_steps=300)
    assert list(dict.fromkeys(train(distiller, 300))) == [Phase.PLANS, Phase.CRITIC, Phase.BOTH]
    x = latents(distiller.pipeline(), 20_000)
    assert float((x > 0).float().mean()) == pytest.approx(0.5, abs=0.04)
    assert (float(x.abs().mean()), float(x.abs().std())) == pytest.approx((1, 0.3), abs=0.06)


def test_an_update_calls_the_student_once_for_each_step_and_the_others_once():
    training, calls = new_training(mixture_teacher([[0.0]], 1.0), counts=(1, 2, 3), warmup={"critic_updates": 0}), []
    denoisers = {
        "teacher": training.teacher,
        "student": training.student.denoiser,
        "critic": training.terms[0].denoiser,
    }
    for name, denoiser in denoisers.items():
        denoiser.network.register_forward_hook(lambda *call, name=name: calls.append((name, call[2][0].requires_grad)))
    train(training, 1)
    assert sorted(calls) == [("critic", True), *[("student", True)] * 3, ("teacher", False)]


def test_the_paper_recipe_follows_the_authors_schedule():
    recipe = paper_recipe()
    factors = [recipe.learning_rate_factor(Phase.STUDENT, {}, rounds / 10_000) for rounds in (1249, 2600, 3100, 9100)]
    assert factors == pytest.approx([0.5, 1, 0.9, 0.9**3])
    training = new_training(mixture_teacher([[0.0]], 1.0), paper=True)
    moved = []
    for _ in range(42):
        before = [network.correction[-1].bias.clone() for network in networks(training)]
        training.step(0.5)
        moved.append(
            [not torch.equal(n.correction[-1].bias, b) for n, b in zip(networks(training), before, strict=True)]
        )
    assert moved == ([[False, True]] * 20 + [[True, False]]) * 2


def networks(training):
    return training.student.denoiser.network, training.terms[0].denoiser.network


def test_the_papers_critic_learns_the_score_of_the_untrained_layers():
    teacher = mixture_teacher([[1.5]], 0.5)
    options = {"student": at(0), "critic": at(1e-2), "batch_size": 1024, "warmup": {"ratio": 0}}
    training = new_training(teacher, eta=1.0, paper=True, **options)
    train(training, 300)
    x, timesteps = marginal(training.student, 2), training.student.end_levels[2].expand(20_000)
    exact = (1 - training.student.end_abar[2]).sqrt() * (x - x.mean()) / x.var()
    with torch.no_grad():
        assert (training.terms[0].denoiser(x, timesteps, {}) - exact).square().mean() < 0.2 * (
            teacher(x, timesteps, {}) - exact
        ).square().mean()


class HostReads(TorchDispatchMode):
    """Notes each operation that would make the host wait for a GPU: it needs a value, or its result's size is one."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        masked = operation == torch.ops.aten.index.Tensor and any(
            i is not None and i.dtype == torch.bool for i in args[1]
        )
        sized = torch.Tag.dynamic_output_shape in operation.tags and operation != torch.ops.aten.index.Tensor
        if masked or sized or torch.Tag.data_dependent_output in operation.tags:
            self.seen.append(operation)
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("options", [{"min_steps": 1}, {"objective": "sm"}, {"recipe": "paper"}], ids=str)
def test_no_update_reads_a_value_back_from_the_device(options, monkeypatch):
    monkeypatch.setattr(PaperRecipe, "ROUND_LENGTH", 2)
    features = ResNetFeatures(RESNETS["textures"], resnet18().state_dict(), (-1, 1), torch.device("cpu"))
    monkeypatch.setattr(RunReference, "pretrained_networks", lambda _, names: dict.fromkeys(names, features))
    teacher = tiny_unet(num_class_embeds=3, in_channels=3, out_channels=3), DDPMScheduler()
    training = Distiller(teacher, warmup_ratio=0.35, **QUICK | options)
    for progress in (0.1, 0.5):
        training.step(progress)  # Each stage first measures what it needs.
        with HostReads() as reads:
            training.step(progress), training.step(progress)
            during = list(reads.seen)
            training.optimizers["student"].dropped.item()
        assert (during, len(reads.seen)) == ([], 1)
    assert "recipe" in options or set(training.terms[1].matched) == set(ENCODER_WEIGHTS) - {"brightness"}


@pytest.mark.parametrize("autocast", [None, torch.float16])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_loss_that_is_not_finite_leaves_the_weights_alone(autocast, poison):
    weight = torch.nn.Parameter(torch.ones(3))
    optimizer = Optimizer([([weight], 1.0)], Optimization(0.1), CPU, autocast)
    optimizer.backward((weight * torch.tensor([1, poison, 1])).sum())
    optimizer.step()
    assert weight.tolist() == [1, 1, 1] and optimizer.dropped == 1
    optimizer.gradient.zero_()
    optimizer.backward(weight.sum())
    optimizer.step()
    assert ((weight > 0.8) & (weight < 0.95)).all()


def test_a_saturated_value_is_pulled_back_but_not_pushed_further():
    x = torch.tensor([-2.0, -2.0, 0.5, 0.5, 2.0, 2.0], requires_grad=True)
    clamped = Saturate.apply(x, torch.tensor(1.0))
    clamped.backward(torch.tensor([1.0, -1.0] * 3))
    assert clamped.tolist() == [-1, -1, 0.5, 0.5, 1, 1] and x.grad.tolist() == [0, -1, 1, -1, 1, 0]


def test_the_critic_learns_each_layers_own_score_and_not_their_mixtures():
    """One layer draws N(-1, 1) and the other N(1, 1). At 0, their scores are opposite, and their mixture's is 0."""
    teacher, generator = mixture_teacher([[0.0]], 1.0), seeded()
    training = new_training(teacher, counts=(1, 2), critic=at(1e-2))
    (term,), index = training.terms, torch.arange(512) // 256
    for update in range(300):
        layers = Gaussian(2 * index[:, None] - 1 + torch.randn(512, 1, generator=generator), torch.tensor(0.01))
        term.optimizer.gradient.zero_()
        term(Batch(training, Phase.CRITIC, Inputs(layers.mean, index.tolist(), {}), layers, 1, generator, ""))
        term.optimizer.step(0.3 * (1 - update / 300))
    term.embedding.index, abar = index[255:257], teacher.abar[300]
    estimates = term.denoiser(torch.zeros(2, 1), torch.tensor([300, 300]), {}).flatten()
    assert_close(estimates, (abar * (1 - abar)).sqrt() * torch.tensor([1, -1]), atol=0.1, rtol=0)
