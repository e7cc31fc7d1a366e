import pytest
import torch
from torch.testing import assert_close

from hsivi_diffusers.scheduling_hsivi import Prior, coarse_shape
from tests.models import seeded


@pytest.mark.parametrize("block", [1, 2])
def test_it_has_the_moments_of_the_noised_data(block):
    generator, abar = seeded(), torch.tensor(0.3)
    mean, root = torch.randn(6, generator=generator), torch.randn(2, 6, generator=generator)
    _, spreads, axes = torch.linalg.svd(root, full_matrices=False)
    prior, spread = Prior(mean.view(1, 2, 3), axes.view(2, 1, 2, 3), spreads.square()), torch.ones(block, block)
    mean, root = (torch.kron(each.view(-1, 2, 3), spread).flatten(1) for each in (mean, root))
    z = torch.randn(200_000, 1, 2 * block, 3 * block, generator=generator)
    x = prior.from_noise(z, abar)
    assert_close(x.flatten(1).mean(0), abar.sqrt() * mean[0], atol=0.02, rtol=0)
    assert_close(
        x.flatten(1).T.cov(), abar * root.T @ root + (1 - abar) * torch.eye(6 * block**2), atol=0.03, rtol=0.02
    )
    assert_close(prior.to_noise(x, abar), z, atol=1e-4, rtol=0)


def test_its_blocks_divide_any_size():
    assert [coarse_shape((3, size, 8)) for size in (28, 256, 120, 74)] == [(3, side, 8) for side in (28, 32, 30, 37)]
