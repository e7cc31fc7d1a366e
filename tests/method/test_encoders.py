"""The encoder of grain."""

import math

import pytest
import torch
import torch.nn.functional as F

from hsivi_diffusers.method.encoders import FLAT, fit_grain, grain
from hsivi_diffusers.method.moments import Moments
from tests.models import seeded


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
    moments = Moments(fit_grain(grain(clean[:64]), 64), 1)
    x = speckled = clean[64:] + 0.03 * torch.randn(64, 3, 16, 16, generator=generator)
    for _ in range(60):
        rows = grain(x.requires_grad_())
        (gradient,) = torch.autograd.grad(rows, x, moments.gradient(rows, torch.ones(64, 1)))
        x = (x - 0.002 * gradient / gradient.std().clamp(min=1e-9)).detach()
        moments.advance()
    before, after = ((each - clean[64:]).detach().diff(2).var() for each in (speckled, x))
    assert after < before / 2
