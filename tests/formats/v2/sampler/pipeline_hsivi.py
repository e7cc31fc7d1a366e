"""The HSIVI community pipeline: a few-step sampler that needs only torch and Diffusers.

    pipe = DiffusionPipeline.from_pretrained(repo_id, trust_remote_code=True)

Generated from the hsivi-diffusers package by `python -m hsivi_diffusers.sampling.bundle`. Edit that, not this.
"""
# ruff: noqa: E501, I001

import json
import math
import numpy as np
import os
import torch
from PIL import Image, ImageOps
from collections.abc import Callable, Sequence
from diffusers import AutoencoderKL, ConfigMixin, DiffusionPipeline, ImagePipelineOutput, SchedulerMixin, UNet2DModel, VQModel
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from pathlib import Path
from torch import Tensor, nn
from typing import Any, ClassVar, NamedTuple


FORMAT_VERSION = 2


class Gaussian(NamedTuple):
    """N(mean, diag(std²)) for each of N samples. `mean` is (N, ...), and `std` broadcasts against it."""

    mean: Tensor
    std: Tensor

    def draw(self, noise: Tensor) -> Tensor:
        """The reparametrisation x = mean + std · ε."""
        return self.mean + self.std * noise

    def pairwise_log_prob(self, x: Tensor) -> Tensor:
        """log N(x_m; mean_n, std_n²) for every pair: (M, ...) -> (M, N)."""
        precision = self.std.pow(-2).expand_as(self.mean).flatten(1)
        x, mean = x.flatten(1), self.mean.flatten(1)
        square = x.square() @ precision.T - 2 * x @ (mean * precision).T + (mean.square() * precision).sum(1)
        return 0.5 * ((precision / (2 * math.pi)).log().sum(1) - square)


class LogGamma(nn.Module):
    """The learned part of the variance: layer t's standard deviation is multiplied by exp(log_gamma[t]).

    `shared` is one diagonal for all layers (the paper's), `per_layer` one diagonal each, `isotropic` one number each.
    """

    def __init__(self, variance: str, num_layers: int, shape: tuple[int, ...]) -> None:
        super().__init__()
        sizes = {"shared": (1, *shape), "per_layer": (num_layers, *shape), "isotropic": (num_layers, *[1] * len(shape))}
        self.weight = nn.Parameter(torch.zeros(sizes[variance]))

    def forward(self, layer: Tensor | int) -> Tensor:
        if len(self.weight) == 1:
            return self.weight[0]
        # Unlike indexing, `index_select` sums its gradient in a fixed order on the CPU.
        return self.weight[layer] if isinstance(layer, int) else self.weight.index_select(0, layer)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """(N,) -> (N, 1, ..., 1), to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def channel_gain(covariance: Tensor, abar: Tensor, abar_next: Tensor) -> Tensor:
    """The (C, C) matrix with which the first layer makes up for starting from pure noise, in each channel's mean.

    Let Λ be the `covariance` of a clean sample's channel sums, each over √(H W). At level ᾱ they have covariance
    S = ᾱ Λ + 1 - ᾱ, and the teacher's flow multiplies them by √(S' / S). From pure noise that falls short of √S' by
    this matrix. The network cannot learn it quickly, because group normalisation hides an image's mean from it.
    """
    variances, axes = torch.linalg.eigh(covariance)
    spread, spread_next = ((level * variances.clamp(min=0) + 1 - level).sqrt() for level in (abar, abar_next))
    return axes * (spread_next - spread_next / spread) @ axes.T


def channel_offsets(x: Tensor, gain: Tensor) -> Tensor:
    """What that gain adds to the first layer's mean: (N, C, H, W) -> (N, C, 1, 1)."""
    return (x.mean((2, 3), keepdim=True)[:, None] * gain[..., None, None]).sum(2)


def ddim_layer(x: Tensor, eps: Tensor, abar: Tensor, abar_next: Tensor, eta: float, log_gamma: Tensor) -> Gaussian:
    """The layer that takes x from level ᾱ to the cleaner level ᾱ', given an estimate `eps` of the noise in x.

    It is a step of DDIM with noise level η, whose standard deviation s is scaled by a learned γ:

        s² = η² (1 - ᾱ') / (1 - ᾱ) · (1 - ᾱ / ᾱ')
        mean = √ᾱ' (x - √(1 - ᾱ) eps) / √ᾱ + √(1 - ᾱ' - s²) eps,    std = s γ
    """
    variance = eta**2 * (1 - abar_next) / (1 - abar) * (1 - abar / abar_next)
    gain = (abar_next / abar).sqrt()
    eps_gain = (1 - abar_next - variance).clamp(min=0).sqrt() - gain * (1 - abar).sqrt()
    return Gaussian(gain * x + eps_gain * eps, variance.sqrt() * log_gamma.exp())


PREDICTION_TYPES = ("epsilon", "v_prediction", "sample")


def predicted_mix(prediction_type: str, abar: Tensor) -> tuple[Tensor, Tensor]:
    """The (p, q) for which one of Diffusers' prediction types is p x₀ + q ε."""
    zero, one = torch.zeros_like(abar), torch.ones_like(abar)
    mixes = {"epsilon": (zero, one), "v_prediction": (-(1 - abar).sqrt(), abar.sqrt()), "sample": (one, zero)}
    return mixes[prediction_type]


def noise_map(p: Tensor, q: Tensor, abar: Tensor) -> Tensor:
    """For an output of p x₀ + q ε at each of K levels, the (K, 2) rows (a, b) for which ε = a x + b output."""
    return torch.stack([-p, abar.sqrt()], 1) / (q * abar.sqrt() - p * (1 - abar).sqrt())[:, None]


def plain_image(image: Image.Image) -> Image.Image:
    """Upright, in 8-bit gray or RGB, with anything transparent laid on white."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):  # Converting 16 bits would saturate them.
        return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("L" if image.mode in ("1", "L") else "RGB")


def to_pixels(image: Image.Image, shape: tuple[int, ...]) -> Tensor:
    """A plain image, centre-cropped and resized to (C, H, W), in 8 bits."""
    channels, height, width = shape
    image = ImageOps.fit(image.convert("L" if channels == 1 else "RGB"), (width, height), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(image)).view(height, width, -1).permute(2, 0, 1)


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


COMMUNITY_MODULE = "pipeline_hsivi"


def sample_shape(unet: UNet2DModel, condition_channels: int = 0) -> tuple[int, int, int]:
    """(C, H, W) of what the network denoises."""
    size = unet.config.sample_size
    height, width = (size, size) if isinstance(size, int) else size
    return unet.config.in_channels - condition_channels, height, width


def join_condition(x: Tensor, condition: Tensor | None, first: bool) -> Tensor:
    """The network's input."""
    return x if condition is None else torch.cat([condition, x] if first else [x, condition], 1)


def decode(x: Tensor, vqvae: VQModel | AutoencoderKL | None, image_range: Sequence[float]) -> Tensor:
    """The end of a chain as images (N, C, H, W) in [0, 1]."""
    black, white = image_range if vqvae is None else (-1, 1)
    if vqvae is not None:
        x = vqvae.decode((x / vqvae.config.scaling_factor + (vqvae.config.get("shift_factor") or 0)).to(vqvae.dtype))[0]
    return ((x.float() - black) / (white - black)).clamp(0, 1)


class HSIVIPipeline(DiffusionPipeline):
    """A few-step sampler, distilled by hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023).

    Args:
        unet: The network that all layers share.
        scheduler: The layers' noise levels and variances.
        vqvae: The decoder, if the teacher works on latents.
    """

    model_cpu_offload_seq = "unet->vqvae"
    _optional_components: ClassVar[list[str]] = ["unet", "vqvae"]  # A custom one arrives as None unless it is passed.
    _callback_tensor_inputs: ClassVar[list[str]] = ["latents"]
    _error: ClassVar[type[ValueError]] = ValueError

    def __init__(
        self, unet: UNet2DModel, scheduler: HSIVIScheduler, vqvae: VQModel | AutoencoderKL | None = None
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler, vqvae=vqvae)
        self._check_components()

    def _check_components(self) -> None:
        # By name, since Diffusers loads the stored scheduler from a second copy of this file.
        if "HSIVIScheduler" not in [kind.__name__ for kind in type(self.scheduler).__mro__]:
            raise self._error(
                f"An HSIVI sampler cannot run with a {type(self.scheduler).__name__}: its network is trained for the "
                "levels and variances of its own scheduler, so keep that one. To make a sampler from a teacher, use "
                "hsivi_diffusers.distill, or HSIVIPipeline.from_teacher for an untrained one."
            )
        for name in ("unet", *self.scheduler.config.custom_components):
            if getattr(self, name) is None:
                raise self._error(
                    f"This sampler's {name} is a subclass or is patched, and code is not stored with it. Load it with "
                    f'YourClass.from_pretrained(sampler, subfolder="{name}"), patch it as the teacher\'s was, and pass '
                    f"it as {name}=."
                )

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int | None = None,
        generator: torch.Generator | list[torch.Generator] | None = None,
        *,
        num_inference_steps: int | None = None,
        latents: Tensor | None = None,
        class_labels: Tensor | Sequence[int] | int | None = None,
        condition: Image.Image | Sequence[Image.Image] | Tensor | None = None,
        output_type: str = "pil",
        return_dict: bool = True,
        callback_on_step_end: Callable[..., dict[str, Tensor] | None] | None = None,
        callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
    ) -> ImagePipelineOutput | tuple[Any]:
        """Draw images.

        Args:
            batch_size: How many. By default, as many as there are latents, generators, labels or conditions, or one.
            generator: With one generator per image, an image does not depend on the rest of its batch.
            num_inference_steps: If given, it must be the number that the sampler was trained for.
            latents: The starting noise, (N, C, H, W).
            class_labels: One class for all images, or one each. A class-conditional sampler needs it.
            condition: One for all images, or one each, if the network takes any. PIL images are fitted to its size and
                scaled to [-1, 1]; a tensor (C, H, W) or (N, C, H, W) is used as it is.
            output_type: "pil"; "np" for (N, H, W, C) or "pt" for (N, C, H, W), both in [0, 1]; or "latent" for the
                chain's raw values, neither decoded nor clamped.
            return_dict: Whether to return an `ImagePipelineOutput`, or else a tuple.
            callback_on_step_end: Called as `f(pipeline, step, timestep, tensors)`; may return {"latents": ...}.
            callback_on_step_end_tensor_inputs: What `tensors` holds. Only "latents" is on offer.
        """
        self._check_components()
        if output_type not in ("pil", "np", "pt", "latent"):
            raise self._error(f'output_type must be "pil", "np", "pt" or "latent", not {output_type!r}.')
        if output_type == "pil" and self.vqvae is None and self.sample_shape[0] > 4:
            raise self._error(f'Samples of {self.sample_shape[0]} channels are no pictures: pass output_type="latent".')
        if set(callback_on_step_end_tensor_inputs) - set(self._callback_tensor_inputs):
            raise self._error(f"callback_on_step_end_tensor_inputs can only hold {self._callback_tensor_inputs}.")
        self.scheduler.set_timesteps(num_inference_steps)
        device, dtype, config = self._execution_device, self.unet.dtype, self.scheduler.config
        labels, condition = self._check_labels(class_labels), self._check_condition(condition)
        shape = self._batch_shape(batch_size, generator, latents, {"class_labels": labels, "condition": condition})
        labels = None if labels is None else labels.to(device).expand(shape[0])
        condition = None if condition is None else condition.to(device, torch.float32).expand(shape[0], -1, -1, -1)

        # The chain stays in float32 whatever the network's type: the first layer magnifies rounding errors.
        x = randn_tensor(shape, generator, device, torch.float32) if latents is None else latents.to(device).float()
        for step, timestep in enumerate(self.progress_bar(self.scheduler.timesteps)):
            inputs = join_condition(self.scheduler.scale_model_input(x, timestep), condition, config.condition_first)
            output = self.unet(inputs.to(dtype), timestep.to(device), class_labels=labels, return_dict=False)[0]
            x = self.scheduler.step(output, timestep, x, generator=generator, return_dict=False)[0]
            if callback_on_step_end is not None:
                tensors = dict.fromkeys(callback_on_step_end_tensor_inputs, x)
                x = (callback_on_step_end(self, step, timestep, tensors) or {}).get("latents", x)

        images = x if output_type == "latent" else self._convert(decode(x, self.vqvae, config.image_range), output_type)
        self.maybe_free_model_hooks()
        return ImagePipelineOutput(images=images) if return_dict else (images,)

    @property
    def sample_shape(self) -> tuple[int, int, int]:
        """(C, H, W) of one sample, and of its starting noise."""
        return sample_shape(self.unet, self.scheduler.config.condition_channels)

    def _convert(self, pixels: Tensor, output_type: str) -> Any:
        if output_type == "pt":
            return pixels.to(self.unet.dtype)
        array = pixels.permute(0, 2, 3, 1).cpu().numpy()
        return self.numpy_to_pil(array) if output_type == "pil" else array

    def _check_condition(self, condition: Image.Image | Sequence[Image.Image] | Tensor | None) -> Tensor | None:
        shape = self.scheduler.config.condition_channels, *self.sample_shape[1:]
        if (condition is None) != (shape[0] == 0):
            needed = f"takes a condition of shape {shape}: pass condition"
            raise self._error(f"This sampler {needed if shape[0] else 'takes no condition: leave that out'}.")
        if condition is None:
            return None
        if not isinstance(condition, Tensor):
            images: list[Any] = list(condition) if isinstance(condition, list | tuple) else [condition]
            if not images or not all(isinstance(image, Image.Image) for image in images):
                raise self._error("condition must be a PIL image, a list of them, or a tensor.")
            condition = torch.stack([to_pixels(plain_image(image), shape) for image in images]) / 127.5 - 1
        if condition.shape[-3:] != shape or condition.ndim > 4:
            raise self._error(f"Each condition must have shape {shape}, not {tuple(condition.shape)}: pass a tensor.")
        return condition.reshape(-1, *shape)

    def _check_labels(self, class_labels: Tensor | Sequence[int] | int | None) -> Tensor | None:
        count = self.unet.config.num_class_embeds or 0
        if class_labels is None:
            if count:
                raise self._error(f"This sampler is class-conditional: pass class_labels, from 0 to {count - 1}.")
            return None
        if not count:
            raise self._error("This sampler is not class-conditional: leave class_labels out.")
        labels = torch.as_tensor(class_labels).flatten()
        if labels.is_floating_point() or not ((labels >= 0) & (labels < count)).all():
            raise self._error(f"class_labels must be whole numbers from 0 to {count - 1}, not {labels.tolist()}.")
        if (null := self.scheduler.config.null_class) in labels.tolist():
            raise self._error(f"Label {null} is the teacher's null class, which was not distilled: pass another.")
        return labels.long()

    def _batch_shape(
        self, batch_size: int | None, generator: object, latents: Tensor | None, given: dict[str, Tensor | None]
    ) -> tuple[int, ...]:
        shape = self.sample_shape
        if latents is not None and latents.shape[1:] != shape:
            raise self._error(f"latents must have shape (N, {', '.join(map(str, shape))}), not {tuple(latents.shape)}.")
        counts = {
            "batch_size": batch_size,
            "latents": None if latents is None else len(latents),
            "generator": len(generator) if isinstance(generator, list) else None,
            **{name: len(rows) for name, rows in given.items() if rows is not None and len(rows) != 1},
        }
        asked = {name: count for name, count in counts.items() if count is not None}
        if len(set(asked.values())) > 1 or min(asked.values(), default=1) < 1:
            raise self._error(f"These must ask for the same number of images, one or more: {asked}.")
        return max(asked.values(), default=1), *shape

    def _community_source(self) -> str:
        """The code that travels with the weights. In the community pipeline, that is this very file."""
        return Path(__file__).read_text(encoding="utf-8")

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        safe_serialization: bool = True,
        variant: str | None = None,
        max_shard_size: int | str | None = None,
    ) -> None:
        """Save the sampler with its code, for `DiffusionPipeline.from_pretrained(..., trust_remote_code=True)`."""
        if not safe_serialization:
            raise self._error("HSIVI samplers are stored as safetensors only: leave safe_serialization out.")
        self._check_components()
        folder, source = Path(save_directory), self._community_source()
        super().save_pretrained(folder, variant=variant, max_shard_size=max_shard_size)
        # Diffusers looks for a pipeline's code at the top, and for a component's code in that component's folder.
        for place in (folder, folder / "scheduler"):
            (place / f"{COMMUNITY_MODULE}.py").write_text(source, encoding="utf-8")
        classes = {"_class_name": "HSIVIPipeline", "scheduler": "HSIVIScheduler"}
        index: dict[str, Any] = {key: [COMMUNITY_MODULE, name] for key, name in classes.items()}
        for name in ("unet", "vqvae"):
            if (model := getattr(self, name)) is not None:
                kinds = type(getattr(model, "_orig_mod", model)).__mro__
                stock = next(kind.__name__ for kind in kinds if kind.__module__.startswith("diffusers."))
                is_custom = name in self.scheduler.config.custom_components
                index[name] = [None, None] if is_custom else ["diffusers", stock]
                _edit_config(folder / name / "config.json", {})
        _edit_config(folder / self.config_name, index)


def _edit_config(path: Path, changes: dict[str, Any]) -> None:
    config = json.loads(path.read_text(encoding="utf-8")) | changes
    config.pop("_name_or_path", None)  # A path on the author's machine has no place in a published model.
    path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
