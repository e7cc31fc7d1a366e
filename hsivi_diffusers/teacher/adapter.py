"""Load a teacher from whatever the user has."""

import functools
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import diffusers
import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_TOP, Shift, place_levels
from hsivi_diffusers.data.conditions import load_conditions
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.sampling.community import sample_shape, stock_class
from hsivi_diffusers.sampling.editing import decode, encode
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.teacher import network
from hsivi_diffusers.teacher.conditioning import Conditioning
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.models import load_model, load_stored_unet
from hsivi_diffusers.teacher.origin import Origin, trace
from hsivi_diffusers.teacher.schedule import make_schedule
from hsivi_diffusers.teacher.source import TeacherFiles, locate
from hsivi_diffusers.teacher.support import BARE_WEIGHTS, check_decoder, check_unet, left_behind, schedule_options

__all__ = ["Teacher", "Usage", "load_teacher"]


class Usage(NamedTuple):
    """What a teacher's files cannot say about it. All but the last are options of a run, by the same names.

    Args:
        hold_out: Whether to keep some conditions from training, and to measure on those alone.
    """

    conditions: str | None = None
    condition_first: bool = False
    guidance_scale: float = 1.0
    null_class: int | None = None
    latent_scale: float | None = None
    hold_out: bool = True


@dataclass(frozen=True)
class Teacher:
    """A frozen float32 denoiser, the decoder of its samples if they are latents, and where it came from.

    Args:
        notes: What was assumed or left out in loading it, for its user to read.
        license_files: Those that its card links to, by their paths.
    """

    denoiser: Denoiser
    decoder: Any
    origin: Origin
    notes: tuple[str, ...] = ()
    license_files: Mapping[str, bytes] = field(default_factory=dict)

    @torch.no_grad()
    def images(self, x: Tensor) -> Tensor:
        """Clean samples as images in [0, 1]."""
        device, image_range = self.denoiser.device, self.denoiser.schedule.image_range
        batches = [x] if self.decoder is None else x.split(4)  # Decoded, a batch can be 64 times as large.
        return torch.cat([decode(batch.to(device), self.decoder, image_range) for batch in batches])

    @torch.no_grad()
    def samples(self, images: Tensor) -> Tensor:
        """The inverse of `images`."""
        device, image_range = self.denoiser.device, self.denoiser.schedule.image_range
        return torch.cat([encode(batch.to(device), self.decoder, image_range) for batch in images.split(4)])

    def levels(self, num_steps: int, top: int = PAPER_TOP, power: float = 2, shift: Shift = Shift()) -> list[int]:
        most = len(self.denoiser.abar) - 1
        if not isinstance(num_steps, int) or not 1 <= num_steps <= most:
            raise HSIVIError(f"num_steps cannot be {num_steps!r} for this teacher. Set --num_steps from 1 to {most}.")
        return place_levels(self.denoiser.abar, num_steps, top, power, shift)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells this teacher from any other, wherever it is kept."""
        schedule = self.denoiser.schedule
        digest = hashlib.sha256(f"{schedule.prediction_type} {schedule.abar.cpu().double().mean():.4f}".encode())
        for _, weight in sorted(self.denoiser.state_dict().items()):
            digest.update(weight.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]

    @functools.cached_property
    def behaviour(self) -> str:
        """Also tells apart what that fingerprint cannot: decoders, configs and patches. It can differ by device."""
        digest, probe = hashlib.sha256(self.fingerprint.encode()), network.trial(self.denoiser)
        weights = [] if self.decoder is None else self.decoder.state_dict().values()
        for values in (probe, self.images(self.denoiser.blank(1)[0]), *weights):
            digest.update(values.cpu().half().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]

    def custom_components(self, sampler: Path) -> dict[str, Any]:
        """What `from_pretrained` must be given to load a sampler of this teacher."""
        parts = {"vqvae": self.decoder}
        if "unet" in self.denoiser.custom:
            parts["unet"] = load_stored_unet(self.denoiser.trainable_copy().network, sampler)
        return {name: parts[name] for name in self.denoiser.custom}

    def require_conditions(self) -> None:
        conditioning = self.denoiser.conditioning
        if conditioning.channels and conditioning.conditions is None:
            raise HSIVIError(
                f"The teacher's UNet has in_channels {self.denoiser.shape[0] + conditioning.channels}, of which "
                f"{conditioning.channels} hold a condition. Set --conditions to examples of that condition."
            )


class _Parts(NamedTuple):
    unet: Any
    schedule: Mapping[str, Any]
    decoder: Any
    origin: Origin
    license_files: Mapping[str, bytes]
    notes: list[str]
    abar: Tensor | None = None
    original: Any = None  # The user's own network, if `unet` is a copy of one.


def load_teacher(source: Any, usage: Usage = Usage(), device: torch.device | None = None) -> Teacher:
    """From a folder, a repo id, a pipeline or a `(unet, scheduler)` pair. Objects are copied, never changed."""
    parts = _find_parts(source)
    unet, config = parts.unet, parts.schedule
    if not all(weight.isfinite().all() for weight in unet.parameters()):
        raise HSIVIError("The teacher's weights are not all finite. Use a checkpoint from before it diverged.")
    schedule = make_schedule(config, parts.abar)
    if unet.config.get("time_embedding_type") == "fourier" and config["kind"] == "betas":
        schedule.network_timesteps.clamp_(min=1)  # Such a network takes the timestep's logarithm, and divides by it.
    conditioning = _conditioning(unet, config, usage)
    clip = config.get("clip_sample_range", 1.0) if config["clip_sample"] and parts.decoder is None else None
    shape = sample_shape(unet, conditioning.channels)
    denoiser = Denoiser(unet, schedule, shape, conditioning, clip)
    denoiser.requires_grad_(False).to(device or unet.device)
    notes = [*parts.notes, *_prepare_decoder(parts.decoder, usage.latent_scale, denoiser.device)]

    if not network.trial(denoiser).isfinite().all():
        raise HSIVIError("The teacher's output is not finite. Give it the scheduler that it was trained with.")
    if parts.original is not None:
        network.check_independent(denoiser, parts.original)
        denoiser.custom = network.custom_parts(denoiser, parts.decoder)
    for name in denoiser.custom:
        notes.append(f"The `{name}` is a subclass or is patched, and stays so. Loading will need `{name}=`.")
    return Teacher(denoiser, parts.decoder, parts.origin, tuple(notes), parts.license_files)


def _find_parts(source: Any) -> _Parts:
    if isinstance(source, str | os.PathLike):
        source = locate(source)
    if isinstance(source, TeacherFiles):
        return _from_files(source)
    if isinstance(source, tuple | list) and len(source) == 2:
        return _from_objects(*source)
    if isinstance(source, diffusers.DiffusionPipeline):
        names = [name for name, entry in source.config.items() if isinstance(entry, tuple | list) and name[0] != "_"]
        components = {name: part for name in names if (part := getattr(source, name, None)) is not None}
        unet = components.get("unet", components.get("transformer"))
        decoder = components.get("vqvae", components.get("vae"))
        parts = _from_objects(unet, components.get("scheduler"), decoder, source.config.get("_name_or_path"))
        return parts._replace(notes=left_behind(components))
    if isinstance(source, torch.nn.Module | Mapping):
        return _from_objects(source, scheduler=None)
    raise HSIVIError(
        f"The teacher cannot be a {type(source).__name__}. Give a folder, a repo id, a pipeline or (unet, scheduler)."
    )


def _from_files(files: TeacherFiles) -> _Parts:
    decoder = None
    if files.decoder is not None:
        config = read_json(files.decoder[0].with_name("config.json"))
        decoder = load_model(getattr(diffusers, config["_class_name"]), *files.decoder)
    unet = load_model(diffusers.UNet2DModel, *files.unet)
    return _Parts(unet, files.schedule, decoder, files.origin, files.license_files, files.notes)


def _from_objects(unet: Any, scheduler: Any, decoder: Any = None, loaded_from: object = None) -> _Parts:
    if isinstance(unet, Mapping):
        raise HSIVIError(f"The teacher is a state dict. {BARE_WEIGHTS}")
    unet = network.unwrap(unet)
    name = "UNet2DModel" if isinstance(unet, diffusers.UNet2DModel) else type(unet).__name__
    check_unet(name, getattr(unet, "config", {}))
    if not isinstance(scheduler, diffusers.SchedulerMixin):
        raise HSIVIError("A UNet alone has no noise schedule. Pass (unet, scheduler), with the scheduler it learnt on.")
    schedule = schedule_options(stock_class(scheduler).__name__, scheduler.config)
    if decoder is not None:
        check_decoder(stock_class(decoder).__name__)
        decoder = network.own_copy(decoder)
    abar = getattr(scheduler, "alphas_cumprod", None)
    origin = trace(loaded_from or unet.config.get("_name_or_path"))
    return _Parts(network.own_copy(unet), schedule, decoder, *origin, [], abar, unet)


def _conditioning(unet: Any, schedule: Mapping[str, Any], usage: Usage) -> Conditioning:
    inputs, outputs, classes = unet.config.in_channels, unet.config.out_channels, unet.config.num_class_embeds or 0
    # An output of twice a sample's channels holds a variance too. Schedulers say so, but some say it in vain.
    learned = str(schedule.get("variance_type")).startswith("learned") and (inputs != outputs or usage.conditions)
    channels = inputs - (outputs // 2 if outputs == 2 * inputs or (learned and outputs % 2 == 0) else outputs)
    if channels < 0:
        raise HSIVIError(
            f"The teacher's UNet has in_channels {inputs} and out_channels {outputs}, so its output is no prediction "
            "for its input. Use a teacher that puts out a sample's channels, or twice as many with a variance."
        )
    if not channels and (usage.conditions or usage.condition_first):
        raise HSIVIError("The teacher's UNet has no channels for a condition. Leave --conditions and its order out.")
    if usage.null_class is not None and not (classes > 1 and usage.null_class < classes):
        remedy = f"Set it from 0 to {classes - 1}" if classes > 1 else "It has no classes, so leave that out"
        raise HSIVIError(f"The teacher does not know the --null_class {usage.null_class}. {remedy}.")
    if usage.guidance_scale != 1 and usage.null_class is None:
        raise HSIVIError("--guidance_scale needs the label that stood for no class in training. Set --null_class.")
    conditions = None
    if usage.conditions is not None:
        conditions = load_conditions(usage.conditions, (channels, *sample_shape(unet)[1:]))
    return Conditioning(
        classes, usage.null_class, usage.guidance_scale, channels, usage.condition_first, conditions, usage.hold_out
    )


def _prepare_decoder(decoder: Any, scale: float | None, device: torch.device) -> list[str]:
    """Settle the scale of the latents, and return a note on it."""
    if decoder is None:
        if scale is not None:
            raise HSIVIError("The teacher has no decoder, so it has no latents to scale. Leave --latent_scale out.")
        return []
    decoder.eval().requires_grad_(False).to(device)
    reason = "as --latent_scale says"
    if scale is None:
        scale, reason = decoder.config.scaling_factor, "as the decoder's config says"
        if isinstance(decoder, diffusers.VQModel) and "scaling_factor" in decoder.config.get("_use_default_values", ()):
            # Decoders older than this key take unscaled latents; today's default is Stable Diffusion's factor.
            scale, reason = 1.0, "since the decoder's config gives no scaling_factor"
    decoder.register_to_config(scaling_factor=scale, _use_default_values=[])
    return [f"Latents are divided by {scale:g} for decoding, {reason}. If the pictures look wrong, set --latent_scale."]
