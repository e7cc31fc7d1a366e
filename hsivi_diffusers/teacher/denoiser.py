"""A network as the rest of the package sees it: a noise predictor on a variance-preserving schedule."""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.core.bridge import PAPER_ABAR
from hsivi_diffusers.core.layers import per_sample
from hsivi_diffusers.core.prediction import PREDICTION_TYPES, predicted_mix
from hsivi_diffusers.hardware.precision import DTYPES
from hsivi_diffusers.sampling.community import join_condition
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.teacher.conditioning import Conditioning, Given
from hsivi_diffusers.teacher.schedule import Schedule

__all__ = ["Denoiser"]


class Denoiser(nn.Module):
    """ε(x, t) in float32, whatever the network predicts and whatever precision it runs in.

    Args:
        network: Called like a `UNet2DModel`.
        shape: The shape of one sample.
        clip: The bound on a clean sample's values, where the teacher's scheduler states one.

    Attributes:
        guided: Whether it applies the conditioning's guidance, at the cost of a second pass.
        custom: The components, "unet" or "vqvae", that do something which their config and weights do not record.
    """

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        shape: tuple[int, ...],
        conditioning: Conditioning = Conditioning(),
        clip: float | None = None,
    ) -> None:
        super().__init__()
        self.network = network.eval()  # Also in training: the student that is trained must be the one that samples.
        self.schedule, self.shape, self.conditioning = schedule, shape, conditioning
        self.clip, self.guided = clip, conditioning.guidance_scale != 1
        self.autocast: torch.dtype | None = None
        self.custom: tuple[str, ...] = ()

    @property
    def abar(self) -> Tensor:
        return self.schedule.abar

    @property
    def device(self) -> torch.device:
        return self.abar.device

    @property
    def precision(self) -> str:
        """As `--mixed_precision` names it."""
        return next(name for name, dtype in DTYPES.items() if dtype == self.autocast)

    @property
    def widths(self) -> tuple[int, ...]:
        """The channels of a UNet's blocks."""
        return tuple(self.network.config.block_out_channels)  # type: ignore[union-attr, arg-type]

    @property
    def passes(self) -> int:
        """Through the network, for each estimate."""
        return 2 if self.guided else 1

    def trainable_copy(self) -> "Denoiser":
        """A copy that makes one pass for each estimate: any guidance is for it to learn."""
        student = copy.deepcopy(self).requires_grad_(True)
        student.guided = False
        return student

    def trained_weights(self, frozen: Collection[str] = ()) -> list[nn.Parameter]:
        """All but the spatial convolutions in the `frozen` parts of the network, which then get no gradients.

        Their biases are frozen too: a CPU computes a kernel's gradient whenever its bias needs one.
        """
        for name, module in self.network.named_modules():
            if isinstance(module, nn.Conv2d) and module.kernel_size != (1, 1):
                module.requires_grad_(name.partition(".")[0] not in frozen)
        return [weight for weight in self.parameters() if weight.requires_grad]

    def forward(self, x: Tensor, timesteps: Tensor, given: Given) -> Tensor:
        """x (N, ...) and timesteps (N,) -> the noise estimate (N, ...)."""
        of_x, of_output = (per_sample(column, x) for column in self.schedule.noise_maps[timesteps].unbind(1))
        return of_x * x + of_output * self.output(x, timesteps, given)

    def output(self, x: Tensor, timesteps: Tensor, given: Given) -> Tensor:
        """The network's own prediction, without any learned variance."""
        scaled = per_sample(self.schedule.input_scales[timesteps], x) * x
        inputs = join_condition(scaled, given.get("condition"), self.conditioning.first)

        def predict(labels: Tensor | None) -> Tensor:
            with torch.autocast(x.device.type, self.autocast, enabled=self.autocast is not None):
                times = self.schedule.network_timesteps[timesteps]
                return self.network(inputs, times, class_labels=labels, return_dict=False)[0][:, : x.shape[1]].float()

        output = predict(given.get("labels"))
        if self.guided and (null := self.conditioning.null_class) is not None:
            output = torch.lerp(
                predict(torch.full_like(given["labels"], null)), output, self.conditioning.guidance_scale
            )
        return output

    @property
    def stock_prediction_type(self) -> str:
        """The form in which Diffusers' solvers get the prediction: its own, if they know that."""
        return self.schedule.prediction_type if self.schedule.prediction_type in PREDICTION_TYPES else "v_prediction"

    def stock_prediction(self, x: Tensor, timesteps: Tensor, given: Given) -> Tensor:
        if self.stock_prediction_type == self.schedule.prediction_type:
            return self.output(x, timesteps, given)
        abar, eps = per_sample(self.abar[timesteps], x), self(x, timesteps, given)
        p, q = predicted_mix(self.stock_prediction_type, abar)
        return p * (x - (1 - abar).sqrt() * eps) / abar.sqrt() + q * eps

    def clipped(self, x: Tensor) -> Tensor:
        return x if self.clip is None else x.clamp(-self.clip, self.clip)

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, *self.shape, generator=generator, device=generator.device).to(self.device)

    def blank(self, count: int) -> tuple[Tensor, Given]:
        """Samples to try the network on, and what they are given. They need no conditions and no random state."""
        conditioning, generator = self.conditioning, torch.Generator().manual_seed(0)
        given = {"labels": torch.zeros(count, dtype=torch.long)} if conditioning.num_classes else {}
        if conditioning.channels:
            given["condition"] = torch.rand(count, conditioning.channels, *self.shape[1:], generator=generator)
        return self.noise(count, generator), {name: rows.to(self.device) for name, rows in given.items()}

    def abar_at(self, levels: Sequence[int]) -> Tensor:
        """ᾱ at a bridge's levels. The last layer ends clean even if the schedule's first timestep is not."""
        abar = self.abar[list(levels)]
        abar[0] = abar[0].clamp(min=float(PAPER_ABAR[0]))
        return abar

    def scheduler(self, levels: Sequence[int], eta: float, **trained: Any) -> HSIVIScheduler:
        """For this network on these levels. `trained` holds a student's own arguments of `HSIVIScheduler`."""
        schedule, starts = self.schedule, list(levels[1:])
        return HSIVIScheduler(
            levels=list(levels),
            alphas_cumprod=self.abar_at(levels).tolist(),
            eta=eta,
            prediction_type=schedule.prediction_type,
            network_timesteps=schedule.network_timesteps[starts].tolist(),
            input_scales=schedule.input_scales[starts].tolist(),
            noise_maps=schedule.noise_maps[starts].tolist(),
            image_range=list(schedule.image_range),
            condition_channels=self.conditioning.channels,
            condition_first=self.conditioning.first,
            null_class=self.conditioning.null_class,
            guidance_scale=self.conditioning.guidance_scale,
            custom_components=list(self.custom),
            **trained,
        )
