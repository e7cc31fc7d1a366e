import pytest
import torch
from torch.testing import assert_close

from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.method.optimizer import Optimizer, orthogonalise
from hsivi_diffusers.method.recipe import Optimization
from tests.models import seeded


@pytest.mark.parametrize("shape", [(12, 40), (40, 12), (12, 12)])
def test_singular_values_are_evened_out_and_their_directions_kept(shape):
    u, _, vh = torch.linalg.svd(torch.randn(3, *shape, generator=seeded()), full_matrices=False)
    values = torch.logspace(0, -2.3, 12) * torch.tensor([1e-6, 1, 1e6])[:, None]
    result = u.mT @ orthogonalise(u * values[:, None] @ vh) @ vh.mT
    evened = result.diagonal(dim1=1, dim2=2)
    assert_close(result, evened.diag_embed(), atol=0.01, rtol=0)
    assert evened.min() > 0.67 and evened.max() < 1.22


def test_the_inexact_form_gives_the_same_and_bears_coarse_products():
    u, _, vh = torch.linalg.svd(torch.randn(3, 16, 144, generator=seeded()), full_matrices=False)
    x = u / torch.arange(1, 17).square() @ vh
    assert_close(orthogonalise(x.double(), exact=False), orthogonalise(x.double()))
    with torch.autocast("cpu", torch.bfloat16):
        coarse = orthogonalise(x, exact=False)
    assert torch.linalg.matrix_norm(coarse.float(), 2).max() < 1.3


CPU = Cluster(torch.device("cpu"))


def stepped(gradient, memory_format=torch.contiguous_format, autocast=None):
    """Where one step of rate 0.01 takes a kernel (at three times that) and a bias from zero."""
    kernel = torch.nn.Parameter(torch.zeros(gradient.shape).to(memory_format=memory_format))
    bias = torch.nn.Parameter(torch.zeros(2))
    optimizer = Optimizer([([kernel, bias], 1.0)], Optimization(0.01, orthogonal=3), CPU, autocast)
    optimizer.backward((kernel * gradient).sum() + bias.sum())
    optimizer.step()
    return kernel.detach(), bias.detach()


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_kernel_takes_the_orthogonal_step_alone_and_a_bias_takes_adams(memory_format):
    gradient = torch.randn(8, 8, 3, 3, generator=seeded())
    kernel, bias = stepped(gradient, memory_format)
    assert_close(kernel.flatten(1), -0.03 * 72**0.5 * orthogonalise(gradient.flatten(1)[None])[0], atol=1e-4, rtol=0)
    assert float(kernel.square().mean().sqrt()) == pytest.approx(0.03, rel=0.32)
    assert bias.tolist() == pytest.approx([-0.01, -0.01], rel=1e-3)


def test_adams_momentum_does_not_move_a_kernel_that_takes_orthogonal_steps():
    kernel = torch.nn.Parameter(torch.zeros(8, 8, 3, 3))
    optimizer = Optimizer([([kernel], 1.0)], Optimization(0.01, betas=(0.9, 0.99)), CPU, None)
    optimizer.backward(kernel.sum())
    optimizer.step()
    before = kernel.detach().clone()
    optimizer.gradient.zero_()
    optimizer.settings = optimizer.settings._replace(orthogonal=3)
    optimizer.step()
    assert before.any() and torch.equal(kernel, before)


def test_a_gradient_that_is_not_finite_leaves_a_kernel_alone():
    kernel, _ = stepped(torch.full((8, 8, 3, 3), torch.nan))
    assert not kernel.any()


@pytest.mark.parametrize("shape", [(16, 24), (16, 8, 3), (8, 8, 2, 2, 2)])
def test_a_matrix_of_any_rank_takes_nearly_the_same_step_in_bf16(shape):
    gradient = torch.randn(shape, generator=seeded())
    exact, rounded = (stepped(gradient, autocast=autocast)[0] for autocast in (None, torch.bfloat16))
    assert torch.linalg.cond(exact.flatten(1)) < 1.8 and 0 < (rounded - exact).norm() < 0.1 * exact.norm()
