"""The HSIVI community pipeline: a few-step sampler that needs only torch and Diffusers.

    pipe = DiffusionPipeline.from_pretrained(repo_id, trust_remote_code=True)

This file is saved with every sampler, as it is. Diffusers loads the scheduler from a file of its own, so nothing here
imports that.
"""

import contextlib
import copy
import hashlib
import inspect
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from diffusers import (
    AutoencoderKL,
    DiffusionPipeline,
    DiTTransformer2DModel,
    ImagePipelineOutput,
    ModelMixin,
    SchedulerMixin,
    UNet1DModel,
    UNet2DConditionModel,
    UNet2DModel,
    VQModel,
)
from diffusers.utils.torch_utils import randn_tensor
from PIL import Image
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

# Diffusers' own networks take labels by the first name. The condition of the second joins their input's channels.
LABELS, CHANNELS = "class_labels", "condition"
# Two conditions of a sample's shape: which of its entries are given, and their values.
KNOWN_MASK, KNOWN_VALUES = "known_mask", "known_values"
STOCK_NETWORKS = ("UNet2DModel", "UNet2DConditionModel", "UNet1DModel", "DiTTransformer2DModel")


def stock_class(thing: object) -> Any:
    """Its class, or the nearest ancestor that is Diffusers' own."""
    kind = type(getattr(thing, "_orig_mod", thing))
    return next((each for each in kind.__mro__ if each.__module__.startswith("diffusers.")), kind)


def stock_name(network: nn.Module) -> str | None:
    """Which of the `STOCK_NETWORKS` it is or derives from. None for a plain module."""
    kind = stock_class(network)
    return kind.__name__ if kind.__name__ in STOCK_NETWORKS and kind.__module__.startswith("diffusers.") else None


def settings_of(component: Any) -> dict[str, Any]:
    """Its config as its own class reads it, where a value that was set as an attribute counts."""
    return {name: getattr(component.config, name, value) for name, value in component.config.items()}


def with_known(x: Tensor, conditions: Mapping[str, Tensor]) -> Tensor:
    """With any entries that are given in their places."""
    if KNOWN_MASK not in conditions:
        return x
    return torch.where(conditions[KNOWN_MASK].bool(), conditions[KNOWN_VALUES].to(x.dtype), x)


def call_network(
    network: nn.Module, x: Tensor, timesteps: Tensor, conditions: Mapping[str, Tensor], condition_first: bool
) -> Tensor:
    """network(x, timesteps, **conditions) in float32, for x (N, ...) and timesteps (N,).

    The network gets copies, since it may change its arguments in place. It sees given entries clean in x, and gets
    their two conditions only if its `forward` names them.
    """
    x, timesteps = with_known(x, conditions).clone(), timesteps.clone()
    inputs: dict[str, Any] = {
        name: rows.to(x.dtype if rows.is_floating_point() else rows.dtype, copy=True)
        for name, rows in conditions.items()
    }
    if KNOWN_MASK in inputs:
        inputs[KNOWN_VALUES] = with_known(torch.zeros_like(x), conditions)
        named = inspect.signature(getattr(network, "_orig_mod", network).forward).parameters
        inputs = {key: rows for key, rows in inputs.items() if key in named or key not in (KNOWN_MASK, KNOWN_VALUES)}
    if name := stock_name(network):
        if (condition := inputs.pop(CHANNELS, None)) is not None:
            x = torch.cat([condition, x] if condition_first else [x, condition], 1)
        if added := {key: inputs.pop(key) for key in ("text_embeds", "time_ids", "image_embeds") if key in inputs}:
            inputs["added_cond_kwargs"] = added
        inputs = ({LABELS: None} if name == "UNet2DModel" else {}) | inputs | {"return_dict": False}
    output = network(x, timesteps, **inputs)
    if not isinstance(output, Tensor):
        output = output.sample if hasattr(output, "sample") else output[0]
    return output.float()


Images = Image.Image | np.ndarray | Tensor | Sequence[Image.Image | np.ndarray | Tensor]
Autoencoder: TypeAlias = VQModel | AutoencoderKL | None


def image_shape(shape: tuple[int, ...], vqvae: Autoencoder) -> tuple[int, ...]:
    """(C, H, W) of the image that a sample of `shape` stands for."""
    if vqvae is None:
        return shape
    factor = 2 ** (len(vqvae.config.block_out_channels) - 1)
    return vqvae.config.in_channels, shape[1] * factor, shape[2] * factor


def _latent_units(vqvae: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The scale and the shift that turn a sample into its decoder's input."""

    def by_channel(name: str, default: float) -> Tensor:
        values = getattr(vqvae.config, name, None)
        return torch.as_tensor(default if values is None else values, dtype=torch.float32).view(-1, 1, 1)

    scale = by_channel("latents_std", 1) / vqvae.config.scaling_factor
    return scale.to(like.device), (by_channel("latents_mean", 0) + by_channel("shift_factor", 0)).to(like.device)


def _needs_float32(vqvae: Any) -> bool:
    return bool(getattr(vqvae.config, "force_upcast", False))


def _upcast(vqvae: Any) -> None:
    """A decoder that says it overflows in float16 goes back to float32."""
    if vqvae is not None and _needs_float32(vqvae) and vqvae.dtype == torch.float16:
        nn.Module.to(vqvae, torch.float32)


def _run_autoencoder(vqvae: Any, method: Callable[[Tensor], Any], x: Tensor) -> Any:
    _upcast(vqvae)
    with torch.autocast(x.device.type, enabled=False) if _needs_float32(vqvae) else contextlib.nullcontext():
        return method(x.to(vqvae.dtype))[0]


def decode(x: Tensor, vqvae: Autoencoder, image_range: Sequence[float] | None) -> Tensor:
    """The end of a chain as images (N, C, H, W) in [0, 1]. Data with no `image_range` keep their own values."""
    if vqvae is not None:
        scale, shift = _latent_units(vqvae, x)
        x = _run_autoencoder(vqvae, vqvae.decode, x * scale + shift)
    if image_range is None:
        return x.float()
    return ((x.float() - image_range[0]) / (image_range[1] - image_range[0])).clamp(0, 1)


def encode(data: Tensor, vqvae: Autoencoder, image_range: Sequence[float] | None) -> Tensor:
    """The inverse of `decode`."""
    if image_range is not None:
        data = image_range[0] + data * (image_range[1] - image_range[0])
    if vqvae is None:
        return data
    code, (scale, shift) = _run_autoencoder(vqvae, vqvae.encode, data), _latent_units(vqvae, data)
    return ((code if isinstance(code, Tensor) else code.mode()).float() - shift) / scale


Fit = Callable[[Image.Image, tuple[int, ...]], Tensor]


def read_images(images: Images, shape: tuple[int, ...], name: str, fit: Fit) -> Tensor:
    """As (N, C, H, W) in [0, 1]. PIL images are `fit` to `shape`. Arrays have their channels last."""
    listed: list[Any] = list(images) if isinstance(images, list | tuple) else [images]
    if not listed or not all(isinstance(image, Image.Image | np.ndarray | Tensor) for image in listed):
        raise ValueError(f"{name} must be a PIL image, an array, a tensor, or a list of them.")
    return torch.cat([_as_batch(image, shape, name, fit) for image in listed])


def _as_batch(image: Image.Image | np.ndarray | Tensor, shape: tuple[int, ...], name: str, fit: Fit) -> Tensor:
    if isinstance(image, Image.Image):
        return fit(image, shape)[None] / 255
    x = _channels_first(image, shape).cpu()
    if x.shape[-2:] != shape[1:] or x.ndim not in (3, 4):
        raise ValueError(f"Each {name} must have (channels, height, width) {shape}, not {tuple(x.shape)}: resize it.")
    x = x.reshape(-1, *x.shape[-3:])
    x = x / 255 if x.dtype == torch.uint8 and x.max() > 1 else x.float()
    if not ((x >= 0) & (x <= 1)).all():
        raise ValueError(f"{name} has values from {float(x.min()):g} to {float(x.max()):g}. Scale them to [0, 1].")
    if x.shape[1] == shape[0]:
        return x
    if x.shape[1] > 4 or shape[0] not in (1, 3, 4):
        raise ValueError(f"Each {name} must have {shape[0]} channel(s), not {x.shape[1]}.")
    pictures = (255 * x).round().byte().permute(0, 2, 3, 1).squeeze(3).numpy()
    return torch.cat([_as_batch(Image.fromarray(picture), shape, name, fit) for picture in pictures])


def _channels_first(x: np.ndarray | Tensor, shape: tuple[int, ...]) -> Tensor:
    channels_last = isinstance(x, np.ndarray) and x.shape[-3:-1] == shape[1:] and x.shape[-1] <= max(4, shape[0])
    x = torch.tensor(np.ascontiguousarray(x)) if isinstance(x, np.ndarray) else x
    if channels_last:
        return x.movedim(-1, -3)
    return x.unsqueeze(-3) if x.ndim == 2 or (x.ndim == 3 and shape[0] == 1) else x


def _touched(mask: Tensor, size: tuple[int, ...]) -> Tensor:
    """At a latent's size: true where any part of a cell is."""
    return F.adaptive_max_pool2d(mask.any(1, keepdim=True).float(), list(size)).bool()


def read_mask(mask: Images, size: tuple[int, ...], sample_size: tuple[int, ...], fit: Fit) -> Tensor:
    """(N, 1, H, W) at a sample's size: true where the mask is white, and so is to be painted."""
    gray = read_images(mask, (1, *size), "mask_image", fit)
    painted = _touched(gray >= 0.5, sample_size)
    for alike, kept in ((painted, "nothing"), (~painted, "everything")):
        if alike.flatten(1).all(1).any():
            warnings.warn(f"A mask_image keeps {kept} of its image. White is painted, and black is kept.", stacklevel=5)
    return painted


def read_values(values: Any, shape: tuple[int, ...], name: str) -> Tensor:
    """One sample that is no picture, or several, as (N, *shape)."""
    if not isinstance(values, np.ndarray | Tensor) or shape not in (values.shape, values.shape[1:]):
        raise ValueError(
            f"This sampler's samples are no pictures: pass {name} as a tensor of shape {shape}, or several."
        )
    return torch.as_tensor(values).float().reshape(-1, *shape)


def steps_at_strength(steps: int, strength: float) -> int:
    """How many of the last steps are taken, as in Diffusers."""
    if not 0 <= strength <= 1 or int(steps * strength + 1e-9) < 1:
        raise ValueError(
            f"strength cannot be {strength} with {steps} step(s). Set it from 1/{steps} to 1, or take more."
        )
    return int(steps * strength + 1e-9)


class SamplerModule(nn.Module):
    """It shares its networks with a pipeline. It draws no noise, and reads no value back from the device.

    Attributes:
        noise_shape: Of one sample's standard noise: (steps, *sample_shape).
    """

    def __init__(self, unet: nn.Module, vqvae: Any, scheduler: Any, decodes: bool) -> None:
        super().__init__()
        device = next(unet.parameters()).device
        config, signature, timesteps = scheduler.config, scheduler.signature, scheduler.timesteps
        self.unet, self.vqvae, self.layers = unet, vqvae if decodes else None, scheduler.layers().to(device)
        self.noise_shape, self.training = (len(timesteps), *signature.shape), False
        self._classes, self._conditions = signature.classes and signature.classes.name, list(signature.conditions)
        self._condition_first = config.condition_first
        self._image_range = config.image_range if decodes and config.pictures else None
        _upcast(self.vqvae)

    def forward(
        self, noise: Tensor, class_labels: Tensor | None = None, condition: Tensor | Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """From noise (N, steps, *sample_shape), and one row for each sample of all that the pipeline takes."""
        if noise.shape[1:] != self.noise_shape:
            raise ValueError(f"noise must have shape (N, {', '.join(map(str, self.noise_shape))}).")
        conditions, dtype = self._named_conditions(class_labels, condition), next(self.unet.parameters()).dtype
        plan, (x, chain) = self.layers.plan, self.layers.begin(noise[:, 0].float(), self.layers.chain(conditions))
        for i in range(plan.steps):
            inputs, times = (x * plan.input_scales[i]).to(dtype), plan.timesteps[i].expand(x.shape[0])
            output = call_network(self.unet, inputs, times, conditions, self._condition_first)
            layer, clean, chain = self.layers(i, x, output, chain)
            if i + 1 < plan.steps:
                x = layer.draw(noise[:, i + 1].float())
        return decode(with_known(clean, conditions), self.vqvae, self._image_range)

    def _named_conditions(self, class_labels: Tensor | None, condition: Any) -> dict[str, Tensor]:
        only = self._conditions[0] if self._conditions else ""
        conditions = {only: condition} if torch.is_tensor(condition) else dict(condition or {})
        if class_labels is not None:
            conditions[self._classes or ""] = class_labels
        names = [self._classes, *self._conditions] if self._classes else self._conditions
        if sorted(conditions) != sorted(names):
            takes = ["class_labels" if name == self._classes else f"the condition {name}" for name in names]
            raise ValueError(f"This sampler takes {' and '.join(['noise', *takes])}: pass those, and nothing else.")
        return conditions


def batch_shape(
    shape: tuple[int, ...],
    batch_size: int | None,
    generator: object,
    latents: Tensor | None,
    conditions: Mapping[str, Any],
) -> tuple[int, ...]:
    """(N, *shape), with the N that all arguments agree on. Each row of a condition serves an equal share of them."""
    if not isinstance(batch_size, int | np.integer | None):
        raise ValueError(
            f"This sampler takes no prompt: its first argument is batch_size, which cannot be a "
            f"{type(batch_size).__name__}. Call it as pipe(batch_size=4), with any class_labels or condition."
        )
    if latents is not None and latents.shape[1:] != shape:
        raise ValueError(f"latents must have shape (N, {', '.join(map(str, shape))}), not {tuple(latents.shape)}.")
    counts = {
        "batch_size": batch_size,
        "latents": None if latents is None else len(latents),
        "generator": len(generator) if isinstance(generator, list) else None,
    }
    rows = {name: len(each) for name, each in conditions.items() if each is not None and len(each) != 1}
    asked = {name: count for name, count in counts.items() if count is not None}
    total, every = max(asked.values() or rows.values(), default=1), asked | rows
    agree = len(set(asked.values())) <= 1 and len(set(rows.values())) <= 1
    if not agree or min(every.values(), default=1) < 1 or any(total % count for count in rows.values()):
        raise ValueError(f"These must ask for the same number of images, one or more for each condition: {every}.")
    return total, *shape


PROBE_SIZE = 32  # The numbers that are kept of an output.
PROBE_TOLERANCE = 5e-3  # Of their size, in float32 on a CPU.
PROBE_CAUSES = {
    "unet": "Build it with the teacher's own arguments, with no adapter that its weights already hold",
    "vqvae": "Build it as the teacher's decoder was built",
    "scheduler": "Its config or its code has been changed, so download or copy the sampler again",
}


def _fixed_noise(*shape: int) -> Tensor:
    """NumPy's first generator gives the same numbers in every release."""
    return torch.from_numpy(np.random.RandomState(0).standard_normal(shape)).float()


def _fixed_conditions(signature: Any) -> dict[str, Tensor]:
    """One row of each, which owes nothing to a user's."""
    conditions = {signature.classes.name: torch.tensor(signature.classes.labels[:1])} if signature.classes else {}
    for name, spec in signature.conditions.items():
        shape = spec.get("example_shape") or [abs(size) for size in spec["shape"]]
        (black, white), shares = spec.get("range") or (0, 1), _fixed_noise(1, *shape).sigmoid()
        values = shares > 0.5 if spec["dtype"] == "bool" or name == KNOWN_MASK else black + (white - black) * shares
        conditions[name] = values.to(getattr(torch, spec["dtype"]))
    return conditions


class _InFloat32(TorchFunctionMode):
    """Each operation takes its tensors in float32. A CPU would take minutes over a large network in half precision."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widened(x: Tensor) -> Tensor:
            return x.float() if x.dtype in (torch.float16, torch.bfloat16) else x

        args, kwargs = tree_map_only(Tensor, widened, (args, kwargs or {}))
        return func(*args, **kwargs)


@contextlib.contextmanager
def _as_loaded(model: nn.Module) -> Iterator[None]:
    """In eval mode."""
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        if was_training:
            model.train()


@torch.no_grad()
def probe(name: str, component: Any, scheduler: Any) -> dict[str, Any]:
    """A few sums of a component's "output" for one fixed input, and the "tolerance" that its precision needs."""
    scheduler, tolerance = copy.copy(scheduler), PROBE_TOLERANCE
    scheduler.set_timesteps()
    x, conditions = _fixed_noise(1, *scheduler.signature.shape), _fixed_conditions(scheduler.signature)
    if name == "scheduler":
        x = scheduler.condition_noise(x, condition=conditions)
        for timestep in scheduler.timesteps:
            output = scheduler.scale_model_input(x, timestep)
            x = scheduler.step(output, timestep, x, torch.Generator()).pred_original_sample.asinh()
    else:
        model = getattr(component, "_orig_mod", component)
        weights = list(model.parameters())
        device, dtypes = weights[0].device, {weight.dtype for weight in weights}
        roundings = [torch.finfo(dtype).eps if dtype.is_floating_point else 1 for dtype in dtypes]
        if device.type != "cpu":  # A GPU may multiply with the precision of float16.
            roundings.append(torch.finfo(torch.float16).eps)
        tolerance = max(tolerance, 24 * max(roundings))
        precision = _InFloat32() if dtypes & {torch.float16, torch.bfloat16} else contextlib.nullcontext()
        x = x.to(device, torch.promote_types(weights[0].dtype, torch.float32))
        with _as_loaded(model), torch.compiler.set_stance("force_eager"), torch.autocast(device.type, enabled=False):
            if name == "vqvae":
                scale, shift = _latent_units(model, x)
                unquantised = {"force_not_quantize": True} if isinstance(model, VQModel) else {}
                with precision:
                    x = model.decode(x[..., :8, :8] * scale + shift, **unquantised)[0]
            else:
                on_device = {key: rows.to(device) for key, rows in conditions.items()}
                with precision:
                    timestep = scheduler.timesteps[-1:].to(device)
                    x = call_network(model, x, timestep, on_device, scheduler.config.condition_first)
    values = x.cpu().flatten().double() * _fixed_noise(x.numel())
    sums = F.pad(values, (0, -len(values) % PROBE_SIZE)).view(-1, PROBE_SIZE).sum(0)
    return {"output": sums.float().tolist(), "tolerance": tolerance}


def _latest_class(thing: object) -> Any:
    """Diffusers runs a stored sampler's code anew for each class that it loads, and pickle knows only the latest."""
    return getattr(sys.modules.get(type(thing).__module__), type(thing).__qualname__, type(thing))


class HSIVIPipeline(DiffusionPipeline):
    """A few-step sampler, distilled by hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023).

    Args:
        unet: The network that all layers share: one of Diffusers', or any module.
        scheduler: The plan of each number of steps.
        vqvae: The decoder, if the teacher works on latents.
        probes: What each component gave for one fixed input when it was saved. Loading checks that it still does.
    """

    model_cpu_offload_seq = "unet->vqvae"
    _optional_components: ClassVar[list[str]] = ["unet", "vqvae"]  # A custom one arrives as None unless it is passed.
    _callback_tensor_inputs: ClassVar[list[str]] = ["latents", "pred_original_sample"]
    _error: ClassVar[type[ValueError]] = ValueError
    _interrupt, _num_timesteps = False, 0

    def __init__(
        self,
        # `from_pipe` passes on only the classes that are named here.
        unet: UNet2DModel | UNet2DConditionModel | UNet1DModel | DiTTransformer2DModel | nn.Module,
        scheduler: SchedulerMixin,
        vqvae: VQModel | AutoencoderKL | None = None,
        probes: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler, vqvae=vqvae)
        self._check_components()
        if not isinstance(unet, ModelMixin):
            unet.eval()  # Diffusers loads its own models so.
        for name, stored in (probes or {}).items():
            self._check_probe(name, stored)
        if scheduler.config.warning:
            logging.getLogger(__name__).warning(scheduler.config.warning)

    # Diffusers asks each component for its device and its type, which a plain module does not know.
    @property
    def device(self) -> torch.device:
        return super().device if isinstance(self.unet, ModelMixin) else next(self.unet.parameters()).device

    @property
    def dtype(self) -> torch.dtype:
        return self.unet.dtype if isinstance(self.unet, ModelMixin) else next(self.unet.parameters()).dtype

    @property
    def num_timesteps(self) -> int:
        """Of the latest call."""
        return self._num_timesteps

    @property
    def interrupt(self) -> bool:
        """A callback sets `_interrupt` to end a call with the present estimate of its samples."""
        return self._interrupt

    def to(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(getattr(self.unet, "_orig_mod", self.unet), ModelMixin):
            return super().to(*args, **kwargs)
        kwargs.pop("silence_dtype_warnings", None)
        for model in (self.unet, self.vqvae):
            if model is not None:
                model.to(*args, **kwargs)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_latest_class(self),), vars(self)

    def _check_components(self) -> None:
        # By name, since each stored sampler has a copy of the class.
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
                    f"it as the teacher's was, load the weights in the subfolder `{name}`, and pass it as {name}= to "
                    "from_pretrained, in Python."
                )

    def _check_probe(self, name: str, stored: Mapping[str, Any]) -> None:
        if name not in PROBE_CAUSES or (component := getattr(self, name)) is None:
            return
        remedy = f"{PROBE_CAUSES[name]}. If you have changed it on purpose, pass probes=None to from_pretrained."
        try:
            found = probe(name, component, self.scheduler)
        except Exception as error:  # The user's own code may raise anything.
            raise self._error(
                f"This sampler's {name} fails on an input that it once took ({error}). {remedy}"
            ) from error
        then, now = (torch.tensor(each["output"], dtype=torch.float64) for each in (stored, found))
        gap = float((now - then).norm() / then.norm().clamp(min=1e-6))
        if not gap <= max(stored["tolerance"], found["tolerance"]):
            raise self._error(
                f"The output of this sampler's {name} differs by {gap:.1%} from when it was saved. {remedy}"
            )

    def _probes(self) -> dict[str, Any]:
        """A component that cannot take the fixed input, or gives no finite output for it, has none."""
        probes = {}
        for name in PROBE_CAUSES:
            with contextlib.suppress(Exception):
                found = probe(name, getattr(self, name), self.scheduler)
                if np.isfinite(found["output"]).all():
                    probes[name] = found
        return probes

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
                A multiple of the conditions' rows gives each row that many samples, one after another.
            generator: With one generator per image, an image does not depend on the rest of its batch.
            num_inference_steps: A number that the sampler was trained for. By default, the most.
            latents: The starting noise, (N, *sample_shape).
            class_labels: One class for all images, or one each, by number or by name. A sampler with classes needs it.
            condition: A dict of all that the network takes, by name, or the only one by itself. Each is one row for
                all samples, or one each. PIL images are prepared as the teacher's were; a tensor is used as it is.
            image: One to vary, or one each. PIL images are fitted to the sampler's size; arrays (H, W, C) and tensors
                (C, H, W) must have it, with values in [0, 1]. Samples that are no pictures are given as they are.
            mask_image: Likewise. White, or a stroke on transparency, is painted anew; the rest is kept from `image`.
            strength: The share of the steps that is taken, from a noised `image`. At 1, all that is not kept by a mask
                starts from noise. By default 0.8, or 1 with a mask.
            output_type: "pil"; "np" for (N, H, W, C) or "pt" for (N, C, H, W), both in [0, 1]; or "latent" for the
                chain's own values. Data that are no pictures keep their shape and values in "np" and "pt".
            return_dict: Whether to return an `ImagePipelineOutput`, or else a tuple.
            callback_on_step_end: Called as `f(pipeline, step, timestep, tensors)`; may return {"latents": ...}.
            callback_on_step_end_tensor_inputs: What `tensors` holds, of "latents" and "pred_original_sample".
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
            timesteps, original, mask = self._check_editing(scheduler.timesteps, image, mask_image, strength)
            if mask is not None and KNOWN_MASK in scheduler.signature.conditions:  # This sampler is trained for it.
                known = {KNOWN_MASK: ~mask.expand(-1, *self.sample_shape), KNOWN_VALUES: original}
                condition, mask = known | (condition or {}), None
            conditions = scheduler.read_conditions(class_labels, condition)
            counted = conditions | {"image": original, "mask_image": mask}
            shape = batch_shape(self.sample_shape, batch_size, generator, latents, counted)
        except ValueError as error:
            raise self._error(str(error)) from None
        self.scheduler.set_timesteps(num_inference_steps)  # For a callback to read, as in any pipeline.
        self._interrupt, self._num_timesteps = False, len(timesteps)

        def for_each_sample(rows: Tensor) -> Tensor:
            return rows.to(device).repeat_interleave(shape[0] // len(rows), 0)

        conditions = {name: for_each_sample(rows) for name, rows in conditions.items()}
        original, mask = (None if rows is None else for_each_sample(rows) for rows in (original, mask))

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
        x = scheduler.condition_noise(x, condition=conditions)
        x = kept(x, 0) if is_whole or original is None else scheduler.add_noise(original, x, timesteps[0])
        for step, timestep in enumerate(self.progress_bar(timesteps)):
            inputs, times = scheduler.scale_model_input(x, timestep).to(dtype), timestep.to(device).expand(len(x))
            output = call_network(self.unet, inputs, times, conditions, config.condition_first)
            stepped = scheduler.step(output, timestep, x, generator=generator)
            x = kept(stepped.prev_sample, step + 1)
            if callback_on_step_end is not None:
                offered = {"latents": x, "pred_original_sample": stepped.pred_original_sample}
                tensors = {name: offered[name] for name in callback_on_step_end_tensor_inputs}
                x = (callback_on_step_end(self, step, timestep, tensors) or {}).get("latents", x)
                if self._interrupt and step + 1 < len(timesteps):
                    x = kept(stepped.pred_original_sample, len(timesteps))
                    break

        x = with_known(x, conditions)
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
        if output_type not in (None, "pt", "latent"):
            raise self._error(f'output_type cannot be {output_type!r} for a module. Use "pt" or "latent".')
        scheduler = copy.copy(self.scheduler)
        try:
            scheduler.set_timesteps(num_inference_steps)
        except ValueError as error:
            raise self._error(str(error)) from None
        return SamplerModule(self.unet, self.vqvae, scheduler, decodes=output_type != "latent")

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Of one sample, and of its starting noise: (C, H, W) for pictures."""
        return self.scheduler.signature.shape

    @property
    def draws_pictures(self) -> bool:
        return bool(self.scheduler.config.pictures)

    def _convert(self, x: Tensor, output_type: str) -> Any:
        if not self.draws_pictures:
            x = decode(x, self.vqvae, None)
            return x if output_type == "pt" else x.cpu().numpy()
        pixels = decode(x, self.vqvae, self.scheduler.config.image_range)
        if output_type == "pt":
            return pixels.to(self.dtype)
        array = pixels.permute(0, 2, 3, 1).cpu().numpy()
        return self.numpy_to_pil(array) if output_type == "pil" else array

    def _check_editing(
        self, timesteps: Tensor, image: Images | None, mask_image: Images | None, strength: float | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The timesteps to take, the images as samples, and where to paint them."""
        shape, preparation = image_shape(self.sample_shape, self.vqvae), self.scheduler.preparation
        if image is None:
            if mask_image is not None or strength is not None:
                raise ValueError("mask_image and strength say how to change an image: pass image too.")
            return timesteps, None, None
        default = 0.8 if mask_image is None else 1
        timesteps = timesteps[-steps_at_strength(len(timesteps), default if strength is None else strength) :]
        if not self.draws_pictures:
            mask = None if mask_image is None else read_values(mask_image, shape, "mask_image") >= 0.5
            if mask is not None and self.vqvae is not None:
                mask = _touched(mask, self.sample_shape[1:])
            values = read_values(image, shape, "image").to(self._execution_device)
            return timesteps, encode(values, self.vqvae, None), mask
        mask, pixels = None, read_images(image, shape, "image", preparation.pixels).to(self._execution_device)
        if mask_image is not None:
            mask = read_mask(mask_image, shape[1:], self.sample_shape[1:], preparation.mask_pixels)
        return timesteps, encode(pixels, self.vqvae, self.scheduler.config.image_range), mask

    def push_to_hub(
        self,
        repo_id: str,
        commit_message: str | None = None,
        private: bool | None = None,
        *args: Any,
        push_user_data: bool = False,
        **kwargs: Any,
    ) -> str:
        if (reason := self.scheduler.config.private) and not push_user_data:
            raise self._error(
                f"This sampler is not pushed, since {reason}. To push it anyway, pass push_user_data=True."
            )
        if private is None and self.scheduler.config.had_user_data:
            private = True
        return super().push_to_hub(repo_id, commit_message, private, *args, **kwargs)

    def _check_saving(self, folder: Path) -> None:
        """That the sampler would load again, and that no other model's files are in its way."""
        self._check_components()
        for name in ("unet", "vqvae"):
            if name in self.scheduler.config.custom_components or (model := getattr(self, name)) is None:
                continue
            if any(hasattr(part, "get_base_layer") for part in model.modules()):
                raise self._error(
                    f"This sampler's {name} has an adapter, whose layers would not load again. Merge it first: "
                    f"pipe.{name}.fuse_lora(), and then pipe.{name}.unload_lora()."
                )
        index = folder / self.config_name
        patterns = (self.config_name, "scheduler/*config.json", "unet/*", "vqvae/*")
        taken = [file for pattern in patterns for file in folder.glob(pattern)]
        if taken and not (index.is_file() and b"HSIVIPipeline" in index.read_bytes()):
            raise self._error(f"{taken[0]} is of another model, so it is not replaced. Save into another folder.")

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
        folder = Path(save_directory)
        self._check_saving(folder)
        if variant is None and any((folder / name).exists() for name in ("evaluation.json", "run.json", "samples.png")):
            raise self._error(f"{folder} holds the figures of the weights that are there. Save into another folder.")
        self.scheduler.save_pretrained(folder / "scheduler")
        _edit_config(folder / "scheduler" / self.scheduler.config_name, _changed_settings(self.scheduler))
        self.save_config(folder)
        # Diffusers looks for a pipeline's code at the top, and for a component's code in that component's folder.
        scheduler_module = _save_code(self.scheduler.source_file, folder / "scheduler", "scheduling_hsivi")
        index: dict[str, Any] = {
            "_class_name": [_save_code(__file__, folder, "pipeline_hsivi"), "HSIVIPipeline"],
            "scheduler": [scheduler_module, "HSIVIScheduler"],
            "probes": self._probes(),
        }
        for name in ("unet", "vqvae"):
            if (model := getattr(self, name)) is not None:
                with _as_loaded(model):
                    _save_model(getattr(model, "_orig_mod", model), folder / name, variant, max_shard_size)
                is_custom = name in self.scheduler.config.custom_components
                index[name] = [None, None] if is_custom else ["diffusers", stock_class(model).__name__]
        _edit_config(folder / self.config_name, index)


def _save_code(source_file: str, folder: Path, stem: str) -> str:
    """Returns its module's name, which follows from the code: Diffusers runs all code of one name in one module."""
    source = Path(source_file).read_bytes()
    module = f"{stem}_{hashlib.sha256(source).hexdigest()[:8]}"
    (folder / f"{module}.py").write_bytes(source)
    return module


def _changed_settings(component: Any) -> dict[str, Any]:
    """Those that were set as attributes, which Diffusers obeys and does not save."""
    return {name: value for name, value in settings_of(component).items() if value is not component.config[name]}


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
        _edit_config(folder / "config.json", _changed_settings(model))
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
