"""The Gaussian critic, on Gaussians."""

import pytest
import torch
from torch.testing import assert_close

from hsivi_diffusers.method.moments import Moments, MomentTarget, fit_target, fit_whitened_target
from tests.models import seeded


def standard(dim, layers=1):
    return Moments(MomentTarget(torch.zeros(dim), torch.eye(dim), torch.ones(dim)), layers)


def settled_gradient(moments, rows, members=None):
    members = torch.ones(len(rows), 1) if members is None else members
    moments.gradient(rows, members)
    moments.advance()
    return moments.gradient(rows, members)


def test_near_its_target_the_gradient_is_the_frechet_distances():
    """That is z - T(z), where T is the optimal transport to the target."""
    z = torch.randn(400_000, 2, generator=seeded())
    rows = torch.tensor([0.3, -0.2]) + z * torch.tensor([1.05, 0.95])
    assert_close(settled_gradient(standard(2), rows)[:50], (rows - z)[:50], atol=0.025, rtol=0)


def test_each_layer_has_moments_of_its_own():
    layer = torch.arange(20_000) % 2
    rows = torch.randn(20_000, 1, generator=seeded()) + (2 * layer[:, None] - 1)
    gradient = settled_gradient(standard(1, layers=2), rows, torch.eye(2)[layer])
    assert [float(gradient[layer == k].mean()) for k in (0, 1)] == pytest.approx([-1, 1], abs=0.03)


@pytest.mark.parametrize("batch", [1, 16])
def test_following_it_reaches_a_gaussians_mean_and_covariance(batch):
    generator, mean, root = seeded(), torch.tensor([1.0, -2, 0]), torch.tensor([[2.0, 1, 0], [0, 1, 0.5], [0, 0, 0.7]])
    moments = Moments(fit_target(mean + torch.randn(100_000, 3, generator=generator) @ root, 3), 1)
    offset, scale, updates = torch.zeros(3), 0.5 * torch.eye(3), 8000 // batch**0.5
    for update in range(int(updates)):
        z = torch.randn(batch, 3, generator=generator)
        gradient = moments.gradient(offset + z @ scale, torch.ones(batch, 1)) * (1 - update / updates) / batch**0.5
        offset, scale = offset - 0.04 * gradient.sum(0), scale - 0.04 * z.T @ gradient
        moments.advance()
    assert_close(offset, mean, atol=0.15, rtol=0)
    assert_close(scale.T @ scale, root.T @ root, atol=0.2, rtol=0.1)


def test_a_mean_that_swings_between_updates_does_not_pass_for_variety():
    moments, generator = standard(1), seeded()
    for update in range(100):
        moments.gradient(0.3 * torch.randn(64, 1, generator=generator) + (-1) ** update, torch.ones(64, 1))
        moments.advance()
    assert float(moments.scatter / moments.freedom) == pytest.approx(0.3**2, rel=0.1)


def test_a_steady_pull_towards_the_mean_leaves_no_lack_of_variance():
    """The distance alone would balance this one at a variance of 0.4."""
    moments, generator, scale = standard(1), seeded(), torch.ones(())
    for _ in range(1500):
        z = torch.randn(256, 1, generator=generator)
        scale = scale - 0.02 * (z * (moments.gradient(scale * z, torch.ones(256, 1)) + 0.3 * scale * z)).mean()
        moments.advance()
    assert float(scale) == pytest.approx(1, abs=0.03)


def test_a_whitened_target_sees_a_shift_off_the_leading_axes_as_fishers_discriminant_does():
    """Two features of unit variance correlate by 0.9, so their difference has the variance 0.1, and their sum 1.9."""
    root = torch.linalg.cholesky(torch.tensor([[1, 0.9], [0.9, 1]]))
    rows, shift = torch.randn(200_000, 2, generator=seeded()) @ root.T, torch.tensor([0.5, -0.5])
    leading, whitened = (
        settled_gradient(Moments(fit(rows, 1), 1), rows + shift).mean(0) for fit in (fit_target, fit_whitened_target)
    )
    assert_close(leading, torch.zeros(2), atol=0.01, rtol=0)
    assert_close(whitened, shift / (0.1 + 0.5 * 1.1**2), atol=0.01, rtol=0)


@pytest.mark.parametrize("fit", [fit_target, fit_whitened_target])
def test_a_reference_with_no_variance_gives_finite_gradients(fit):
    moments = Moments(fit(torch.ones(8, 5), 2), 1)
    assert settled_gradient(moments, torch.ones(4, 5)).isfinite().all()
