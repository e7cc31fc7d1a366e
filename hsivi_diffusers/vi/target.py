"""The user's log density, checked, on unconstrained space."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hardware.devices import widest_float

__all__ = ["LogDensity", "base_density", "require_finite", "unconstrain", "value_and_score"]

# (N, D) -> (N,)
LogDensity = Callable[[Tensor], Tensor]


def value_and_score(log_density: LogDensity, x: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """log p(x) and its gradient, which with `differentiable` carries gradients back to x in turn."""
    with torch.enable_grad():
        x = x if differentiable else x.detach().requires_grad_()
        value = log_density(x)
        return value.detach(), torch.autograd.grad(value.sum(), x, create_graph=differentiable)[0]


def require_finite(value: Tensor, score: Tensor, where: str) -> None:
    for name, bad in (("log_prob", ~value.isfinite()), ("The gradient of log_prob", ~score.isfinite().all(1))):
        if bad.any():
            raise HSIVIError(
                f"{name} is not finite at {int(bad.sum())} of {len(bad)} points {where}. It must be finite everywhere: "
                "if a parameter is constrained, pass `transform`, such as torch.distributions.constraints.positive."
            )


def unconstrain(log_prob: LogDensity, probe: Tensor, transform: Transform, device: torch.device) -> LogDensity:
    """The log density of u, where `transform(u)` has the density `log_prob`. It is first tried at `probe`.

    Only the user's own code runs on `device`. A fit's arithmetic is small and needs float64, so it stays on the CPU.
    """

    def pulled_back(dtype: torch.dtype) -> LogDensity:
        def log_density(u: Tensor) -> Tensor:
            x = transform(u := u.to(dtype).to(device))
            return (log_prob(x) + transform.log_abs_det_jacobian(u, x).reshape(len(u), -1).sum(1)).cpu()

        return log_density

    failures = []
    for dtype in (torch.float32, widest_float(device)):  # The user's data may be in either; matmul does not mix them.
        x = transform(probe.to(dtype).to(device)).detach().requires_grad_()
        try:
            value = log_prob(x)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            failures.append(error)
            continue
        if not isinstance(value, Tensor) or not value.requires_grad:
            raise HSIVIError("log_prob has no gradient. Write it in torch operations on its input, and detach nothing.")
        if value.shape != (len(x),):
            raise HSIVIError(
                f"log_prob turned shape {tuple(x.shape)} into {tuple(value.shape)}, not {(len(x),)}. It must map "
                "(N, dim) to (N,): sum over the last axis."
            )
        if torch.autograd.grad(value.sum(), x, allow_unused=True)[0] is None:
            raise HSIVIError("log_prob has no gradient with respect to its input. Compute it from x, not from a copy.")
        require_finite(*value_and_score(pulled_back(dtype), probe), "near the origin")
        return pulled_back(dtype)
    raise HSIVIError(
        f"log_prob failed on points of shape {tuple(x.shape)}: {first_line(failures[0])} It must map (N, dim) to (N,), "
        "in torch operations that have a gradient. If a parameter is constrained, pass `transform`."
    ) from failures[0]


def base_density(base: Distribution, dim: int) -> tuple[LogDensity, Callable[[int], Tensor]]:
    """The log density and the sampler of a distribution on vectors, or of one on numbers for each coordinate."""
    if not isinstance(base, Distribution) or base.batch_shape + base.event_shape not in ((), (1,), (dim,)):
        raise HSIVIError(f"base must be a torch.distributions object on vectors of {dim} unconstrained numbers.")
    whole = base if base.event_shape else base.expand(torch.Size([dim]))
    example = whole.sample()

    def log_density(x: Tensor) -> Tensor:
        return whole.log_prob(x.to(example.dtype).to(example.device)).reshape(len(x), -1).sum(1).cpu()

    return log_density, lambda count: whole.sample((count,)).cpu()
