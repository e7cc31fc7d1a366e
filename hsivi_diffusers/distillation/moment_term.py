"""The moment term of an update: each layer's draws are matched to the reference, on every view."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.layers import Gaussian, per_sample
from hsivi_diffusers.core.moments import Moments, MomentTarget
from hsivi_diffusers.core.saturate import Saturate
from hsivi_diffusers.distillation.student import Student, normal
from hsivi_diffusers.distillation.views import View

__all__ = ["MomentTerm"]

DECAY = 0.96  # Of the running size of a view's gradient, in each update.


class _ViewTerm(nn.Module):
    """
    Attributes:
        size: The decayed sums of the samples' squared gradients, and of their number.
        pending: The same for the present update.
        headroom: A factor on the gradient's enlargement. Each of the `overflows` quarters it, and it slowly recovers.
    """

    size: Tensor
    pending: Tensor
    layers: Tensor
    headroom: Tensor
    overflows: Tensor

    def __init__(self, view: View, target: MomentTarget) -> None:
        super().__init__()
        self.rows, self.moments = view.rows, Moments(target)
        self.register_buffer("size", torch.zeros(2))
        self.register_buffer("headroom", torch.ones(()))
        self.register_buffer("overflows", torch.zeros(()))
        self.register_buffer("pending", torch.zeros(2), persistent=False)
        self.register_buffer("layers", torch.tensor(list(view.layers)), persistent=False)

    @torch.enable_grad()
    def forward(self, x: Tensor, bound: Tensor, index: Tensor, generator: torch.Generator) -> Tensor:
        """The gradient for x, in units of a sample's typical one."""
        rows = self.rows(Saturate.apply(x := x.detach().requires_grad_(), bound), index, generator)
        force = self.moments.gradient(rows, (index[:, None] == self.layers).float())
        # A mean over an image spreads its gradient too thinly for fp16, so it goes back enlarged.
        scale = self.headroom * x[0].numel() ** 0.5 / force.square().mean().sqrt().clamp(min=1e-20)
        gradient = torch.autograd.grad(rows, x, scale * force)[0] / scale
        overflowed = ~gradient.isfinite().all()
        self.overflows += overflowed
        self.headroom.copy_((self.headroom * (1.002 - 0.752 * overflowed)).clamp(1e-4, 1))
        gradient = gradient.nan_to_num(0, 0, 0)
        self.pending[0] += gradient.square().sum()
        self.pending[1] += len(x)
        squares, count = self.size + self.pending
        return gradient * (squares / count).clamp(min=1e-30).rsqrt()


class MomentTerm(nn.Module):
    """It adds to the critic's gradient for the layers' means.

    Each view's gradient is scaled to its weight times the norm of the critic's gradient. So the balance is the same for
    every teacher, objective and loss scale.
    """

    ends_noisy: Tensor
    bounds: Tensor

    def __init__(
        self,
        student: Student,
        views: Mapping[str, View],
        targets: Mapping[str, MomentTarget],
        weights: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.weights = weights
        self.terms = {
            name: _ViewTerm(views[name], targets[name]) for name in weights if name in views and name in targets
        }
        for name, term in self.terms.items():
            self.add_module(name, term)
        self.register_buffer("ends_noisy", student.ends > 0, persistent=False)
        # A clean sample is seen as it is shown. Values that are clipped away would otherwise pass for variety.
        bounds = torch.where(self.ends_noisy, torch.inf, student.denoiser.clip or torch.inf)
        self.register_buffer("bounds", bounds, persistent=False)
        self.to(student.abar.device)

    @staticmethod
    def stored_targets(state: Mapping[str, Tensor]) -> dict[str, MomentTarget]:
        """Those in a `state_dict`."""
        names = {key.partition(".")[0] for key in state}
        return {
            name: MomentTarget(*(state[f"{name}.moments.{field}"] for field in MomentTarget._fields)) for name in names
        }

    def attach(self, layers: Gaussian, index: Tensor, generator: torch.Generator) -> None:
        """Join the next backward pass through these layers. As in sampling, one that ends clean gives its mean."""
        x = layers.draw(per_sample(self.ends_noisy[index], layers.mean) * normal(layers.mean, generator))
        bound = per_sample(self.bounds[index], x)
        force = sum(self.weights[name] * term(x, bound, index, generator) for name, term in self.terms.items())
        layers.mean.register_hook(lambda gradient: gradient + gradient.norm() / len(gradient) ** 0.5 * force)

    def forget(self) -> None:
        """The running moments, and the sizes of their gradients."""
        for term in self.terms.values():
            for sums in (
                term.size,
                term.moments.sums,
                term.moments.scatter,
                term.moments.freedom,
                term.moments.multipliers,
            ):
                sums.zero_()

    def begin(self) -> None:
        """Start an update, or start it again."""
        for term in self.terms.values():
            term.pending.zero_()
            term.moments.pending.zero_()

    def advance(self, average_: Callable[[Tensor], None]) -> None:
        """End an update. All processes keep the same running moments, of all their samples."""
        for term in self.terms.values():
            average_(term.pending)
            average_(term.moments.pending)
            term.size.mul_(DECAY).add_(term.pending)
            term.moments.advance()
