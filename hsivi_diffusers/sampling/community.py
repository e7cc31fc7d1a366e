"""The sampling loop, and a saved layout that loads with or without this package."""

import copy
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from diffusers import (
    AutoencoderKL,
    DiffusionPipeline,
    DiTTransformer2DModel,
    ImagePipelineOutput,
    ModelMixin,
    UNet1DModel,
    UNet2DConditionModel,
    UNet2DModel,
    VQModel,
)
from diffusers.utils.torch_utils import randn_tensor
from safetensors.torch import save_file
from torch import Tensor, nn

from hsivi_diffusers.sampling.arguments import batch_shape, read_given
from hsivi_diffusers.sampling.editing import (
    Images,
    decode,
    encode,
    image_shape,
    read_images,
    read_mask,
    steps_at_strength,
)
from hsivi_diffusers.sampling.module import SamplerModule
from hsivi_diffusers.sampling.network import CHANNELS, LABELS, Classes, Signature, call_network, stock_class, stock_name
from hsivi_diffusers.sampling.pixels import Preparation, to_pixels
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler, latest_class
from hsivi_diffusers.storage.version import UNUSABLE

__all__ = ["COMMUNITY_MODULE", "CommunityPipeline", "configured_shape", "untied"]

COMMUNITY_MODULE = "pipeline_hsivi"


def configured_shape(network: Any, condition_channels: int = 0) -> tuple[int, ...]:
    """Of what one of Diffusers' networks denoises, by its config."""
    size, axes = network.config.sample_size, 1 if stock_name(network) == "UNet1DModel" else 2
    return network.config.in_channels - condition_channels, *([size] * axes if isinstance(size, int) else size)


class CommunityPipeline(DiffusionPipeline):
    """A few-step sampler, distilled by hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023).

    Args:
        unet: The network that all layers share: one of Diffusers', or any module.
        scheduler: The layers' noise levels and variances.
        vqvae: The decoder, if the teacher works on latents.
    """

    model_cpu_offload_seq = "unet->vqvae"
    _optional_components: ClassVar[list[str]] = ["unet", "vqvae"]  # A custom one arrives as None unless it is passed.
    _callback_tensor_inputs: ClassVar[list[str]] = ["latents"]
    _error: ClassVar[type[ValueError]] = ValueError

    def __init__(
        self,
        # `from_pipe` passes on only the classes that are named here.
        unet: UNet2DModel | UNet2DConditionModel | UNet1DModel | DiTTransformer2DModel | nn.Module,
        scheduler: HSIVIScheduler,
        vqvae: VQModel | AutoencoderKL | None = None,
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler, vqvae=vqvae)
        self._check_components()
        if not isinstance(unet, ModelMixin):
            unet.eval()  # Diffusers loads its own models so.
        if scheduler.config.outcome in UNUSABLE:
            logging.getLogger(__name__).warning(
                "This sampler's run ended in the verdict: %s", UNUSABLE[scheduler.config.outcome]
            )

    # Diffusers asks each component for its device and its type, which a plain module does not know.
    @property
    def device(self) -> torch.device:
        return super().device if isinstance(self.unet, ModelMixin) else next(self.unet.parameters()).device

    @property
    def dtype(self) -> torch.dtype:
        return self.unet.dtype if isinstance(self.unet, ModelMixin) else next(self.unet.parameters()).dtype

    def to(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(getattr(self.unet, "_orig_mod", self.unet), ModelMixin):
            return super().to(*args, **kwargs)
        kwargs.pop("silence_dtype_warnings", None)
        for model in (self.unet, self.vqvae):
            if model is not None:
                model.to(*args, **kwargs)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (latest_class(self),), vars(self)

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
                    f"This sampler's {name} is of your own class or is patched, and code is not stored with it. Build "
                    f"it as the teacher's was, load the weights in the subfolder `{name}`, and pass it as {name}=."
                )

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int | None = None,
        generator: torch.Generator | list[torch.Generator] | None = None,
        *,
        num_inference_steps: int | None = None,
        latents: Tensor | None = None,
        class_labels: Tensor | Sequence[int | str] | int | str | None = None,
        condition: Any = None,
        image: Images | None = None,
        mask_image: Images | None = None,
        strength: float | None = None,
        output_type: str = "pil",
        return_dict: bool = True,
        callback_on_step_end: Callable[..., dict[str, Tensor] | None] | None = None,
        callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
    ) -> ImagePipelineOutput | tuple[Any]:
        """Draw images.

        Args:
            batch_size: How many. By default, as many as there are latents, generators, labels or images, or one.
            generator: With one generator per image, an image does not depend on the rest of its batch.
            num_inference_steps: A number that the sampler was trained for. By default, the most.
            latents: The starting noise, (N, *sample_shape).
            class_labels: One class for all images, or one each, by number or by name. A sampler with classes needs it.
            condition: A dict of all that the network takes, by name, or the only one by itself. Each is one row for
                all samples, or one each. PIL images are prepared as the teacher's were; a tensor is used as it is.
            image: One to vary, or one each. PIL images are fitted to the sampler's size; arrays (H, W, C) and tensors
                (C, H, W) must have it, with values in [0, 1].
            mask_image: Likewise. White, or a stroke on transparency, is painted anew; the rest is kept from `image`.
            strength: The share of the steps that is taken, from a noised `image`. At 1, all that is not kept by a mask
                starts from noise. By default 0.8, or 1 with a mask.
            output_type: "pil"; "np" for (N, H, W, C) or "pt" for (N, C, H, W), both in [0, 1]; or "latent" for the
                chain's own values. Samples that are no pictures keep their shape and values in all but "pil".
            return_dict: Whether to return an `ImagePipelineOutput`, or else a tuple.
            callback_on_step_end: Called as `f(pipeline, step, timestep, tensors)`; may return {"latents": ...}.
            callback_on_step_end_tensor_inputs: What `tensors` holds. Only "latents" is on offer.
        """
        self._check_components()
        if output_type not in ("pil", "np", "pt", "latent"):
            raise self._error(f'output_type must be "pil", "np", "pt" or "latent", not {output_type!r}.')
        if output_type == "pil" and not self.draws_pictures:
            raise self._error(
                f'This sampler\'s samples, of shape {self.sample_shape}, are no pictures: pass output_type="latent".'
            )
        if set(callback_on_step_end_tensor_inputs) - set(self._callback_tensor_inputs):
            raise self._error(f"callback_on_step_end_tensor_inputs can only hold {self._callback_tensor_inputs}.")
        scheduler = copy.copy(self.scheduler)  # Another thread may ask the shared one for other steps.
        device, dtype, config = self._execution_device, self.dtype, scheduler.config
        try:
            scheduler.set_timesteps(num_inference_steps)
            timesteps, pixels, mask = self._check_editing(scheduler.timesteps, image, mask_image, strength)
            given = read_given(self._signature, class_labels, condition, config.null_class, self._preparation)
            counted = given | {"image": pixels, "mask_image": mask}
            shape = batch_shape(self.sample_shape, batch_size, generator, latents, counted)
        except ValueError as error:
            raise self._error(str(error)) from None
        self.scheduler.set_timesteps(num_inference_steps)  # For a callback to read, as in any pipeline.
        given = {name: rows.to(device).expand(shape[0], *rows.shape[1:]) for name, rows in given.items()}
        original = None if pixels is None else encode(pixels.to(device), self.vqvae, config.image_range).expand(shape)
        mask = None if mask is None else mask.to(device)

        def kept(x: Tensor, step: int) -> Tensor:
            """With the original put back outside the mask, as noisy as that step takes it."""
            if mask is None or original is None:
                return x
            if step == len(timesteps):
                return x.where(mask, original)
            noise, known = randn_tensor(shape, generator, device, torch.float32), original.masked_fill(mask, 0)
            return x.where(mask, scheduler.add_noise(known, noise, timesteps[step]))

        # The chain stays in float32 whatever the network's type: the first layer magnifies rounding errors.
        x = randn_tensor(shape, generator, device, torch.float32) if latents is None else latents.to(device).float()
        is_whole = len(timesteps) == len(scheduler.timesteps)
        if is_whole or original is None:
            x = kept(scheduler.condition_noise(x, condition=given), 0)
        else:
            x = scheduler.add_noise(original, x, timesteps[0])
        given = {name: rows.to(dtype) if rows.is_floating_point() else rows for name, rows in given.items()}
        for step, timestep in enumerate(self.progress_bar(timesteps)):
            inputs, times = scheduler.scale_model_input(x, timestep).to(dtype), timestep.to(device).expand(len(x))
            output = call_network(self.unet, inputs, times, given, config.condition_first)
            x = kept(scheduler.step(output, timestep, x, generator=generator, return_dict=False)[0], step + 1)
            if callback_on_step_end is not None:
                tensors = dict.fromkeys(callback_on_step_end_tensor_inputs, x)
                x = (callback_on_step_end(self, step, timestep, tensors) or {}).get("latents", x)

        images = x if output_type == "latent" else self._convert(x, output_type)
        self.maybe_free_model_hooks()
        return ImagePipelineOutput(images=images) if return_dict else (images,)

    def as_module(self, num_inference_steps: int | None = None, output_type: str | None = None) -> nn.Module:
        """The whole sampler as a plain module, which is called as `module(noise, class_labels, condition)`.

        Its noise has shape (N, *module.noise_shape): one draw for each step, in the order that the pipeline takes them.

        Args:
            num_inference_steps: A number that the sampler was trained for. By default, the most.
            output_type: "pt" or "latent", as for the pipeline. By default "pt".
        """
        self._check_components()
        allowed, scheduler = ("pt", "latent"), copy.copy(self.scheduler)
        if (output_type := output_type or allowed[0]) not in allowed:
            raise self._error(f"output_type cannot be {output_type!r} for this module. Use one of {allowed}.")
        try:
            scheduler.set_timesteps(num_inference_steps)
        except ValueError as error:
            raise self._error(str(error)) from None
        parts = self.unet, self.vqvae, scheduler.config, self._signature, scheduler.timesteps
        return SamplerModule(*parts, decodes=output_type == "pt" and self.draws_pictures)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Of one sample, and of its starting noise: (C, H, W) for pictures."""
        config = self.scheduler.config
        return tuple(config.sample_shape or configured_shape(self.unet, config.condition_channels))

    @property
    def draws_pictures(self) -> bool:
        stored, shape = self.scheduler.config.pictures, self.sample_shape
        return self.vqvae is not None or (len(shape) == 3 and shape[0] in (1, 3, 4) if stored is None else stored)

    @property
    def _signature(self) -> Signature:
        config, shape = self.scheduler.config, self.sample_shape
        if config.conditions is not None:
            return Signature(shape, config.classes and Classes(**config.classes), config.conditions)
        labels = [label for label in range(self.unet.config.num_class_embeds or 0) if label != config.null_class]
        channels = {CHANNELS: {"shape": (config.condition_channels, *shape[1:]), "dtype": "float32"}}
        return Signature(
            shape, Classes(LABELS, labels) if labels else None, channels if config.condition_channels else {}
        )

    @property
    def _preparation(self) -> Preparation:
        return Preparation(**self.scheduler.config.preparation or {})

    def _convert(self, x: Tensor, output_type: str) -> Any:
        if not self.draws_pictures:
            return x if output_type == "pt" else x.cpu().numpy()
        pixels = decode(x, self.vqvae, self.scheduler.config.image_range)
        if output_type == "pt":
            return pixels.to(self.dtype)
        array = pixels.permute(0, 2, 3, 1).cpu().numpy()
        return self.numpy_to_pil(array) if output_type == "pil" else array

    def _check_editing(
        self, timesteps: Tensor, image: Images | None, mask_image: Images | None, strength: float | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The timesteps to take, the images, and where to paint them."""
        shape, how = image_shape(self.sample_shape, self.vqvae), self._preparation
        if image is None:
            if mask_image is not None or strength is not None:
                raise ValueError("mask_image and strength say how to change an image: pass image too.")
            return timesteps, None, None
        if not self.draws_pictures:
            raise ValueError(f"Samples of shape {shape} are no pictures: leave image out.")
        mask = None if mask_image is None else read_mask(mask_image, shape[1:], self.sample_shape[1:], how)
        steps = steps_at_strength(len(timesteps), (0.8 if mask is None else 1) if strength is None else strength)
        return timesteps[-steps:], read_images(image, shape, "image", lambda each, _: to_pixels(each, shape, how)), mask

    def _community_source(self) -> str:
        """The code that travels with the weights. In the community pipeline, that is this very file."""
        return Path(__file__).read_text(encoding="utf-8")

    def push_to_hub(self, repo_id: str, *args: Any, push_user_data: bool = False, **kwargs: Any) -> str:
        if (reason := self.scheduler.config.private) and not push_user_data:
            raise self._error(
                f"This sampler is not pushed, since {reason}. To push it anyway, pass push_user_data=True."
            )
        return super().push_to_hub(repo_id, *args, **kwargs)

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
        if variant is None and any((folder / name).exists() for name in ("evaluation.json", "run.json", "samples.png")):
            raise self._error(f"{folder} holds the figures of the weights that are there. Save into another folder.")
        self.scheduler.save_pretrained(folder / "scheduler")
        self.save_config(folder)
        # Diffusers looks for a pipeline's code at the top, and for a component's code in that component's folder.
        for place in (folder, folder / "scheduler"):
            (place / f"{COMMUNITY_MODULE}.py").write_text(source, encoding="utf-8")
        classes = {"_class_name": "HSIVIPipeline", "scheduler": "HSIVIScheduler"}
        index: dict[str, Any] = {key: [COMMUNITY_MODULE, name] for key, name in classes.items()}
        for name in ("unet", "vqvae"):
            if (model := getattr(self, name)) is not None:
                _save_model(getattr(model, "_orig_mod", model), folder / name, variant, max_shard_size)
                is_custom = name in self.scheduler.config.custom_components
                index[name] = [None, None] if is_custom else ["diffusers", stock_class(model).__name__]
        _edit_config(folder / self.config_name, index)


def _save_model(model: Any, folder: Path, variant: str | None, max_shard_size: int | str | None) -> None:
    """Under its own keys, in place of any weights of that variant."""
    stem = ".".join(filter(None, ["diffusion_pytorch_model", variant]))
    index = ".".join(filter(None, ["diffusion_pytorch_model.safetensors.index", variant, "json"]))
    for pattern in (f"{stem}.safetensors", f"{stem}-*.safetensors", index):
        for file in folder.glob(pattern):
            file.unlink()
    weights = untied(model.state_dict())
    if isinstance(model, ModelMixin):
        model = copy.copy(model)
        model.state_dict = lambda: weights  # Diffusers' own saving refuses tied weights.
        model.save_pretrained(folder, variant=variant, **{"max_shard_size": max_shard_size} if max_shard_size else {})
        _edit_config(folder / "config.json", {})
    else:
        folder.mkdir(exist_ok=True)
        save_file(weights, folder / f"{stem}.safetensors")


def untied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """As safetensors needs them: on the CPU, contiguous, and with a copy of any tensor that shares its memory."""
    separate, seen = {}, set()
    for name, tensor in tensors.items():
        address = tensor.untyped_storage().data_ptr()
        separate[name] = tensor.detach().to("cpu", copy=address in seen).contiguous()
        seen.add(address)
    return separate


def _edit_config(path: Path, changes: dict[str, Any]) -> None:
    config = json.loads(path.read_text(encoding="utf-8")) | changes
    config.pop("_name_or_path", None)  # A path on the author's machine has no place in a published model.
    path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
