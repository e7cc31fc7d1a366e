"""The optimizer of every network: Adam, with orthogonalised steps for weight matrices, as in Muon (Jordan et al.).

A weight matrix's gradient is dominated by a few directions, such as brightness, and those cap the learning rate.
With its singular values evened out, all the other directions learn several times faster.

`torch.optim.Muon` does not serve: it takes no convolutions, and always works in bf16, which many CPUs only emulate.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.method.recipe import Optimization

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
    def step(self, learning_rate: float) -> None:
        """Move each entry by about `learning_rate`, as Adam would."""
        for shape, kernels in self._batches.items():
            directions = torch.stack([kernel.grad for kernel in kernels if kernel.grad is not None]).flatten(2)
            if self._momentum:
                directions = self._velocities[shape] = directions + self._momentum * self._velocities.get(shape, 0)
            exact = directions.is_cpu and self._dtype == torch.float32
            steps = orthogonalise(directions.to(self._dtype), exact).to(directions.dtype)
            size = learning_rate * math.sqrt(max(steps.shape[1:]))
            torch._foreach_sub_(kernels, steps.unflatten(2, shape[1:]).unbind(), alpha=size)


Groups = Iterable[tuple[Iterable[nn.Parameter], float]]


class Optimizer:
    """It also clips, averages across processes, scales the loss for fp16, and drops a gradient that is not finite.

    All gradients are views of one buffer, so each of those is a single operation, and none waits for the device.

    Args:
        groups: Parameters, each group with its multiple of the learning rate.
        cluster: The processes whose gradients are averaged.
        autocast: The type in which the network runs, unless that is float32.

    Attributes:
        dropped: How many gradients were not finite.
    """

    def __init__(self, groups: Groups, settings: Optimization, cluster: Cluster, autocast: torch.dtype | None) -> None:
        listed: list[dict[str, Any]] = [{"params": list(weights), "boost": boost} for weights, boost in groups]
        self.weights: list[Tensor] = [weight for group in listed for weight in group["params"]]
        self.settings, self.cluster = settings, cluster
        sizes = [weight.numel() for weight in self.weights]
        self.gradient = self.weights[0].new_zeros(sum(sizes))
        for weight, part in zip(self.weights, self.gradient.split(sizes), strict=True):
            weight.grad = part.as_strided(weight.shape, weight.stride())
        device = self.gradient.device.type
        self.adam = torch.optim.Adam(listed, fused=device in ("cpu", "cuda", "mps", "xpu"), amsgrad=settings.amsgrad)
        self.matrices = Matrices(
            self.weights, 0, settings.kernels_only, torch.bfloat16 if autocast == torch.bfloat16 else torch.float32
        )
        # Its own, since each loss overflows at another scale.
        self.scaler = torch.amp.GradScaler(device, enabled=autocast == torch.float16)
        self.dropped = self.gradient.new_zeros(())

    def backward(self, loss: Tensor, keep_graph: bool = False) -> None:
        """Add to the gradients of this optimizer's weights, and of no others on the way."""
        self.scaler.scale(loss).backward(inputs=self.weights, retain_graph=keep_graph)

    def step(self, factor: float = 1) -> None:
        """At this multiple of the peak learning rate. The gradient stays."""
        settings = self.settings
        learning_rate, orthogonal = settings.learning_rate * factor, settings.orthogonal
        for group in self.adam.param_groups:
            group.update(lr=learning_rate * group["boost"], betas=tuple(settings.betas))
        self.cluster.average_(self.gradient)
        self.scaler.unscale_(self.adam)
        norm = self.gradient.norm()
        finite = norm.isfinite()
        self.gradient.mul_(finite / norm.nan_to_num(1).clamp(min=1)).nan_to_num_(0, 0, 0)
        self.dropped += ~finite
        if orthogonal:
            self.matrices.step(learning_rate * orthogonal)
        with _hidden_from_adam(self.matrices.weights if orthogonal else []):
            self.scaler.step(self.adam)
        self.scaler.update()

    def state_dict(self) -> dict[str, Tensor]:
        moments = self.adam.state_dict()["state"]
        state = {f"adam.{i}.{name}": value for i, values in moments.items() for name, value in values.items()}
        state |= {f"scaler.{name}": torch.tensor(value) for name, value in self.scaler.state_dict().items()}
        return state | {"dropped": self.dropped}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        moments: dict[int, dict[str, Tensor]] = {}
        scaler = {}
        for key, value in state.items():
            match key.split("."):
                case ["adam", index, "step"]:
                    moments.setdefault(int(index), {})["step"] = value.clone()
                case ["adam", index, name]:  # Fused Adam needs each moment laid out in memory like its weight.
                    moments.setdefault(int(index), {})[name] = torch.empty_like(self.weights[int(index)]).copy_(value)
                case ["scaler", name]:
                    scaler[name] = value.item()
        self.adam.load_state_dict(self.adam.state_dict() | {"state": moments})
        if scaler:
            self.scaler.load_state_dict(scaler)
        self.dropped.copy_(state["dropped"])


@contextmanager
def _hidden_from_adam(weights: list[Tensor]) -> Iterator[None]:
    """Adam passes over a weight that has no gradient: it neither moves it nor keeps moments for it."""
    gradients = [weight.grad for weight in weights]
    for weight in weights:
        weight.grad = None
    try:
        yield
    finally:
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient
