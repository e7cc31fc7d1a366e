"""The update itself, on teachers whose score is exact."""

import dataclasses
import random

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hsivi_diffusers.core.bridge import PAPER_ABAR, place_levels
from hsivi_diffusers.core.layers import Gaussian
from hsivi_diffusers.core.moments import fit_targets
from hsivi_diffusers.core.saturate import Saturate
from hsivi_diffusers.distillation.calibration.sensitivity import measure_sensitivity
from hsivi_diffusers.distillation.chains import roll_out
from hsivi_diffusers.distillation.format2 import Retired
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.matching import Matching
from hsivi_diffusers.distillation.moment_term import MomentTerm
from hsivi_diffusers.distillation.optimizer import Optimizer
from hsivi_diffusers.distillation.recipes import VIEW_WEIGHTS, Measurements, Paper, Phase
from hsivi_diffusers.distillation.resnet import ResNetFeatures
from hsivi_diffusers.distillation.student import Inputs, Student
from hsivi_diffusers.distillation.views import View
from hsivi_diffusers.distillation.warm_start import WarmStart, solve
from hsivi_diffusers.hardware.cluster import open_cluster
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run import assembly, preparing
from tests.models import QUICK, fast_recipe, mixture_teacher, paper_recipe, resnet18, seeded, tiny_unet


def new_training(teacher, eta=0.2, paper=False, min_steps=None, limit=None, **changes):
    recipe = dataclasses.replace(paper_recipe() if paper else fast_recipe(5, 16), **changes)
    student = Student(teacher, place_levels(teacher.abar, 3, 500), eta, "per_layer", min_steps=min_steps)
    return JointTraining(teacher, student, recipe, limit=limit)


def train(training, updates):
    generator = seeded()
    return [training.update(k / updates, generator) for k in range(updates)]


def marginal(student, level):
    generator = seeded(1)
    x = student.denoiser.noise(20_000, generator)
    for layer in reversed(range(level, student.num_layers)):
        with torch.no_grad():
            x = student.pass_on(student(Inputs(x, index := torch.full((len(x),), layer), {})), index, generator)
    return x


def rung_errors(student):
    """Of each layer's mean and standard deviation, on the bridge to N(1.5, 0.5²)."""
    drawn = torch.tensor([torch.std_mean(marginal(student, level)) for level in range(3)])
    abar = student.abar[:3]
    return (drawn - torch.stack([(0.25 * abar + 1 - abar).sqrt(), 1.5 * abar.sqrt()], 1)).abs()


@pytest.mark.parametrize("objective", ["sm", "lb"])
@pytest.mark.parametrize("renoise", [False, True])
def test_every_layer_reaches_its_rung_with_no_warm_start(objective, renoise):
    changes = {"renoise": renoise, "rate": 5e-4, "critic_rate": 1e-2, "variance_boost": 10, "warmup_ratio": 0}
    training = new_training(mixture_teacher([[1.5]], 0.5), 1.0, objective=objective, batch_size=512, **changes)
    assert rung_errors(training.ema).max() > 0.15
    train(training, 1000)
    assert rung_errors(training.ema).max() < 0.06


@pytest.mark.parametrize(("persistence", "shares"), [(1, [1, 1, 1]), (0.5, [1, 2, 4])])
def test_a_dial_reaches_the_target_at_every_count(persistence, shares):
    changes = {"rate": 3e-4, "regression_boost": 12, "critic_rate": 1e-2, "batch_size": 512, "warmup_ratio": 0.3}
    teacher, shares = mixture_teacher([[1.5]], 0.5), torch.tensor(shares) / sum(shares)
    training = new_training(teacher, 0.2, min_steps=1, persistence=persistence, **changes)

    def errors():
        drawn = [training.ema.descend(training.teacher.noise(20_000, seeded()), {}, seeded(1), n) for n in (1, 2, 3)]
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
    measured = Measurements(values=1, sensitivity=sensitivity, references=len(real))
    recipe = fast_recipe(5, 256, measured, learning_rate=1e-3, critic_learning_rate=2e-2)
    student = Student(teacher, place_levels(teacher.abar, 5, recipe.top, recipe.power), recipe.eta, recipe.variance)
    target = fit_targets([abar.sqrt() * real + (1 - abar).sqrt() * noise[2] for abar in student.abar[:5]], 1)
    moments = MomentTerm(student, {"coarse": View(lambda x, *_: x, range(5))}, {"coarse": target}, recipe.view_weights)
    training = JointTraining(teacher, student, recipe, moments=moments)
    assert marginal(training.ema, 0).abs().mean() < 0.9
    phases = train(training, 1000)
    assert list(dict.fromkeys(phases)) == [Phase.REGRESSION, Phase.CRITIC, Phase.BOTH]
    x = marginal(training.ema, 0)
    assert float((x > 0).float().mean()) == pytest.approx(0.5, abs=0.04)
    assert (float(x.abs().mean()), float(x.abs().std())) == pytest.approx((1, 0.3), abs=0.06)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_regression_alone_finds_the_mean(steps):
    teacher, recipe = mixture_teacher([[1.5]], 0.5), fast_recipe(steps, 16, warmup_ratio=1)
    student = Student(teacher, place_levels(teacher.abar, steps, recipe.top, recipe.power), 0.0, "shared")
    x = teacher.noise(20_000, seeded())
    for layer in reversed(range(steps)):
        x = WarmStart(teacher, student, recipe).target(Inputs(x, torch.full((20_000,), layer), {})).mean
    assert float(x.mean()) == pytest.approx(1.5, abs=0.06)  # From timestep 600, the exact flow ends 0.12 short.


def test_the_paper_recipe_follows_the_authors_schedule():
    recipe = paper_recipe()
    factors = [recipe.rate_factor(Phase.STUDENT, rounds / 10_000) for rounds in (1249, 2600, 3100, 9100)]
    assert factors == pytest.approx([0.5, 1, 0.9, 0.9**3])
    training = new_training(mixture_teacher([[0.0]], 1.0), paper=True)
    moved = []
    for _ in range(42):
        before = [network.correction[-1].bias.clone() for network in networks(training)]
        training.update(0.5, seeded())
        moved.append(
            [not torch.equal(n.correction[-1].bias, b) for n, b in zip(networks(training), before, strict=True)]
        )
    assert moved == ([[False, True]] * 20 + [[True, False]]) * 2


def networks(training):
    return training.student.denoiser.network, training.critic.network


def test_a_batch_that_is_split_to_fit_in_memory_gives_the_same_gradient():
    gradients = []
    for size in (8, 3):
        training = new_training(mixture_teacher([[1.5]], 0.5), limit=BatchLimit(size), batch_size=8, warmup_ratio=1)
        training.update(0.5, seeded())
        gradients.append(training.optimizers["student"].gradient)
    assert gradients[0].any()
    assert_close(*gradients)


def test_the_papers_critic_learns_the_score_of_the_untrained_layers():
    teacher = mixture_teacher([[1.5]], 0.5)
    options = {"rate": 0.0, "critic_rate": 1e-2, "batch_size": 1024, "warmup_ratio": 0}
    training = new_training(teacher, eta=1.0, paper=True, **options)
    train(training, 300)
    x, timesteps = marginal(training.student, 2), training.student.levels[2].expand(20_000)
    exact = (1 - training.student.abar[2]).sqrt() * (x - x.mean()) / x.var()
    with torch.no_grad():
        assert (training.critic(x, timesteps, {}) - exact).square().mean() < 0.2 * (
            teacher(x, timesteps, {}) - exact
        ).square().mean()


def test_an_update_of_the_fast_recipe_calls_each_network_once():
    training, calls = new_training(mixture_teacher([[0.0]], 1.0), warmup_ratio=0), []
    train(training, 1)
    for name, denoiser in {
        "teacher": training.teacher,
        "student": training.student.denoiser,
        "critic": training.critic,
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
    monkeypatch.setattr(Paper, "ROUND_LENGTH", 2)
    features = ResNetFeatures(resnet18().state_dict(), (-1, 1), torch.device("cpu"))
    monkeypatch.setattr(preparing, "load_pretrained", lambda *_: features)
    config = DistillConfig(**QUICK | options, warmup_ratio=0.35)
    teacher = tiny_unet(num_class_embeds=3, in_channels=3, out_channels=3), DDPMScheduler()
    with open_cluster(None, "logs") as cluster:
        training = assembly.assemble(config, teacher, cluster, None, 0)[0].training
    assert config.recipe == "paper" or set(training.moments.terms) == set(VIEW_WEIGHTS)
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
    optimizer = Optimizer([([weight], 1.0)], lambda tensor: None, autocast, betas=(0.0, 0.99))
    optimizer.backward((weight * torch.tensor([1, poison, 1])).sum())
    optimizer.step(0.1)
    assert weight.tolist() == [1, 1, 1] and optimizer.dropped == 1
    optimizer.gradient.zero_()
    optimizer.backward(weight.sum())
    optimizer.step(0.1)
    assert ((weight > 0.8) & (weight < 0.95)).all()


def test_a_saturated_value_is_pulled_back_but_not_pushed_further():
    x = torch.tensor([-2.0, -2.0, 0.5, 0.5, 2.0, 2.0], requires_grad=True)
    clamped = Saturate.apply(x, torch.tensor(1.0))
    clamped.backward(torch.tensor([1.0, -1.0] * 3))
    assert clamped.tolist() == [-1, -1, 0.5, 0.5, 1, 1] and x.grad.tolist() == [0, -1, 1, -1, 1, 0]


@pytest.mark.parametrize(("clip", "matched"), [(1.0, 1), (None, 3)])
def test_a_run_of_format_2_keeps_its_clamp(clip, matched):
    teacher = mixture_teacher([[0.0]], 1)
    student = Student(teacher, place_levels(teacher.abar, 1), 0.2, "shared")
    layers, index = Gaussian(torch.full((4, 1), 3.0), torch.tensor(1e-4)), torch.zeros(4, dtype=torch.long)
    draw = Matching(student, dataclasses.replace(fast_recipe(), retired=Retired(clip=clip))).draw(
        layers, index, seeded()
    )
    assert_close(draw.y, torch.full((4, 1), float(matched)), atol=0.01, rtol=0)
