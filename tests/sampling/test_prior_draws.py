import pytest
import torch
from torch.testing import assert_close

from hsivi_diffusers.scheduling_hsivi import Chain, Prior, cosines
from tests.models import seeded, student_pipeline


@pytest.mark.parametrize("in_cosines", [False, True])
def test_it_has_the_moments_of_the_noised_data(in_cosines):
    generator, plan = seeded(), student_pipeline(None)[1].scheduler.layers().plan
    mean, root, abar = torch.randn(6, generator=generator), torch.randn(2, 6, generator=generator), plan.abar[0]
    _, spreads, axes = torch.linalg.svd(root, full_matrices=False)
    moments = {"cosines": in_cosines, "mean": mean.view(1, 2, 3), "axes": axes, "variances": spreads.square()}
    prior, z = Prior((1, 4, 6), moments), torch.randn(200_000, 1, 4, 6, generator=generator)
    blocks = torch.kron(*(torch.eye(side).repeat_interleave(2, 1) for side in (2, 3)))
    basis = torch.kron(cosines(2, 4), cosines(3, 6)) if in_cosines else blocks
    mean, root = mean @ basis, root @ basis

    x, chain = plan.begin(z, prior, Chain.under({}, prior))
    assert_close(x.flatten(1).mean(0), abar.sqrt() * mean, atol=0.02, rtol=0)
    assert_close(x.flatten(1).T.cov(), abar * root.T @ root + (1 - abar) * torch.eye(24), atol=0.03, rtol=0.02)
    assert_close(plan.noise_for(x, prior, chain), z, atol=1e-4, rtol=0)
