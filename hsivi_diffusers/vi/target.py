"""The user's log density, checked, on unconstrained space. A point at which it fails has no mass, as in Stan."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hardware.devices import is_out_of_memory, widest_float

# (N, ..., D) -> (N, ...), with -inf where there is no mass.
LogDensity = Callable[[Tensor], Tensor]
TOLERATED = 0.002  # The share of a fit's draws at which `log_prob` may fail.
CONSTRAIN = "If a parameter is constrained, pass `transform`, such as torch.distributions.constraints.positive."


def value_and_score(log_density: LogDensity, x: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """log p(x) and its gradient, which with `differentiable` carries gradients back to x in turn."""
    with torch.enable_grad():
        x = x if differentiable else x.detach().requires_grad_()
        value = log_density(x)
        score = torch.autograd.grad(value.sum(), x, create_graph=differentiable)[0]
        return value.detach(), score.where(value.isfinite()[..., None], 0)


class Target:
    """The log density of u, where `transform(u)` has the density `log_prob`.

    Only the user's own code runs on `device`. A fit's arithmetic is small and needs float64, so it stays on the CPU.

    Attributes:
        failure: The first error that `log_prob` raised.
    """

    def __init__(self, log_prob: LogDensity, transform: Transform, dtype: torch.dtype, device: torch.device) -> None:
        self._log_prob, self._transform, self._dtype, self._device = log_prob, transform, dtype, device
        self.failure: Exception | None = None

    def __call__(self, u: Tensor) -> Tensor:
        if u.requires_grad:  # A bad point's gradient must not reach the weights that all points share.
            (u := u.clone()).register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
        return self._halving(u)

    def usable(self, u: Tensor) -> Tensor:
        """Whether the density and its gradient are both finite at each of the points (N, D)."""
        value, score = value_and_score(self._halving, u)
        return value.isfinite() & score.isfinite().all(1)

    def on_both_scales(self, u: Tensor) -> Tensor:
        """u, beside the parameters as `log_prob` takes them. A slight error in one can be a gross one in the other."""
        return torch.cat([u, self._transform(u.to(self._dtype).to(self._device)).flatten(1).cpu().double()], 1)

    @torch.no_grad()
    def require_mass(self, draws: Tensor) -> None:
        """Bad points are harmless far from the mass, and an error within it."""
        self.failure = None
        share = float(torch.cat([self(part) for part in draws.split(512)]).isinf().double().mean())
        if share > TOLERATED:
            cause = "is not finite" if self.failure is None else f"fails ({first_line(self.failure)})"
            raise HSIVIError(f"log_prob {cause} at {share:.1%} of the fit's own draws. {CONSTRAIN}")

    def _halving(self, u: Tensor) -> Tensor:
        """One bad point makes `torch.distributions` raise for the whole batch, so halve it until that one is alone.

        Only the first axis is halved. A caller that has no use for part of a group puts it on the second.
        """
        try:
            value = self._evaluate(u.flatten(0, -2)).view(u.shape[:-1])
            return value.where(value.isfinite(), -torch.inf)
        except (ArithmeticError, IndexError, RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, HSIVIError) or is_out_of_memory(error):
                raise
            self.failure = self.failure or error
        if len(u) == 1:
            return (0 * u.nan_to_num().sum(-1) - torch.inf).to(self._dtype)
        return torch.cat([self._halving(half) for half in u.chunk(2)])

    def _evaluate(self, u: Tensor) -> Tensor:
        if len(u) == 1:  # Code that squeezes would lose its batch axis.
            return self._evaluate(u.repeat(2, 1))[:1]
        x = self._transform(u := u.to(self._dtype).to(self._device))
        value = self._log_prob(x)
        if not isinstance(value, Tensor) or (x.requires_grad and not value.requires_grad):
            raise HSIVIError("log_prob has no gradient. Write it in torch operations on its input, and detach nothing.")
        if value.shape != (len(x),):
            raise HSIVIError(
                f"log_prob turned shape {tuple(x.shape)} into {tuple(value.shape)}, not {(len(x),)}. It must map "
                "(N, dim) to (N,): sum over the last axis."
            )
        return (value + self._transform.log_abs_det_jacobian(u, x).reshape(len(u), -1).sum(1)).cpu()


def _candidates(dim: int, draw_base: Callable[[int], Tensor] | None) -> list[Tensor]:
    """Starts at several distances, fewer in more dimensions, and half of them from the base if there is one.

    The second set serves if none of those is usable. Its sizes run from a thousandth to a thousand, half positive.
    """
    count = max(4, min(128, 256 // dim))
    starts = torch.randn(count, dim) * torch.linspace(0.5, 4, count)[:, None]
    if draw_base is not None:
        starts[::2] = draw_base(len(starts[::2])).to(starts)
    spare = torch.randn(128, dim) * torch.logspace(-3, 3, 128)[:, None]
    spare[::2] = spare[::2].abs()
    return [starts, spare]


def find_target(
    log_prob: LogDensity,
    transform: Transform,
    device: torch.device,
    dim: int,
    draw_base: Callable[[int], Tensor] | None,
    default: torch.dtype = torch.float32,
) -> tuple[Target, Tensor]:
    """The target, and usable points (N, D) from which to search for its modes. It tries the `default` type first."""
    candidates = _candidates(dim, draw_base)
    # The user's data may be in either precision, and matmul does not mix them.
    dtypes = sorted({torch.float32, widest_float(device)}, key=lambda dtype: (dtype != default, dtype.itemsize))
    targets = [Target(log_prob, transform, dtype, device) for dtype in dtypes]
    for points in candidates:
        for target in targets:
            try:
                usable = target.usable(points)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                raise HSIVIError(
                    f"log_prob has no gradient with respect to its input ({first_line(error)}). Compute it from x, "
                    "not from a copy."
                ) from error
            if usable.any():
                return target, points[usable]
    failure = targets[0].failure
    cause = "It or its gradient is not finite there." if failure is None else f"It raised: {first_line(failure)}"
    raise HSIVIError(
        f"log_prob is usable at none of the {sum(map(len, candidates))} points that were tried. {cause} It must map "
        f"(N, dim) to (N,), in torch operations that have a gradient. {CONSTRAIN} If its mass lies far from the "
        "origin, pass a `base` that covers it."
    ) from failure


def base_density(base: Distribution, dim: int) -> tuple[LogDensity, Callable[[int], Tensor]]:
    """The log density and the sampler of a distribution on vectors, or of one on numbers for each coordinate."""
    if not isinstance(base, Distribution) or base.batch_shape + base.event_shape not in ((), (1,), (dim,)):
        raise HSIVIError(f"base must be a torch.distributions object on vectors of {dim} unconstrained numbers.")
    whole = base if base.event_shape else base.expand(torch.Size([dim]))
    example = whole.sample()

    def log_density(x: Tensor) -> Tensor:
        return whole.log_prob(x.to(example.dtype).to(example.device)).reshape(*x.shape[:-1], -1).sum(-1).cpu()

    return log_density, lambda count: whole.sample((count,)).cpu()
