"""The update itself, on teachers whose score is exact."""

import dataclasses

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from hsivi_diffusers.core.bridge import PAPER_ABAR, place_levels
from hsivi_diffusers.distillation.chains import roll_out
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.game import Game
from hsivi_diffusers.distillation.learner import Learner
from hsivi_diffusers.distillation.recipes import Phase, make_recipe
from hsivi_diffusers.distillation.regression import solve
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.teacher.adapter import load_teacher
from tests.models import mixture_teacher, seeded, tiny_unet


def new_game(teacher, eta=0.2, changes=None, **options):
    recipe = dataclasses.replace(make_recipe(DistillConfig(**options)), **changes or {})
    return Game(teacher, Student(teacher, place_levels(teacher.abar, 3, 500), eta, "per_layer"), recipe)


def play(game, updates):
    generator = seeded()
    return [game.update(k / updates, generator) for k in range(updates)]


def marginal(student, level):
    generator = seeded(1)
    return student.descend(student.denoiser.noise(20_000, generator), None, generator, stop=level)


def rung_errors(student):
    """Of each layer's mean and standard deviation, on the bridge to N(1.5, 0.5²)."""
    drawn = torch.tensor([torch.std_mean(marginal(student, level)) for level in range(3)])
    abar = student.abar[:3]
    return (drawn - torch.stack([(0.25 * abar + 1 - abar).sqrt(), 1.5 * abar.sqrt()], 1)).abs()


@pytest.mark.parametrize("objective", ["sm", "lb"])
@pytest.mark.parametrize("renoise", [False, True])
def test_every_layer_reaches_its_rung_with_no_warm_start(objective, renoise):
    changes = {"renoise": renoise, "rate": 5e-4, "critic_rate": 1e-2, "variance_boost": 10, "warmup_ratio": 0}
    game = new_game(mixture_teacher([[1.5]], 0.5), 1.0, changes, objective=objective, train_batch_size=512)
    assert rung_errors(game.ema).max() > 0.15
    play(game, 1400)
    assert rung_errors(game.ema).max() < 0.06


def test_the_fast_recipe_recovers_both_modes_of_a_mixture():
    changes = {"rate": 1e-3, "critic_rate": 2e-2, "variance_boost": 3, "reach": 300, "skew": 2, "warmup_ratio": 0.4}
    game = new_game(mixture_teacher([[-1.0], [1.0]], 0.3), 0.2, changes, train_batch_size=512)
    phases = play(game, 1200)
    assert list(dict.fromkeys(phases)) == [Phase.REGRESSION, Phase.CRITIC, Phase.BOTH]
    x = marginal(game.ema, 0)
    assert float((x > 0).float().mean()) == pytest.approx(0.5, abs=0.04)
    assert (float(x.abs().mean()), float(x.abs().std())) == pytest.approx((1, 0.3), abs=0.06)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_regression_alone_starts_high_enough_to_find_the_mean(steps):
    teacher, recipe = mixture_teacher([[1.5]], 0.5), make_recipe(DistillConfig(num_steps=steps, warmup_ratio=1))
    top = place_levels(teacher.abar, steps, recipe.top, recipe.power)[-1]
    way = torch.linspace(top, 0, 40).long()[:, None]
    with torch.no_grad():
        x = solve(teacher, teacher.noise(20_000, seeded()), way.expand(-1, 20_000), None)
    assert float(x.mean()) == pytest.approx(1.5, abs=0.06)  # From timestep 600, the exact flow ends 0.12 short.


def test_the_paper_recipe_has_the_authors_settings():
    recipe = make_recipe(DistillConfig(recipe="paper"))
    settings = dataclasses.asdict(recipe)
    authors = {"objective": "sm", "renoise": False, "batch_size": 128, "rate": 1.6e-5, "critic_rate": 8e-5, "eta": 0.2}
    assert settings == settings | authors | {"betas": (0.9, 0.99), "amsgrad": True, "top": 800, "variance_boost": 1}
    factors = [recipe.rate_factor(Phase.SAMPLER, rounds / 10_000) for rounds in (1249, 2600, 3100, 9100)]
    assert factors == pytest.approx([0.5, 1, 0.9, 0.9**3])
    assert recipe.ema_decay(10_000) == 0.999
    phases = play(new_game(mixture_teacher([[0.0]], 1.0), recipe="paper"), 42)
    assert phases == ([Phase.CRITIC] * 20 + [Phase.SAMPLER]) * 2


def test_the_papers_critic_learns_the_score_of_the_untrained_layers():
    teacher = mixture_teacher([[1.5]], 0.5)
    options = {"learning_rate": 0.0, "critic_learning_rate": 1e-2, "train_batch_size": 1024, "warmup_ratio": 0}
    game = new_game(teacher, eta=1.0, recipe="paper", **options)
    play(game, 300)
    x, timesteps = marginal(game.student, 2), game.student.levels[2].expand(20_000)
    exact = (1 - game.student.abar[2]).sqrt() * (x - x.mean()) / x.var()
    with torch.no_grad():
        assert (game.critic(x, timesteps) - exact).square().mean() < 0.2 * (
            teacher(x, timesteps) - exact
        ).square().mean()


def test_an_update_of_the_fast_recipe_calls_each_network_once():
    game, calls = new_game(mixture_teacher([[0.0]], 1.0), warmup_ratio=0), []
    play(game, 1)
    for name, denoiser in {"teacher": game.teacher, "student": game.student.denoiser, "critic": game.critic}.items():
        denoiser.register_forward_hook(lambda _, inputs, out, name=name: calls.append((name, out.requires_grad)))
    play(game, 1)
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


@pytest.mark.parametrize("options", [{}, {"objective": "sm"}, {"recipe": "paper"}], ids=str)
def test_no_update_reads_a_value_back_from_the_device(options):
    teacher = load_teacher((tiny_unet(num_class_embeds=3), DDPMScheduler())).denoiser
    game = new_game(teacher, train_batch_size=2, warmup_ratio=0.3, **options)
    with HostReads() as reads:
        play(game, 21)
        during = list(reads.seen)
        game.learners["student"].dropped.item()
    assert (during, len(reads.seen)) == ([], 1)


def test_rollouts_give_each_layer_draws_from_the_layer_above():
    student = new_game(mixture_teacher([[3.0]], 0.5)).student
    x, layer, _ = roll_out(student, 30_000, 0, seeded())
    for i in range(3):
        above = marginal(student, i + 1)
        assert_close(torch.std_mean(x[layer == i]), torch.std_mean(above), atol=0.03, rtol=0)


def test_the_warm_starts_solver_follows_the_exact_flow_to_second_order():
    teacher, x = mixture_teacher([[1.5]], 0.5), torch.linspace(-2, 2, 9)[:, None]
    abar, abar_next = PAPER_ABAR[[400, 200]].float()
    stretch = ((0.25 * abar_next + 1 - abar_next) / (0.25 * abar + 1 - abar)).sqrt()
    exact = 1.5 * abar_next.sqrt() + stretch * (x - 1.5 * abar.sqrt())
    ways = (torch.linspace(400, 200, steps + 1).long()[:, None].expand(-1, 9) for steps in (4, 8))
    coarse, fine = (float((solve(teacher, x, way, None) - exact).abs().max()) for way in ways)
    assert fine < 5e-3 and coarse / fine == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("fp16", [False, True])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_loss_that_is_not_finite_leaves_the_weights_alone(fp16, poison):
    weight = torch.nn.Parameter(torch.ones(3))
    learner = Learner([([weight], 1.0)], lambda tensor: None, fp16, betas=(0.0, 0.99))
    learner.backward((weight * torch.tensor([1, poison, 1])).sum())
    learner.step(0.1)
    assert weight.tolist() == [1, 1, 1] and learner.dropped == 1
    learner.backward(weight.sum())
    learner.step(0.1)
    assert ((weight > 0.8) & (weight < 0.95)).all()
