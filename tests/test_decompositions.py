"""No decomposition fails on few rows or on repeated ones."""

import pytest
import torch
from torch.testing import assert_close

from hsivi_diffusers.decompositions import all_axes, eigen, leading_axes
from tests.models import seeded


@pytest.mark.parametrize(("distinct", "repeats", "width"), [(1, 16, 512), (3, 8, 512), (16, 1, 512), (3, 40, 64)])
def test_the_axes_give_the_covariance_back(distinct, repeats, width):
    rows = torch.randn(distinct, width, generator=seeded()).sub(1).relu().repeat(repeats, 1)
    offsets = rows - rows.mean(0)
    covariance, (values, vectors) = offsets.T @ offsets / len(rows), eigen(offsets.T @ offsets / len(rows))
    for axes, variances in (all_axes(offsets), leading_axes(offsets, 16), (vectors.T, values)):
        assert_close(axes @ axes.T, torch.eye(len(axes)), atol=1e-4, rtol=0)
        assert_close(axes.T * variances @ axes, covariance, atol=1e-4, rtol=0)
