"""One layer x = shift + gain · z + std · ε on z ~ N(0, 1), whose marginal is N(shift, gain² + std²)."""

import pytest
import torch
from torch.distributions import Normal, kl_divergence
from torch.testing import assert_close

from hsivi_diffusers.method.objectives import (
    conditional_noise,
    critic_loss,
    k_sample_loss,
    lower_bound_loss,
    score_matching_loss,
)
from hsivi_diffusers.scheduling_hsivi import Gaussian
from tests.models import seeded

TARGET, SIGMA = Normal(1.0, 0.7), 0.5


def draw(count=400_000):
    weights = torch.tensor([0.2, 0.9, 0.6], dtype=torch.float64, requires_grad=True)
    shift, gain, std = weights
    z, noise = torch.randn(2, count, 1, generator=seeded(), dtype=torch.float64)
    layer = Gaussian(shift + gain * z, std)
    return weights, Normal(shift, gain.hypot(std)), layer, noise, layer.draw(noise)


def noise_of(normal, x, sigma=SIGMA):
    return sigma * (x - normal.mean.detach()) / normal.variance.detach()


def gradient(loss, weights):
    return torch.autograd.grad(loss.mean(), weights, retain_graph=True)[0]


def test_the_optimal_critic_is_the_marginals_noise_estimate():
    _, marginal, layer, noise, x = draw(100_000)
    conditional, x = conditional_noise(layer, noise, SIGMA), x.detach()

    def loss(line):
        return critic_loss(line[0] * x + line[1], conditional).mean()

    zero = torch.zeros(2, dtype=torch.float64)
    functional = torch.autograd.functional
    slope, offset = -torch.linalg.solve(functional.hessian(loss, zero), functional.jacobian(loss, zero))
    assert_close(slope * x + offset, noise_of(marginal, x), atol=0.04, rtol=0)


def test_score_matching_has_the_fisher_divergences_value_and_gradient():
    weights, q, layer, noise, x = draw()
    conditional = conditional_noise(layer, noise, SIGMA)
    loss = score_matching_loss(noise_of(q, x), noise_of(TARGET, x), conditional)
    fisher = (q.mean - TARGET.mean) ** 2 / TARGET.variance**2 + q.variance * (1 / q.variance - 1 / TARGET.variance) ** 2
    assert_close(loss.mean(), SIGMA**2 * fisher, rtol=0.02, atol=0)
    assert_close(gradient(loss, weights), SIGMA**2 * gradient(fisher, weights), rtol=0.02, atol=0)


def test_the_score_only_bound_has_the_kl_divergences_gradient():
    weights, q, _, _, x = draw()
    loss = lower_bound_loss(noise_of(q, x), noise_of(TARGET, x), x)
    assert_close(gradient(loss, weights), SIGMA * gradient(kl_divergence(q, TARGET), weights), rtol=0.02, atol=0)


@pytest.mark.parametrize("k", [0, 199])
def test_the_k_sample_bound_runs_from_the_conditional_kl_to_the_marginal_kl(k):
    weights, q, layer, _, x = draw(40_000)
    if k == 0:  # Each draw sees its own conditional alone.
        expected = kl_divergence(Normal(*layer), TARGET)
        losses = torch.vmap(lambda m, x: k_sample_loss(Gaussian(m, layer.std), noise_of(TARGET, x, 1), x))(
            layer.mean[:, None], x[:, None]
        )
    else:
        expected, groups = kl_divergence(q, TARGET), zip(layer.mean.split(k + 1), x.split(k + 1), strict=True)
        losses = torch.cat([k_sample_loss(Gaussian(m, layer.std), noise_of(TARGET, x, 1), x) for m, x in groups])
    assert_close(gradient(losses, weights), gradient(expected, weights), rtol=0, atol=0.06)
