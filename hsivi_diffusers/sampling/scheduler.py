"""The scheduler: everything about a trained sampler but its network."""

from collections.abc import Sequence
from typing import Any

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.core.layer import ddim_layer

__all__ = ["PREDICTION_TYPES", "HSIVIScheduler", "noise_estimate"]

SCHEDULER_FORMAT = 1
PREDICTION_TYPES = ("epsilon", "v_prediction", "sample")


def noise_estimate(output: Tensor, x: Tensor, abar: Tensor, prediction_type: str) -> Tensor:
    """The noise that a network's `output` sees in x at level ᾱ. Channels beyond x's (a learned variance) are unused."""
    output = output[:, : x.shape[1]].to(x.dtype)
    if prediction_type == "v_prediction":
        return abar.sqrt() * output + (1 - abar).sqrt() * x
    if prediction_type == "sample":
        return (x - abar.sqrt() * output) / (1 - abar).sqrt()
    return output


class HSIVIScheduler(SchedulerMixin, ConfigMixin):
    """T Gaussian layers on fixed noise levels. Layer i takes a sample from `levels[i + 1]` to `levels[i]`.

    Args:
        levels: The T + 1 timesteps of the teacher, cleanest first.
        alphas_cumprod: ᾱ at each of those levels.
        eta: DDIM's noise level.
        log_gamma: The learned log factor on the layers' standard deviation, as nested lists: (1 or T, C, H, W), where
            any size may be 1. None is zero.
        prediction_type: What the network predicts: "epsilon", "v_prediction" or "sample".
        format_version: The version of this stored format.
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
        format_version: int = SCHEDULER_FORMAT,
    ) -> None:
        if format_version > SCHEDULER_FORMAT:
            raise ValueError(
                f"This sampler's scheduler_config.json is in format version {format_version}, newer than this release "
                f"reads ({SCHEDULER_FORMAT}). Upgrade hsivi-diffusers."
            )
        if len(levels) < 2 or len(levels) != len(alphas_cumprod) or prediction_type not in PREDICTION_TYPES:
            raise ValueError(
                "HSIVIScheduler needs a trained sampler's `levels`, `alphas_cumprod` and `prediction_type`. Load one "
                "with from_pretrained, or make one with HSIVIPipeline.from_teacher."
            )
        self.num_inference_steps = len(levels) - 1
        self.timesteps = torch.tensor(list(levels[:0:-1]))
        self._layers = {timestep: layer for layer, timestep in enumerate(levels[1:])}
        self._abar = torch.tensor(alphas_cumprod, dtype=torch.float32)
        self._log_gamma = torch.tensor(log_gamma or [0.0], dtype=torch.float32)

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

    def scale_model_input(self, sample: Tensor, timestep: Tensor | int | None = None) -> Tensor:
        """The network takes the sample as it is."""
        return sample

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | int,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> SchedulerOutput | tuple[Tensor]:
        """Draw from the layer that starts at `timestep`, in float32. The last layer gives its mean."""
        i = self._layers.get(int(timestep))
        if i is None:
            raise ValueError(f"No layer starts at timestep {int(timestep)}. Loop over `scheduler.timesteps`.")
        x = sample.float()
        self._log_gamma = self._log_gamma.to(x.device)
        eps = noise_estimate(model_output, x, self._abar[i + 1], self.config.prediction_type)
        log_gamma = self._log_gamma[i % len(self._log_gamma)]
        layer = ddim_layer(x, eps, self._abar[i + 1], self._abar[i], self.config.eta, log_gamma)
        x = layer.draw(randn_tensor(x.shape, generator, x.device, x.dtype)) if i > 0 else layer.mean
        x = x.to(sample.dtype)
        return SchedulerOutput(prev_sample=x) if return_dict else (x,)
