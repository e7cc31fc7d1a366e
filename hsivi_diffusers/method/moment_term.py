"""The moment term: each layer's mean and covariance are matched to the reference's, on the features of each encoder."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import normal, variance_within_pairs
from hsivi_diffusers.method.encoders import RESNETS, Encoder, make_encoders
from hsivi_diffusers.method.moments import Moments, MomentTarget, Saturate
from hsivi_diffusers.method.recipe import Phase
from hsivi_diffusers.method.terms import Batch, Losses, Term
from hsivi_diffusers.method.trainer import Trainer

# The size of each encoder's gradient, as a multiple of the critic's.
ENCODER_WEIGHTS = {"coarse": 0.3, "brightness": 0.5, "teacher": 0.75, "grain": 2.0, "textures": 3.0, "pretrained": 3.0}
SAMPLES_PER_AXIS, MOST_AXES = 8, 64  # The reference needs so many samples for each direction that is matched.
DECAY = 0.96  # Of the running size of an encoder's gradient, in each update.


class _EncoderMoments(nn.Module):
    """
    Attributes:
        size: The decayed sums of the samples' squared gradients, and of their number.
        pending: The same for the present update.
        headroom: A factor on the gradient's enlargement. Each overflow quarters it, and it slowly recovers.
    """

    size: Tensor
    pending: Tensor
    layers: Tensor
    headroom: Tensor

    def __init__(self, encoder: Encoder, target: MomentTarget, layers: int) -> None:
        super().__init__()
        self.rows, self.moments = encoder.rows, Moments(target, layers)
        self.register_buffer("size", torch.zeros(2))
        self.register_buffer("headroom", torch.ones(()))
        self.register_buffer("pending", torch.zeros(2), persistent=False)
        self.register_buffer("layers", torch.arange(layers), persistent=False)

    @torch.enable_grad()
    def forward(self, x: Tensor, bound: Tensor, index: Tensor, generator: torch.Generator) -> Tensor:
        """The gradient for x, in units of a sample's typical one."""
        x = x.detach().requires_grad_()
        rows = self.rows(Saturate.apply(x, bound), normal(x, generator))
        force = self.moments.gradient(rows, (index[:, None] == self.layers).float())
        # A mean over an image spreads its gradient too thinly for fp16, so it goes back enlarged.
        scale = self.headroom * x[0].numel() ** 0.5 / force.square().mean().sqrt().clamp(min=1e-20)
        gradient = torch.autograd.grad(rows, x, scale * force)[0] / scale
        overflowed = ~gradient.isfinite().all()
        self.headroom.copy_((self.headroom * torch.where(overflowed, 0.25, 1.002)).clamp(1e-4, 1))
        gradient = gradient.nan_to_num(0, 0, 0)
        self.pending[0] += gradient.square().sum()
        self.pending[1] += len(x)
        squares, count = self.size + self.pending
        return gradient * (squares / count).clamp(min=1e-30).rsqrt()


class MomentTerm(Term):
    """Each encoder's gradient is scaled to its weight times the size of the critic's. So the balance is the same for
    every teacher, objective and loss scale. It logs each encoder's distance from the reference.

    Args:
        weights: By encoder. One that is left out, or that does not suit the samples, is not used.

    Attributes:
        trust: A factor on all weights. A student would learn a small reference's sampling error. It would also spread
            its samples to make up for any difference between the reference's conditions and its own.
    """

    name = "moments"
    stores_its_fit = True
    trust: Tensor

    def __init__(self, weights: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self.weights = dict(ENCODER_WEIGHTS if weights is None else weights)
        self.matched = nn.ModuleDict()

    def setup(self, trainer: Trainer) -> None:
        self.trainer, self.encoders, teacher, recipe = trainer, dict[str, Encoder](), trainer.teacher, trainer.recipe
        self.register_buffer("trust", torch.zeros(()))
        if recipe.matching.moments:
            pretrained = trainer.reference.pretrained_networks([name for name in RESNETS if name in self.weights])
            self.sets_brightness = "brightness" in self.weights and recipe.forks.moments_set_brightness
            encoders = make_encoders(teacher, recipe.shift, pretrained)
            if not self.sets_brightness:
                del encoders["brightness"]
            if not teacher.in_colour:  # Matching a gray picture's grain costs more than it mends.
                encoders.pop("grain", None)
            self.encoders = {name: encoders[name] for name in encoders if name in self.weights}
        # A sample is seen as it is shown. Values that are clipped away would otherwise pass for variety.
        self.bound = torch.full((), teacher.clip or torch.inf, device=trainer.device)

    def fit(self, trainer: Trainer) -> None:
        if not self.encoders:
            return
        generator = trainer.cluster.generator(trainer.seed)

        def encode(x: Tensor) -> dict[str, Tensor]:
            return {name: encoder.rows(x, normal(x, generator)) for name, encoder in self.encoders.items()}

        def fit_targets() -> dict[str, MomentTarget]:
            rank = min(count // SAMPLES_PER_AXIS, MOST_AXES)
            return {name: encoder.fit(rows[name], rank) for name, encoder in self.encoders.items()}

        rows = trainer.reference.summarise(encode)
        count = min(map(len, rows.values()))
        self._match_to(trainer.cluster.decide(fit_targets))
        share, first = 1.0, next(iter(rows.values()))
        if trainer.teacher.conditioning.specs:
            share = min(variance_within_pairs(first) / max(float(first.var(0).mean()), 1e-30), 1)
        self.trust.fill_(share * count / (count + 64))

    def _match_to(self, targets: Mapping[str, MomentTarget]) -> None:
        layers = self.trainer.student.num_layers
        parts = {name: _EncoderMoments(self.encoders[name], target, layers) for name, target in targets.items()}
        self.matched = nn.ModuleDict(parts)
        self.to(self.trainer.device)

    def load_state_dict(self, state: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """The targets come from the checkpoint too. An encoder that cannot be downloaded now is left out."""
        targets = {
            name: MomentTarget(*(state[f"matched.{name}.moments.{field}"] for field in MomentTarget._fields))
            for name in self.encoders
            if f"matched.{name}.size" in state
        }
        self._match_to(targets)
        return super().load_state_dict({key: state[key] for key in self.state_dict()})

    @property
    def _parts(self) -> dict[str, _EncoderMoments]:
        return cast(dict[str, _EncoderMoments], dict(self.matched))

    def forward(self, batch: Batch) -> Losses:
        if not batch.phase.trains_student or not self.matched:
            return {}
        for name, part in self._parts.items():
            batch.push(self.trust * self.weights[name] * part(batch.samples, self.bound, batch.index, batch.generator))
        return {f"moments/{name}": part.moments.distance() for name, part in self._parts.items()}

    def start_update(self) -> None:
        for part in self._parts.values():
            part.pending.zero_()
            part.moments.pending.zero_()

    def finish_update(self, phase: Phase) -> None:
        """All processes keep the same running moments, of all their samples."""
        if phase.trains_student:
            for part in self._parts.values():
                self.trainer.cluster.average_(part.pending)
                self.trainer.cluster.average_(part.moments.pending)
                part.size.mul_(DECAY).add_(part.pending)
                part.moments.advance()

    def reset(self) -> None:
        for part in self._parts.values():
            part.size.zero_()
            part.moments.forget()
