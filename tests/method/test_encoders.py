"""The encoder of grain, and what else a recipe changes for a large network of colour pictures."""

import math

import pytest
import torch
import torch.nn.functional as F

from hsivi_diffusers import Distiller
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.calibration.recipes import LARGE_NETWORK, Measurements
from hsivi_diffusers.calibration.reference import quick_solver, sharp_solver
from hsivi_diffusers.method.encoders import FLAT, fit_grain, grain
from hsivi_diffusers.method.moments import Moments
from hsivi_diffusers.training.validation import Validation
from tests.models import QUICK, fast_recipe, mixture_teacher, save_teacher, seeded


def test_grain_is_the_log_power_of_detail_in_each_direction_and_scale():
    """Gray stripes of ±a have the second difference 4a across them, and vanish at half the size."""
    stripes = (0.1 * (-1) ** torch.arange(8.0)).expand(1, 3, 8, 8)
    expected = torch.full((2, 3, 4), math.log(FLAT**2))  # Scale, direction, and brightness before the three colours.
    expected[0, 1, 0] = math.log(0.4**2 + FLAT**2)
    torch.testing.assert_close(grain(stripes).view(2, 3, 4), expected)


@pytest.mark.parametrize("colours", [3, 1], ids=["colour", "gray in three channels"])
def test_matching_it_takes_speckle_away(colours):
    generator, shapes = seeded(), torch.rand(128, colours, 4, 4, generator=seeded())
    clean = F.interpolate(shapes, 16, mode="bilinear").expand(-1, 3, -1, -1)
    moments = Moments(fit_grain([grain(clean[:64])], 64))
    x = speckled = clean[64:] + 0.03 * torch.randn(64, 3, 16, 16, generator=generator)
    for _ in range(60):
        rows = grain(x.requires_grad_())
        (gradient,) = torch.autograd.grad(rows, x, moments.gradient(rows, torch.ones(64, 1)))
        x = (x - 0.002 * gradient / gradient.std().clamp(min=1e-9)).detach()
        moments.advance()
    before, after = ((each - clean[64:]).detach().diff(2).var() for each in (speckled, x))
    assert after < before / 2


def test_a_reference_gets_enough_samples_first_and_then_more_steps():
    teacher = mixture_teacher([[0.0]], 1)
    assert [sharp_solver(teacher, Shift(), passes).steps for passes in (100, 480, 720, math.inf)] == [10, 10, 15, 20]


def test_a_sharp_reference_keeps_more_of_a_fine_details_spread(monkeypatch):
    teacher = mixture_teacher([[0.0]], 0.1)
    monkeypatch.setattr(type(teacher), "in_colour", True)
    solvers = quick_solver(teacher, Shift()), sharp_solver(teacher, Shift(), 0)
    soft, sharp = (float(each.on(teacher)(teacher.noise(5000, seeded(1)), {}, seeded()).std()) for each in solvers)
    assert abs(sharp - 0.1) < abs(soft - 0.1) / 2


@pytest.mark.parametrize(("channels", "steps"), [(3, 20), (1, 10)])
def test_colour_pictures_are_trained_and_judged_on_a_sharp_reference(channels, steps, tmp_path, monkeypatch):
    monkeypatch.setattr("hsivi_diffusers.calibration.reference.ENOUGH", 0.01)
    teacher = save_teacher(tmp_path / "teacher", in_channels=channels, out_channels=channels)
    distiller = Distiller(teacher, pretrained_features=False, validation_features="views", **QUICK)
    assert distiller.reference.solver.steps == steps
    assert bool(distiller.reference.solver.noise_until) == (channels == 3)
    assert Validation(distiller)._teacher().settings.endswith("then ODE") == (channels == 3)


def test_a_large_network_goes_as_far_in_a_short_run_and_starts_lower_only_from_a_prior():
    def recipe(weights, updates=600, **options):
        return fast_recipe(5, measured=Measurements(weights=weights, updates=updates), min_steps=1, **options)

    small, short, usual, long = recipe(1), *(recipe(LARGE_NETWORK, updates) for updates in (150, 600, 2400))
    assert [each.student.learning_rate / small.student.learning_rate for each in (short, usual, long)] == pytest.approx(
        [4, 1, 0.5]
    )
    warm_starts = [each.student.learning_rate * each.warmup.boost for each in (short, usual)]
    assert warm_starts[0] == pytest.approx(2 * warm_starts[1])
    assert usual.layout.top < small.layout.top == recipe(LARGE_NETWORK, prior="noise").layout.top


def test_a_large_transformer_keeps_its_orthogonalised_steps():
    kinds = [fast_recipe(measured=Measurements(weights=LARGE_NETWORK, convolutional=each)) for each in (True, False)]
    assert [each.student.kernels_only for each in kinds] == [True, False]
