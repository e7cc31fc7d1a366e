"""Steps along orthogonalised gradients, as in Muon (Jordan et al., 2024).

A weight matrix's gradient is dominated by a few directions, such as brightness, and those cap the learning rate.
With its singular values evened out, all the other directions learn several times faster.

`torch.optim.Muon` does not serve: it takes no convolutions, and always works in bf16, which many CPUs only emulate.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

__all__ = ["Matrices", "orthogonalise"]

# Muon's odd quintic. Five rounds of it take every value from 0.002 to 1 into [0.68, 1.21].
QUINTIC, ROUNDS = (3.4445, -4.7750, 2.0315), 5
FEWEST_CHANNELS = 8  # The first and last layers have too few to even out.


def _newton_schulz(x: Tensor, rounds: int) -> Tensor:
    """Rounds of X <- (a + b G + c G²) X with G = X Xᵀ, run on the smaller G and applied to X once."""
    (a, b, c), gram, factors = QUINTIC, x @ x.mT, list[Tensor]()
    for _ in range(rounds):
        if factors:
            gram = factors[-1] @ gram @ factors[-1]
        factors.append(torch.baddbmm(gram, gram, gram, beta=b, alpha=c))
        factors[-1].diagonal(dim1=1, dim2=2).add_(a)
    return functools.reduce(lambda product, factor: factor @ product, factors) @ x


def orthogonalise(x: Tensor, exact: bool = True) -> Tensor:
    """U S Vᵀ -> nearly U Vᵀ, for matrices (B, M, N).

    Args:
        exact: Whether products keep float32's precision, which a GPU's may not. Rounding errors in G grow twelvefold
            in each round, so without it every round starts from X again, at about three times the arithmetic.
    """
    if x.shape[1] > x.shape[2]:
        return orthogonalise(x.mT, exact).mT
    x = x / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=1e-20)
    return functools.reduce(_newton_schulz, [ROUNDS] if exact else [1] * ROUNDS, x)


class Matrices:
    """The matrices and kernels among some weights, in batches of one shape. Without `momentum` it holds no state.

    Args:
        dtype: What their steps are worked out in. In bf16, a CPU that has it takes less than half the time.
    """

    def __init__(
        self,
        weights: Iterable[Tensor],
        momentum: float = 0,
        kernels_only: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self._momentum, self._velocities, self._dtype = momentum, dict[torch.Size, Tensor](), dtype
        self._batches: dict[torch.Size, list[Tensor]] = defaultdict(list)
        shaped = [weight for weight in weights if (weight.ndim == 4 if kernels_only else weight.ndim > 1)]
        self.weights = [weight for weight in shaped if min(weight.shape[:2]) >= FEWEST_CHANNELS]
        for weight in self.weights:
            self._batches[weight.shape].append(weight)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move each entry by about `rate`, as Adam would."""
        for shape, kernels in self._batches.items():
            directions = torch.stack([kernel.grad for kernel in kernels if kernel.grad is not None]).flatten(2)
            if self._momentum:
                directions = self._velocities[shape] = directions + self._momentum * self._velocities.get(shape, 0)
            exact = directions.is_cpu and self._dtype == torch.float32
            steps = orthogonalise(directions.to(self._dtype), exact).to(directions.dtype)
            size = rate * math.sqrt(max(steps.shape[1:]))
            torch._foreach_sub_(kernels, steps.unflatten(2, shape[1:]).unbind(), alpha=size)
