"""A network as the rest of the package sees it: a noise predictor on a schedule."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.bridge import PAPER_ABAR
from hsivi_diffusers.core.layer import per_sample
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler, noise_estimate

__all__ = ["Denoiser"]


class Denoiser(nn.Module):
    """ε(x, t) in float32, whatever the network predicts and whatever precision it runs in.

    Args:
        network: Called like a `UNet2DModel`.
        abar: ᾱ at each timestep.
        shape: The shape of one sample.
        num_classes: 0 for an unconditional network.
        clip: The bound on a clean sample's values, where the teacher's scheduler states one.
    """

    abar: Tensor

    def __init__(
        self,
        network: nn.Module,
        abar: Tensor,
        shape: tuple[int, ...],
        prediction_type: str = "epsilon",
        num_classes: int = 0,
        clip: float | None = None,
    ) -> None:
        super().__init__()
        self.network = network.eval()  # Also in training: the sampler that is trained must be the one that samples.
        self.register_buffer("abar", abar.float(), persistent=False)
        self.shape, self.prediction_type, self.num_classes, self.clip = shape, prediction_type, num_classes, clip
        self.autocast: torch.dtype | None = None

    @property
    def device(self) -> torch.device:
        return self.abar.device

    @property
    def widths(self) -> tuple[int, ...]:
        """The channels of a UNet's blocks."""
        return tuple(self.network.config.block_out_channels)  # type: ignore[union-attr, arg-type]

    def output(self, x: Tensor, timesteps: Tensor, labels: Tensor | None) -> Tensor:
        """The network's own prediction, without any learned variance."""
        with torch.autocast(x.device.type, self.autocast, enabled=self.autocast is not None):
            output = self.network(x, timesteps, class_labels=labels, return_dict=False)[0]
        return output[:, : x.shape[1]].float()

    def forward(self, x: Tensor, timesteps: Tensor, labels: Tensor | None = None) -> Tensor:
        """x (N, ...) and timesteps (N,) -> the noise estimate (N, ...)."""
        abar = per_sample(self.abar[timesteps], x)
        return noise_estimate(self.output(x, timesteps, labels), x, abar, self.prediction_type)

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, *self.shape, generator=generator, device=generator.device).to(self.device)

    def even_labels(self, start: int, count: int) -> Tensor | None:
        """Labels for samples number `start` onward of a set in which the classes take turns."""
        return torch.arange(start, start + count, device=self.device) % self.num_classes if self.num_classes else None

    def abar_at(self, levels: Sequence[int]) -> Tensor:
        """ᾱ at a bridge's levels. The last layer ends clean even if the schedule's first timestep is not."""
        abar = self.abar[list(levels)]
        abar[0] = abar[0].clamp(min=float(PAPER_ABAR[0]))
        return abar

    def scheduler(self, levels: Sequence[int], eta: float, log_gamma: Tensor | None = None) -> HSIVIScheduler:
        return HSIVIScheduler(
            levels=list(levels),
            alphas_cumprod=self.abar_at(levels).tolist(),
            eta=eta,
            log_gamma=None if log_gamma is None else log_gamma.double().round(decimals=4).tolist(),
            prediction_type=self.prediction_type,
            format_version=1,
        )
