"""Eigenproblems that hold for few rows and for repeated ones."""

import torch
from torch import Tensor


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of symmetric matrices (..., D, D), in their own type.

    LAPACK fails to converge where a matrix of low rank leaves it only underflows to work on. Adding a multiple of the
    identity prevents that, and changes no eigenvector.
    """
    wide = matrix.double()
    shift = wide.abs().amax((-2, -1))[..., None]
    values, vectors = torch.linalg.eigh(wide + shift.expand(wide.shape[:-1]).diag_embed())
    return (values - shift).to(matrix.dtype), vectors.to(matrix.dtype)


def all_axes(offsets: Tensor) -> tuple[Tensor, Tensor]:
    """All D principal axes (D, D) of centred rows (N, D), and the falling variances (D,) along them."""
    if len(offsets) >= offsets.shape[1]:
        axes = eigen(offsets.T @ offsets)[1].flip(1)
    else:  # The rows' own products are the smaller problem. QR completes the basis.
        leading = offsets.T.double() @ eigen(offsets.double() @ offsets.T.double())[1].flip(1)
        axes = torch.linalg.qr(leading, mode="complete").Q.to(offsets.dtype)
    return axes.T, (offsets @ axes).square().mean(0)


def leading_axes(offsets: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The first principal axes (K, D) of centred rows (N, D), and the variances (K,) along them."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        _, values, axes = torch.svd_lowrank(offsets.double(), min(2 * rank, *offsets.shape), niter=4)
    return axes.T[:rank].to(offsets.dtype), (values[:rank].square() / len(offsets)).to(offsets.dtype)
