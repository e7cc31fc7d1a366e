"""The scheduler: everything about a trained sampler but its network."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.core.layers import Gaussian, Layers, per_sample
from hsivi_diffusers.core.prediction import PREDICTION_TYPES, noise_map, predicted_mix
from hsivi_diffusers.core.prior import Prior, Regression
from hsivi_diffusers.sampling.arguments import read_given
from hsivi_diffusers.sampling.network import Classes, Signature
from hsivi_diffusers.sampling.pixels import Preparation
from hsivi_diffusers.storage.version import FORMAT_VERSION

__all__ = ["HSIVIScheduler", "StoredLayers", "latest_class"]


def latest_class(thing: object) -> Any:
    """Diffusers runs a stored sampler's code anew for each class that it loads, and pickle knows only the latest."""
    return getattr(sys.modules.get(type(thing).__module__), type(thing).__qualname__, type(thing))


def _tensors(lists: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: torch.tensor(values, dtype=torch.float32) for name, values in lists.items()}


class StoredLayers(Layers):
    """The layers of a scheduler's config. Each is chosen by a plain number, so that a chain of them can be exported."""

    log_gamma: Tensor

    def __init__(self, config: Any) -> None:
        abar = torch.tensor(config.alphas_cumprod, dtype=torch.float32)
        gain = torch.tensor(config.channel_gain).float() if config.channel_gain else None
        super().__init__(abar, config.eta, config.min_steps, gain)
        if config.prior:
            followed = {name: Regression(**_tensors(each)) for name, each in (config.regressions or {}).items()}
            self.start_from(Prior(**_tensors(config.prior)), followed)
        self.register_buffer("log_gamma", torch.tensor(config.log_gamma or [0.0], dtype=torch.float32))
        self.input_scales, starts = list(config.input_scales or [1.0] * self.num_layers), abar[1:].double()
        self.clip = config.clip
        self.noise_maps = (
            config.noise_maps or noise_map(*predicted_mix(config.prediction_type, starts), starts).tolist()
        )

    def network_input(self, x: Tensor, i: int) -> Tensor:
        return self.entering(x, i) * self.input_scales[i]

    def forward(self, x: Tensor, i: int, output: Tensor) -> tuple[Gaussian, Tensor]:
        """Layer i at the level where the next one starts, and its estimate of the clean sample."""
        x, abar, (of_x, of_output) = self.entering(x, i), self.abar[i + 1], self.noise_maps[i]
        eps = of_x * x + of_output * output[:, : x.shape[1]]  # Further channels are a learned variance.
        layer = self.gaussian(x, eps, i, self.log_gamma[i % len(self.log_gamma)])
        can_stop = self.num_layers - i >= self.step_counts[0]
        clean = layer.mean if can_stop else (x - (1 - abar).sqrt() * eps) / abar.sqrt()
        return self.onward(layer, i), clean if self.clip is None else clean.clamp(-self.clip, self.clip)


@dataclass
class HSIVISchedulerOutput(SchedulerOutput):
    """`pred_original_sample` estimates the clean sample. Where a chain could stop, it is what that would give."""

    pred_original_sample: Tensor | None = None


class HSIVIScheduler(SchedulerMixin, ConfigMixin):
    """T Gaussian layers on fixed noise levels. Layer i takes a sample from `levels[i + 1]` to `levels[i]`.

    Samples are x = √ᾱ x₀ + √(1 - ᾱ) ε, whatever schedule the teacher had.

    Args:
        levels: The T + 1 timesteps of the teacher, cleanest first.
        alphas_cumprod: ᾱ at each of those levels.
        eta: DDIM's noise level.
        log_gamma: The learned log factor on the layers' standard deviation, as nested lists: (1 or T, C, ...), where
            any size may be 1. None is zero.
        prediction_type: What the network predicts.
        format_version: The version of this stored format.
        network_timesteps: The timestep that the network is told in each layer. By default, `levels[1:]`.
        input_scales: What each layer multiplies x by for the network. By default, 1.
        noise_maps: Each layer's (a, b), for which ε = a x + b output. By default they follow from `prediction_type`,
            which must then be "epsilon", "v_prediction" or "sample".
        channel_gain: A (C, C) matrix, in some samplers of format 2. See `Layers`.
        image_range: The values of a clean sample that stand for black and white.
        condition_channels: How many of the network's input channels hold a condition.
        condition_first: Whether those come before the sample's.
        null_class: A label that the network was not distilled for, since it stood for no class.
        guidance_scale: The classifier-free guidance that the network has learnt, for the record.
        custom_components: Those that are subclasses or are patched, so that they cannot be built from their files.
        min_steps: The fewest steps that it takes, from its first layer on. By default, all T.
        prior: The "mean", "axes" and "variances" of the teacher's samples. With them, `scale_model_input` and `step`
            turn the starting noise into a Gaussian that has the top level's moments.
        regressions: For each condition that the prior follows, its "centre", "weights" and "basis". `condition_noise`
            applies them.
        sample_shape: Of one sample, unless the network's config says it.
        classes: The "name" by which the network takes a label, its "labels", and their "names".
        conditions: The "shape" and "dtype" of each other condition, by name. A sampler of format 3 has neither this nor
            `classes`, which follow from its UNet's config.
        preparation: How pictures become samples and conditions. See `Preparation`.
        pictures: Whether the samples are pictures, or their latents. By default, their shape decides.
        clip: The bound on the size of a clean sample's values, if the teacher has one.
        outcome: That of the verdict on these weights, or "unfinished".
        private: Why publishing this sampler could give away rows of its owner's data, if it could.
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
        min_steps: int | None = None,
        prior: dict[str, Any] | None = None,
        regressions: dict[str, dict[str, Any]] | None = None,
        sample_shape: Sequence[int] | None = None,
        classes: dict[str, Any] | None = None,
        conditions: dict[str, dict[str, Any]] | None = None,
        preparation: dict[str, Any] | None = None,
        pictures: bool | None = None,
        clip: float | None = None,
        outcome: str | None = None,
        private: str | None = None,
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
        self._layers = StoredLayers(self.config)
        self.timesteps = self._timesteps = torch.tensor(list(network_timesteps or levels[1:])[::-1])
        self._indices = {timestep: layer for layer, timestep in enumerate(reversed(self.timesteps.tolist()))}
        self._has_scaled = self._has_conditioned = False  # Since the last step.

    def __copy__(self) -> "HSIVIScheduler":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        names = "num_inference_steps", "timesteps", "_has_scaled", "_has_conditioned"
        state = {name: getattr(self, name) for name in names}
        return latest_class(self).from_config, (dict(self.config),), state

    def __repr__(self) -> str:  # The inherited one would print every number of `log_gamma`.
        return f"HSIVIScheduler(timesteps={self.timesteps.tolist()}, eta={self.config.eta})"

    def set_timesteps(self, num_inference_steps: int | None = None, device: str | torch.device | None = None) -> None:
        """Choose a number of steps that the sampler was trained for, by default the most, and put them on `device`."""
        fewest, most = self._layers.step_counts[0], self._layers.num_layers
        steps = most if num_inference_steps is None else num_inference_steps
        if steps not in self._layers.step_counts:
            raise ValueError(
                f"This sampler was trained for {most if fewest == most else f'{fewest} to {most}'} steps and cannot "
                f"take num_inference_steps={steps}. Leave that argument out, or distil another sampler with "
                f"--num_steps {steps}. One that is distilled with --min_steps takes a range."
            )
        self.num_inference_steps, self.timesteps = int(steps), self._timesteps[: int(steps)].to(device or "cpu")

    def _index(self, timestep: Tensor | float) -> int:
        if float(timestep) not in self._indices:
            raise ValueError(f"No layer starts at timestep {float(timestep):g}. Loop over `scheduler.timesteps`.")
        return self._indices[float(timestep)]

    def _layers_on(self, device: torch.device) -> StoredLayers:
        return self._layers if self._layers.abar.device == device else self._layers.to(device)

    def condition_noise(self, noise: Tensor, class_labels: Any = None, condition: Any = None) -> Tensor:
        """The starting noise, moved toward each sample's class and conditions, which are given as to the pipeline."""
        if not self._layers.followed:
            return noise
        config = self.config
        signature = Signature(noise.shape[1:], config.classes and Classes(**config.classes), config.conditions)
        given = read_given(signature, class_labels, condition, config.null_class, Preparation(**config.preparation))
        self._has_conditioned, given = True, {name: rows.to(noise.device) for name, rows in given.items()}
        return self._layers_on(noise.device).starting_noise(noise.float(), given).to(noise.dtype)

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        """The sample as the network takes it at `timestep`. With a beta schedule and no prior, that is as it is."""
        if not self._layers.prior and all(scale == 1 for scale in self._layers.input_scales):
            return sample
        if timestep is None:
            raise ValueError("This sampler's network takes a scaled sample: pass the timestep.")
        self._has_scaled, i = True, self._index(timestep)
        return self._layers_on(sample.device).network_input(sample.float(), i).to(sample.dtype)

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor | float) -> Tensor:
        """Clean samples, noised for the layers that start at `timesteps`: one for all, or one each.

        For the first layer of a sampler with a prior, it gives the starting noise that the prior turns into that.
        """
        layers, listed = self._layers_on(noise.device), torch.as_tensor(timesteps).flatten().tolist()
        index = torch.tensor([self._index(timestep) for timestep in listed], device=noise.device)
        abar = per_sample(layers.abar[index + 1], noise)
        x = abar.sqrt() * original_samples.float() + (1 - abar).sqrt() * noise.float()
        if prior := layers.prior:
            x = layers.if_first(index, lambda: prior.to_noise(x, layers.abar[-1]), x)
            self._has_conditioned = True
        return x.to(original_samples.dtype)

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> HSIVISchedulerOutput | tuple[Tensor]:
        """Draw from the layer that starts at `timestep`, in float32. The last of `timesteps` gives its mean."""
        i, layers = self._index(timestep), self._layers_on(sample.device)
        taken = layers.num_layers - i
        if not self._has_scaled and ((taken == 1 and layers.prior) or layers.input_scales[i] != 1):
            raise ValueError(
                "This sampler's network takes a transformed sample. In each step of your loop, call it as:\n"
                "    output = unet(scheduler.scale_model_input(x, t), t)"
            )
        if not self._has_conditioned and taken == 1 and layers.followed:
            raise ValueError(
                "This sampler's starting noise depends on its class and conditions. Before each loop, add:\n"
                "    x = scheduler.condition_noise(x, class_labels=..., condition=...)"
            )
        self._has_scaled = self._has_conditioned = False
        layer, clean = layers(sample.float(), i, model_output.float())
        is_last = taken >= self.num_inference_steps
        x = clean if is_last else layer.draw(randn_tensor(clean.shape, generator, clean.device, clean.dtype))
        x, clean = x.to(sample.dtype), clean.to(sample.dtype)
        return HSIVISchedulerOutput(prev_sample=x, pred_original_sample=clean) if return_dict else (x,)
