"""The HSIVI community pipeline: a few-step sampler that needs only torch and Diffusers.

    pipe = DiffusionPipeline.from_pretrained(repo_id, trust_remote_code=True)

Generated from the hsivi-diffusers package by `python -m hsivi_diffusers.sampling.bundle`. Edit that, not this.
"""
# ruff: noqa: E501, I001

import json
import math
import os
import torch
from collections.abc import Callable, Sequence
from diffusers import AutoencoderKL, ConfigMixin, DiffusionPipeline, ImagePipelineOutput, SchedulerMixin, UNet2DModel, VQModel
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from pathlib import Path
from torch import Tensor, nn
from typing import Any, ClassVar, NamedTuple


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


COMMUNITY_MODULE = "pipeline_hsivi"


def sample_shape(unet: UNet2DModel) -> tuple[int, int, int]:
    """(C, H, W) of what the network denoises."""
    size = unet.config.sample_size
    height, width = (size, size) if isinstance(size, int) else size
    return unet.config.in_channels, height, width


def num_classes(unet: UNet2DModel) -> int:
    """How many classes the network knows: 0 if it is unconditional."""
    return unet.config.num_class_embeds or 0


def decode(x: Tensor, vqvae: VQModel | AutoencoderKL | None) -> Tensor:
    """The end of a chain as images (N, C, H, W) in [0, 1]."""
    if vqvae is not None:
        x = vqvae.decode(x.to(vqvae.dtype) / vqvae.config.scaling_factor).sample
    return (x.float() / 2 + 0.5).clamp(0, 1)


class HSIVIPipeline(DiffusionPipeline):
    """A few-step sampler, distilled by hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023).

    Args:
        unet: The network that all layers share.
        scheduler: The layers' noise levels and variances.
        vqvae: The decoder, if the teacher works on latents.
    """

    model_cpu_offload_seq = "unet->vqvae"
    _optional_components: ClassVar[list[str]] = ["vqvae"]
    _callback_tensor_inputs: ClassVar[list[str]] = ["latents"]

    def __init__(
        self, unet: UNet2DModel, scheduler: HSIVIScheduler, vqvae: VQModel | AutoencoderKL | None = None
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler, vqvae=vqvae)

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int | None = None,
        generator: torch.Generator | list[torch.Generator] | None = None,
        *,
        num_inference_steps: int | None = None,
        latents: Tensor | None = None,
        class_labels: Tensor | Sequence[int] | int | None = None,
        output_type: str = "pil",
        return_dict: bool = True,
        callback_on_step_end: Callable[..., dict[str, Tensor] | None] | None = None,
        callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
    ) -> ImagePipelineOutput | tuple[Any]:
        """Draw images.

        Args:
            batch_size: How many. By default, as many as there are latents, generators or labels, or else one.
            generator: With one generator per image, an image does not depend on the rest of its batch.
            num_inference_steps: If given, it must be the number that the sampler was trained for.
            latents: The starting noise, (N, C, H, W).
            class_labels: One class for all images, or one each. A class-conditional sampler needs it.
            output_type: "pil"; "np" for (N, H, W, C) or "pt" for (N, C, H, W), both in [0, 1].
            return_dict: Whether to return an `ImagePipelineOutput`, or else a tuple.
            callback_on_step_end: Called as `f(pipeline, step, timestep, tensors)`; may return {"latents": ...}.
            callback_on_step_end_tensor_inputs: What `tensors` holds. Only "latents" is on offer.
        """
        if output_type not in ("pil", "np", "pt"):
            raise ValueError(f'output_type must be "pil", "np" or "pt", not {output_type!r}.')
        if set(callback_on_step_end_tensor_inputs) - set(self._callback_tensor_inputs):
            raise ValueError(f"callback_on_step_end_tensor_inputs can only hold {self._callback_tensor_inputs}.")
        self.scheduler.set_timesteps(num_inference_steps)
        device, dtype = self._execution_device, self.unet.dtype
        labels = self._check_labels(class_labels)
        shape = self._batch_shape(batch_size, generator, latents, labels)
        labels = None if labels is None else labels.to(device).expand(shape[0])

        # The chain stays in float32 whatever the network's type: the first layer magnifies rounding errors.
        x = randn_tensor(shape, generator, device, torch.float32) if latents is None else latents.to(device).float()
        for step, timestep in enumerate(self.progress_bar(self.scheduler.timesteps)):
            output = self.unet(x.to(dtype), timestep.to(device), class_labels=labels, return_dict=False)[0]
            x = self.scheduler.step(output, timestep, x, generator=generator, return_dict=False)[0]
            if callback_on_step_end is not None:
                tensors = dict.fromkeys(callback_on_step_end_tensor_inputs, x)
                x = (callback_on_step_end(self, step, timestep, tensors) or {}).get("latents", x)

        pixels = decode(x, self.vqvae)
        self.maybe_free_model_hooks()
        images: Any = pixels.to(dtype) if output_type == "pt" else pixels.permute(0, 2, 3, 1).cpu().numpy()
        if output_type == "pil":
            images = self.numpy_to_pil(images)
        return ImagePipelineOutput(images=images) if return_dict else (images,)

    def _check_labels(self, class_labels: Tensor | Sequence[int] | int | None) -> Tensor | None:
        count = num_classes(self.unet)
        if class_labels is None:
            if count:
                raise ValueError(f"This sampler is class-conditional: pass class_labels, from 0 to {count - 1}.")
            return None
        if not count:
            raise ValueError("This sampler is not class-conditional: leave class_labels out.")
        labels = torch.as_tensor(class_labels).flatten()
        if labels.is_floating_point() or not ((labels >= 0) & (labels < count)).all():
            raise ValueError(f"class_labels must be whole numbers from 0 to {count - 1}, not {labels.tolist()}.")
        return labels.long()

    def _batch_shape(
        self, batch_size: int | None, generator: object, latents: Tensor | None, labels: Tensor | None
    ) -> tuple[int, ...]:
        shape = sample_shape(self.unet)
        if latents is not None and latents.shape[1:] != shape:
            raise ValueError(f"latents must have shape (N, {', '.join(map(str, shape))}), not {tuple(latents.shape)}.")
        counts = {
            "batch_size": batch_size,
            "latents": None if latents is None else len(latents),
            "generator": len(generator) if isinstance(generator, list) else None,
            "class_labels": None if labels is None or len(labels) == 1 else len(labels),
        }
        given = {name: count for name, count in counts.items() if count is not None}
        if len(set(given.values())) > 1 or min(given.values(), default=1) < 1:
            raise ValueError(f"These must ask for the same number of images, one or more: {given}.")
        return max(given.values(), default=1), *shape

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
            raise ValueError("HSIVI samplers are stored as safetensors only: leave safe_serialization out.")
        folder, source = Path(save_directory), self._community_source()
        super().save_pretrained(folder, variant=variant, max_shard_size=max_shard_size)
        # Diffusers looks for a pipeline's code at the top, and for a component's code in that component's folder.
        for place in (folder, folder / "scheduler"):
            (place / f"{COMMUNITY_MODULE}.py").write_text(source, encoding="utf-8")
        classes = {"_class_name": "HSIVIPipeline", "scheduler": "HSIVIScheduler"}
        _edit_config(folder / self.config_name, {key: [COMMUNITY_MODULE, name] for key, name in classes.items()})
        for name in ("unet", "vqvae"):
            if getattr(self, name) is not None:
                _edit_config(folder / name / "config.json", {})


def _edit_config(path: Path, changes: dict[str, Any]) -> None:
    config = json.loads(path.read_text(encoding="utf-8")) | changes
    config.pop("_name_or_path", None)  # A path on the author's machine has no place in a published model.
    path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
