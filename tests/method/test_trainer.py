"""The update itself, on teachers whose score is exact."""

import dataclasses
import random
from unittest.mock import Mock

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hsivi_diffusers import Distiller
from hsivi_diffusers.bridge import PAPER_ABAR, place_levels
from hsivi_diffusers.calibration.recipes import Measurements
from hsivi_diffusers.calibration.reference import RunReference
from hsivi_diffusers.calibration.sensitivity import measure_sensitivity
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.method.critic import CriticTerm
from hsivi_diffusers.method.encoders import RESNETS, ResNetFeatures
from hsivi_diffusers.method.moment_term import ENCODER_WEIGHTS, MomentTerm
from hsivi_diffusers.method.moments import Saturate
from hsivi_diffusers.method.optimizer import Optimizer
from hsivi_diffusers.method.recipe import Optimization, PaperRecipe, Phase
from hsivi_diffusers.method.solver_term import SolverTargets, solve
from hsivi_diffusers.method.student import Inputs, Student, roll_out
from hsivi_diffusers.method.terms import Batch
from hsivi_diffusers.method.trainer import Trainer
from hsivi_diffusers.scheduling_hsivi import Gaussian
from tests.models import QUICK, fast_recipe, mixture_teacher, paper_recipe, resnet18, seeded, tiny_unet

CPU = Cluster(torch.device("cpu"))


def changed(recipe, **changes):
    """A dict changes some fields of the part with that name."""
    parts = {name: getattr(recipe, name)._replace(**each) for name, each in changes.items() if isinstance(each, dict)}
    return dataclasses.replace(recipe, **changes | parts)


def trainer_of(teacher, student, recipe, terms=None, reference=None, limit=1024):
    return Trainer(teacher, student, recipe, terms or [CriticTerm()], reference, CPU, BatchLimit(limit))


def new_training(teacher, eta=0.2, paper=False, min_steps=None, limit=1024, **changes):
    student = Student(teacher, place_levels(teacher.abar, 3, 500), eta, "per_layer", min_steps=min_steps)
    return trainer_of(teacher, student, changed(paper_recipe() if paper else fast_recipe(), **changes), limit=limit)


def at(learning_rate):
    return {"learning_rate": learning_rate}


def train(training, updates):
    """Returns each update's phase."""
    phases = []
    for update in range(updates):
        training.step(update / updates)
        phases.append(training.phase)
    return phases


def marginal(student, level):
    generator = seeded(1)
    x = student.denoiser.noise(20_000, generator)
    for layer in reversed(range(level, student.num_layers)):
        with torch.no_grad():
            x = student.pass_on(student(Inputs(x, index := torch.full((len(x),), layer), {})), index, generator)
    return x


@torch.no_grad()
def stopping_after(student, steps):
    layer = student.num_layers - steps
    x = marginal(student, layer + 1)
    return student(Inputs(x, torch.full((len(x),), layer), {})).mean


def rung_errors(student):
    """Of each layer's mean and standard deviation, on the bridge to N(1.5, 0.5²)."""
    drawn = torch.tensor([torch.std_mean(marginal(student, level)) for level in range(3)])
    abar = student.abar[:3]
    return (drawn - torch.stack([(0.25 * abar + 1 - abar).sqrt(), 1.5 * abar.sqrt()], 1)).abs()


@pytest.mark.parametrize("objective", ["sm", "lb"])
@pytest.mark.parametrize("renoise", [False, True])
def test_every_layer_reaches_its_rung_with_no_warm_start(objective, renoise):
    changes = {"student": at(8e-4), "critic": at(1e-2), "variance_boost": 10, "warmup": {"ratio": 0}, "batch_size": 512}
    matching = {"objective": objective, "renoise": renoise}
    training = new_training(mixture_teacher([[1.5]], 0.5), 1.0, matching=matching, **changes)
    assert rung_errors(training.ema).max() > 0.15
    train(training, 500)
    assert rung_errors(training.ema).max() < 0.06


@pytest.mark.parametrize(("persistence", "shares"), [(1, [1, 1, 1]), (0.5, [1, 2, 4])])
def test_a_dial_reaches_the_target_at_every_count(persistence, shares):
    changes = {"student": at(3e-4), "critic": at(1e-2), "warmup": {"ratio": 0.3, "boost": 12}, "batch_size": 512}
    teacher, shares = mixture_teacher([[1.5]], 0.5), torch.tensor(shares) / sum(shares)
    training = new_training(teacher, 0.2, min_steps=1, matching={"persistence": persistence}, **changes)

    def errors():
        drawn = [stopping_after(training.ema, steps) for steps in (1, 2, 3)]
        return torch.tensor([torch.std_mean(x) for x in drawn]) - torch.tensor([0.5, 1.5])

    assert errors().abs().amax(1).min() > 0.15
    train(training, 1000)
    # One critic sees all counts mixed. So their mixture is held closely, and each drifts with the learning rate.
    assert errors().abs().max() < 0.08 and (shares.flip(0) @ errors()).abs().max() < 0.02
    assert_close(training.chains.batches[0].layer.bincount() / 512, shares, atol=0.07, rtol=0)


def test_the_fast_recipe_recovers_both_modes_of_a_mixture():
    """Only the learning rates are given: those that the recipe would choose are a UNet's."""
    teacher, noise = mixture_teacher([[-1.0], [1.0]], 0.3), torch.randn(3, 4096, 1, generator=seeded())
    real = noise[0].sign() + 0.3 * noise[1]
    sensitivity = measure_sensitivity(teacher, [(x, {}) for x in real[:32].split(2)], [500, 200], BatchLimit(2))
    measured = Measurements(values=1, sensitivity=sensitivity)
    recipe = fast_recipe(5, 256, measured, learning_rate=1e-3, critic_learning_rate=2e-2)
    top, power, eta, variance = recipe.layout
    student = Student(teacher, place_levels(teacher.abar, 5, top, power), eta, variance)
    reference = Mock(summarise=lambda encode, levels: encode(real), pretrained_networks=lambda names: {})
    reference.knows_brightness = False
    training = trainer_of(teacher, student, recipe, [CriticTerm(), MomentTerm({"coarse": 0.3})], reference)
    assert marginal(training.ema, 0).abs().mean() < 0.9
    phases = train(training, 600)
    assert list(dict.fromkeys(phases)) == [Phase.WARM_START, Phase.CRITIC, Phase.BOTH]
    x = marginal(training.ema, 0)
    assert float((x > 0).float().mean()) == pytest.approx(0.5, abs=0.04)
    assert (float(x.abs().mean()), float(x.abs().std())) == pytest.approx((1, 0.3), abs=0.06)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_the_warm_start_alone_finds_the_mean(steps):
    teacher, recipe = mixture_teacher([[1.5]], 0.5), fast_recipe(steps, 16, warmup_ratio=1)
    student = Student(teacher, place_levels(teacher.abar, steps, recipe.layout.top, recipe.layout.power), 0.0, "shared")
    x = teacher.noise(20_000, seeded())
    for layer in reversed(range(steps)):
        x = SolverTargets(teacher, student, recipe.shift).target(Inputs(x, torch.full((20_000,), layer), {})).mean
    assert float(x.mean()) == pytest.approx(1.5, abs=0.06)  # From timestep 600, the exact flow ends 0.12 short.


def test_the_paper_recipe_follows_the_authors_schedule():
    recipe = paper_recipe()
    factors = [recipe.learning_rate_factor(Phase.STUDENT, rounds / 10_000) for rounds in (1249, 2600, 3100, 9100)]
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


def test_a_batch_that_is_split_to_fit_in_memory_gives_the_same_gradient():
    gradients = []
    for size in (8, 3):
        training = new_training(mixture_teacher([[1.5]], 0.5), limit=size, batch_size=8, warmup={"ratio": 1})
        training.step(0.5)
        gradients.append(training.optimizers["student"].gradient)
    assert gradients[0].any()
    assert_close(*gradients)


def test_the_papers_critic_learns_the_score_of_the_untrained_layers():
    teacher = mixture_teacher([[1.5]], 0.5)
    options = {"student": at(0), "critic": at(1e-2), "batch_size": 1024, "warmup": {"ratio": 0}}
    training = new_training(teacher, eta=1.0, paper=True, **options)
    train(training, 300)
    x, timesteps = marginal(training.student, 2), training.student.levels[2].expand(20_000)
    exact = (1 - training.student.abar[2]).sqrt() * (x - x.mean()) / x.var()
    with torch.no_grad():
        assert (training.terms[0].denoiser(x, timesteps, {}) - exact).square().mean() < 0.2 * (
            teacher(x, timesteps, {}) - exact
        ).square().mean()


def test_an_update_of_the_fast_recipe_calls_each_network_once():
    training, calls = new_training(mixture_teacher([[0.0]], 1.0), warmup={"ratio": 0}), []
    train(training, 1)
    for name, denoiser in {
        "teacher": training.teacher,
        "student": training.student.denoiser,
        "critic": training.terms[0].denoiser,
    }.items():
        denoiser.register_forward_hook(lambda _, inputs, out, name=name: calls.append((name, out.requires_grad)))
    train(training, 1)
    assert sorted(calls) == [("critic", True), ("student", True), ("teacher", False)]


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
    assert "recipe" in options or set(training.terms[1].matched) == set(ENCODER_WEIGHTS) - {"brightness"}
    with HostReads() as reads:
        train(training, 5)
        during = list(reads.seen)
        training.optimizers["student"].dropped.item()
    assert (during, len(reads.seen)) == ([], 1)


def test_rollouts_give_each_layer_draws_from_the_layer_above():
    student = new_training(mixture_teacher([[3.0]], 0.5)).student
    x, layer, _ = roll_out(student, 30_000, 0, seeded(), random.Random(), 7000)
    for i in range(3):
        above = marginal(student, i + 1)
        assert_close(torch.std_mean(x[layer == i]), torch.std_mean(above), atol=0.03, rtol=0)


def test_the_warm_starts_solver_follows_the_exact_flow_to_second_order():
    teacher, x = mixture_teacher([[1.5]], 0.5), torch.linspace(-2, 2, 9)[:, None]
    abar, abar_next = PAPER_ABAR[[400, 200]].float()
    stretch = ((0.25 * abar_next + 1 - abar_next) / (0.25 * abar + 1 - abar)).sqrt()
    exact = 1.5 * abar_next.sqrt() + stretch * (x - 1.5 * abar.sqrt())
    ways = (torch.linspace(400, 200, steps + 1).long()[:, None].expand(-1, 9) for steps in (4, 8))
    coarse, fine = (float((solve(teacher, x, way, {}) - exact).abs().max()) for way in ways)
    assert fine < 5e-3 and coarse / fine == pytest.approx(4, abs=0.5)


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
    training = new_training(teacher, min_steps=1, critic=at(1e-2))
    (term,), index = training.terms, torch.arange(512) % 2
    for update in range(300):
        layers = Gaussian(2 * index[:, None] - 1 + torch.randn(512, 1, generator=generator), torch.tensor(0.01))
        term.optimizer.gradient.zero_()
        term(Batch(training, Phase.CRITIC, Inputs(layers.mean, index, {}), layers, 1, generator, ""))
        term.optimizer.step(0.3 * (1 - update / 300))
    term.embedding.index, abar = index[:2], teacher.abar[300]
    estimates = term.denoiser(torch.zeros(2, 1), torch.tensor([300, 300]), {}).flatten()
    assert_close(estimates, (abar * (1 - abar)).sqrt() * torch.tensor([1, -1]), atol=0.1, rtol=0)
