"""The sampling loop, and a saved layout that loads with or without this package."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from diffusers import AutoencoderKL, DiffusionPipeline, ImagePipelineOutput, UNet2DModel, VQModel
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from hsivi_diffusers.sampling.scheduler import HSIVIScheduler

__all__ = ["COMMUNITY_MODULE", "HSIVIPipeline", "decode", "num_classes", "sample_shape"]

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
