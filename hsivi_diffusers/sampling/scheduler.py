"""The scheduler: everything about a trained sampler but its network."""

from collections.abc import Sequence
from typing import Any

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.core.layer import channel_offsets, ddim_layer
from hsivi_diffusers.core.prediction import PREDICTION_TYPES, noise_map, predicted_mix
from hsivi_diffusers.storage.version import FORMAT_VERSION

__all__ = ["HSIVIScheduler"]


class HSIVIScheduler(SchedulerMixin, ConfigMixin):
    """T Gaussian layers on fixed noise levels. Layer i takes a sample from `levels[i + 1]` to `levels[i]`.

    Samples are x = √ᾱ x₀ + √(1 - ᾱ) ε, whatever schedule the teacher had.

    Args:
        levels: The T + 1 timesteps of the teacher, cleanest first.
        alphas_cumprod: ᾱ at each of those levels.
        eta: DDIM's noise level.
        log_gamma: The learned log factor on the layers' standard deviation, as nested lists: (1 or T, C, H, W), where
            any size may be 1. None is zero.
        prediction_type: What the network predicts.
        format_version: The version of this stored format.
        network_timesteps: The timestep that the network is told in each layer. By default, `levels[1:]`.
        input_scales: What each layer multiplies x by for the network. By default, 1.
        noise_maps: Each layer's (a, b), for which ε = a x + b output. By default they follow from `prediction_type`,
            which must then be "epsilon", "v_prediction" or "sample".
        channel_gain: A (C, C) matrix. The first layer adds its product with the starting noise's channel means.
        image_range: The values of a clean sample that stand for black and white.
        condition_channels: How many of the network's input channels hold a condition.
        condition_first: Whether those come before the sample's.
        null_class: A label that the network was not distilled for, since it stood for no class.
        guidance_scale: The classifier-free guidance that the network has learnt, for the record.
        custom_components: Those that are subclasses or are patched, so that they cannot be built from their files.
    """

    order = 1
    init_noise_sigma = 1.0

    @register_to_config
    def __init__(
        self,
        levels: Sequence[int] = (),
        alphas_cumprod: Sequence[float] = (),
        eta: float = 0.2,
        log_gamma: list[Any] | None = None,
        prediction_type: str = "epsilon",
        format_version: int = FORMAT_VERSION,
        network_timesteps: Sequence[float] | None = None,
        input_scales: Sequence[float] | None = None,
        noise_maps: Sequence[Sequence[float]] | None = None,
        channel_gain: Sequence[Sequence[float]] | None = None,
        image_range: Sequence[float] = (-1.0, 1.0),
        condition_channels: int = 0,
        condition_first: bool = False,
        null_class: int | None = None,
        guidance_scale: float = 1.0,
        custom_components: Sequence[str] = (),
    ) -> None:
        if format_version > FORMAT_VERSION:
            raise ValueError(
                f"This sampler's scheduler_config.json is in format version {format_version}, newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade hsivi-diffusers."
            )
        if (
            len(levels) < 2
            or len(levels) != len(alphas_cumprod)
            or not (noise_maps or prediction_type in PREDICTION_TYPES)
        ):
            raise ValueError(
                "HSIVIScheduler needs a trained sampler's `levels`, `alphas_cumprod` and `prediction_type`. Load one "
                "with from_pretrained, or make one with HSIVIPipeline.from_teacher."
            )
        self.num_inference_steps = len(levels) - 1
        self.timesteps = torch.tensor(list(network_timesteps or levels[1:])[::-1])
        self._layers = {timestep: layer for layer, timestep in enumerate(reversed(self.timesteps.tolist()))}
        self._abar = torch.tensor(alphas_cumprod, dtype=torch.float32)
        self._log_gamma = torch.tensor(log_gamma or [0.0], dtype=torch.float32)
        self._channel_gain = torch.tensor(channel_gain) if channel_gain else None
        self._input_scales = input_scales or [1.0] * self.num_inference_steps
        starts = self._abar[1:].double()
        self._noise_maps = noise_maps or noise_map(*predicted_mix(prediction_type, starts), starts).tolist()

    def __repr__(self) -> str:  # The inherited one would print every number of `log_gamma`.
        return f"HSIVIScheduler(timesteps={self.timesteps.tolist()}, eta={self.config.eta})"

    def set_timesteps(self, num_inference_steps: int | None = None, device: str | torch.device | None = None) -> None:
        """Check the number of steps, which training has fixed, and move `timesteps` to `device`."""
        if num_inference_steps not in (None, self.num_inference_steps):
            raise ValueError(
                f"This sampler was trained for {self.num_inference_steps} steps and cannot take "
                f"num_inference_steps={num_inference_steps}. Leave that argument out, or distil another sampler with "
                f"--num_steps {num_inference_steps}."
            )
        self.timesteps = self.timesteps.to(device or "cpu")

    def _layer(self, timestep: Tensor | float) -> int:
        if float(timestep) not in self._layers:
            raise ValueError(f"No layer starts at timestep {float(timestep):g}. Loop over `scheduler.timesteps`.")
        return self._layers[float(timestep)]

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        """The sample as the network takes it at `timestep`. A network with a beta schedule takes it as it is."""
        if all(scale == 1 for scale in self._input_scales):
            return sample
        if timestep is None:
            raise ValueError("This sampler's network takes a scaled sample: pass the timestep.")
        return sample * self._input_scales[self._layer(timestep)]

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> SchedulerOutput | tuple[Tensor]:
        """Draw from the layer that starts at `timestep`, in float32. The last layer gives its mean."""
        i, x = self._layer(timestep), sample.float()
        self._log_gamma = self._log_gamma.to(x.device)
        of_x, of_output = self._noise_maps[i]
        eps = of_x * x + of_output * model_output[:, : x.shape[1]].float()  # Further channels are a learned variance.
        log_gamma = self._log_gamma[i % len(self._log_gamma)]
        layer = ddim_layer(x, eps, self._abar[i + 1], self._abar[i], self.config.eta, log_gamma)
        if self._channel_gain is not None and i == self.num_inference_steps - 1:
            layer = layer._replace(mean=layer.mean + channel_offsets(x, self._channel_gain.to(x.device)))
        x = layer.draw(randn_tensor(x.shape, generator, x.device, x.dtype)) if i > 0 else layer.mean
        x = x.to(sample.dtype)
        return SchedulerOutput(prev_sample=x) if return_dict else (x,)
