"""Load a teacher from whatever the user has, and choose the precision in which it runs."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import diffusers
import torch
from torch import Tensor

from hsivi_diffusers.bridge import PAPER_TOP, Shift, place_levels
from hsivi_diffusers.data.dataset import Dataset, Space
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.precision import DTYPES, choose_layout, choose_precision, has_bf16
from hsivi_diffusers.options.commands import DataOptions
from hsivi_diffusers.pipeline_hsivi import CHANNELS, decode, encode, image_shape, settings_of, stock_class, stock_name
from hsivi_diffusers.storage.files import read_json
from hsivi_diffusers.teachers import copies
from hsivi_diffusers.teachers.conditioning import Usage, make_conditioning
from hsivi_diffusers.teachers.copies import load_model, trial
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.kinds import CONVENTIONS, WRAPPER, kind_of
from hsivi_diffusers.teachers.schedule import make_schedule
from hsivi_diffusers.teachers.source import (
    BARE_WEIGHTS,
    Origin,
    TeacherFiles,
    check_decoder,
    left_behind,
    locate,
    network_name,
    schedule_options,
    trace,
)


@dataclass(frozen=True)
class Teacher:
    """A frozen float32 denoiser, the decoder of its samples if they are latents, and where it came from.

    Args:
        schedule: Its scheduler's config, as `schedule_options` gives it.
        notes: What was assumed or left out in loading it, for its user to read.
        warnings: Signs that it is not being used as it was trained.
        license_files: Those that its card links to, by their paths.
    """

    denoiser: Denoiser
    decoder: Any
    origin: Origin
    schedule: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    license_files: Mapping[str, bytes] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @torch.no_grad()
    def decoded(self, x: Tensor, image_range: Sequence[float] | None = None) -> Tensor:
        """Clean samples as the data that they stand for."""
        batches = [x] if self.decoder is None else x.split(4)  # Decoded, a batch can be 64 times as large.
        return torch.cat([decode(batch.to(self.denoiser.device), self.decoder, image_range) for batch in batches])

    def images(self, x: Tensor) -> Tensor:
        """Clean samples as images in [0, 1]."""
        return self.decoded(x, self.denoiser.schedule.image_range)

    @torch.no_grad()
    def samples(self, images: Tensor) -> Tensor:
        """The inverse of `images`."""
        device, image_range = self.denoiser.device, self.denoiser.schedule.image_range
        return torch.cat([encode(batch.to(device), self.decoder, image_range) for batch in images.split(4)])

    @property
    def space(self) -> Space:
        denoiser = self.denoiser
        shapes = denoiser.shape, image_shape(denoiser.shape, self.decoder)
        return Space(*shapes, self.samples, denoiser.device, denoiser.clip, denoiser.conditioning.preparation)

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
        digest, probe = hashlib.sha256(self.fingerprint.encode()), copies.trial(self.denoiser)
        weights = [] if self.decoder is None else self.decoder.state_dict().values()
        for values in (probe, self.images(self.denoiser.blank(1)[0]), *weights):
            digest.update(values.cpu().half().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]

    @property
    def custom_components(self) -> dict[str, Any]:
        """What `from_pretrained` must be given to load a sampler of this teacher."""
        parts = {"vqvae": self.decoder}
        if "unet" in self.denoiser.custom:
            parts["unet"] = self.denoiser.trainable_copy().network
        return {name: parts[name] for name in self.denoiser.custom}

    def open_dataset(self, options: DataOptions, source: Any, say: Callable[[str], object], fewest: int = 0) -> Dataset:
        """As this teacher's samples. `say` hears of rows that cannot be read."""
        conditioning, rows = self.denoiser.conditioning, open_rows(source, Choice.of(options, "--dataset"))
        if len(rows) < fewest:
            found = f"{len(rows)} rows ({rows.where})" if rows.where else f"{len(rows)} rows"
            raise HSIVIError(f"--dataset has only {found}. Give it {fewest} or more, or leave it out.")
        return Dataset(rows, self.space, options.dataset_range, say, bool(conditioning.turns), conditioning.examples)

    def require_conditions(self) -> None:
        conditioning = self.denoiser.conditioning
        if conditioning.specs and conditioning.examples is None:
            shapes = {name: tuple(spec["shape"]) for name, spec in conditioning.specs.items()}
            needed = " and ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
            if CHANNELS in conditioning.specs:
                needed += f", since it has in_channels {self.denoiser.network.config.in_channels}"  # type: ignore[union-attr]
            raise HSIVIError(
                f"The teacher's network takes {needed}. Set --conditions to examples of that. For prompts, those are "
                "their embeddings."
            )


class _Parts(NamedTuple):
    unet: Any
    schedule: Mapping[str, Any]
    decoder: Any
    origin: Origin
    license_files: Mapping[str, bytes]
    notes: list[str]
    id2label: Mapping[Any, str] | None = None
    abar: Tensor | None = None
    original: Any = None  # The user's own network, if `unet` is a copy of one.


def load_teacher(
    source: Any, usage: Usage = Usage(), device: torch.device | None = None, choice: Choice = Choice()
) -> Teacher:
    """From a folder, a repo id, a pipeline or `(network, scheduler)` and any decoder. Objects are never changed."""
    parts = _find_parts(source)
    denoiser = _denoiser(parts, usage, choice)
    denoiser.requires_grad_(False).to(device or next(parts.unet.parameters()).device)
    notes = [*parts.notes, *_prepare_decoder(parts.decoder, usage.latent_scale, denoiser.device)]

    if not copies.trial(denoiser).isfinite().all():
        raise HSIVIError(
            "The teacher's output is not finite. Give it the scheduler that it was trained with. A network that is "
            f"already preconditioned, and takes sigma itself, needs a wrapper. {CONVENTIONS}"
        )
    if stock_name(parts.unet) == "DiTTransformer2DModel" and usage.guidance_scale == 1:
        notes.append("No guidance is distilled. For that of DiTPipeline's default, add --guidance_scale 4.")
    warnings = []
    if stock_name(parts.unet) and CHANNELS in denoiser.conditioning.specs and _takes_other_order(denoiser):
        first = not denoiser.conditioning.first
        finding = f"The teacher denoises far better with its condition {'before' if first else 'after'} the sample"
        if usage.condition_first is None:
            denoiser.conditioning = dataclasses.replace(denoiser.conditioning, first=first)
            notes.append(f"{finding}, so the run puts it there.")
        else:
            warnings.append(f"{finding}. Set --condition_first={str(first).lower()}.")
    if parts.original is not None:
        copies.check_independent(denoiser, parts.original)
        denoiser.custom = copies.custom_parts(denoiser, parts.decoder)
        weights = dict(denoiser.network.named_parameters())
        is_partly_frozen = 0 < len(denoiser.unfrozen) < len(weights)
        if is_partly_frozen and not copies.uses_any(denoiser, [weights[name] for name in denoiser.unfrozen]):
            denoiser.unfrozen = []
            notes.append("Every weight that the teacher uses is frozen, so all are trained.")
    if "unet" in denoiser.custom:
        copies.trial(denoiser, count=1)
        copies.allow_backward(denoiser)
    for name in denoiser.custom:
        notes.append(f"The `{name}` is of your own class or is patched, and stays so. Loading will need `{name}=`.")
    origin = parts.origin, parts.schedule
    return Teacher(denoiser, parts.decoder, *origin, tuple(notes), parts.license_files, tuple(warnings))


def _denoiser(parts: _Parts, usage: Usage, choice: Choice) -> Denoiser:
    network, config, kind = parts.unet, parts.schedule, kind_of(parts.unet)
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise HSIVIError("The teacher's weights are not all finite. Use a checkpoint from before it diverged.")
    schedule, settings = make_schedule(config, parts.abar), network.config if stock_name(network) else {}
    if settings.get("time_embedding_type") == "fourier" and config["kind"] == "betas":
        schedule.network_timesteps.clamp_(min=1)  # Such a network takes the timestep's logarithm, and divides by it.
    if usage.image_range:
        schedule.image_range = usage.image_range[0], usage.image_range[1]
    elif parts.decoder is not None:
        schedule.image_range = -1.0, 1.0
    # An output of twice a sample's channels holds a variance too. Schedulers say so, but some say it in vain.
    may_hold_one = settings.get("in_channels") != settings.get("out_channels") or usage.conditions is not None
    has_variance = may_hold_one and str(config.get("variance_type")).startswith("learned")
    signature = kind.signature(usage.sample_shape, has_variance)
    conditioning = make_conditioning(kind, signature, usage, choice, parts.decoder is not None)
    clip = config.get("clip_sample_range", 1.0) if config["clip_sample"] and parts.decoder is None else None
    denoiser = Denoiser(network, schedule, signature.shape, conditioning, clip)
    names = {int(label): str(name) for label, name in (parts.id2label or {}).items()}
    if conditioning.classes and names.keys() >= {*conditioning.classes.labels}:
        denoiser.name_classes([names[label] for label in conditioning.classes.labels])
    denoiser.latent = parts.decoder is not None
    data_shape = image_shape(signature.shape, parts.decoder)
    denoiser.pictures = len(data_shape) == 3 and data_shape[0] in (1, 3, 4)
    if usage.sampler is not None:
        denoiser.pictures, denoiser.clip = usage.sampler["pictures"], usage.sampler.get("clip", clip)
        classes, stored = conditioning.classes, usage.sampler["classes"]
        if classes and stored and stored["labels"] == classes.labels:
            denoiser.name_classes(stored["names"] or classes.names)
    if usage.pictures and not denoiser.pictures:
        raise HSIVIError(f"Samples of shape {data_shape} are no gray, RGB or RGBA pictures. Leave --pictures out.")
    return denoiser


@torch.no_grad()
def _takes_other_order(denoiser: Denoiser) -> bool:
    """Whether the network finds the noise in its input far better with the condition on the other side of it.

    The noise comes in opposite pairs, so that what the network makes of a blank sample cancels.
    """
    (noise, conditions), own, errors = denoiser.blank(2), denoiser.conditioning, []
    timesteps = (denoiser.abar - 0.9).abs().argmin().expand(2)
    x, conditions = (1 - denoiser.abar[timesteps[0]]).sqrt() * noise, {**conditions, CHANNELS: 0 * conditions[CHANNELS]}
    for conditioning in (dataclasses.replace(own, first=not own.first), own):
        denoiser.conditioning = conditioning
        plus, minus = (denoiser(each, timesteps, conditions, guided=False) for each in (x, -x))
        errors.append(float(((plus - minus) / 2 - noise).square().mean()))
    return 4 * errors[0] < min(errors[1], 1.5)


def _find_parts(source: Any) -> _Parts:
    if isinstance(source, str | os.PathLike):
        source = locate(source)
    if isinstance(source, TeacherFiles):
        return _from_files(source)
    if isinstance(source, tuple | list) and len(source) in (2, 3):
        return _from_objects(*source)
    if isinstance(source, diffusers.DiffusionPipeline):
        names = [name for name, entry in source.config.items() if isinstance(entry, tuple | list) and name[0] != "_"]
        components = {name: part for name in names if (part := getattr(source, name, None)) is not None}
        unet = components.get("unet", components.get("transformer"))
        decoder = components.get("vqvae", components.get("vae"))
        parts = _from_objects(unet, components.get("scheduler"), decoder, source.config.get("_name_or_path"))
        return parts._replace(notes=left_behind(components), id2label=source.config.get("id2label"))
    if isinstance(source, torch.nn.Module | Mapping):
        return _from_objects(source, scheduler=None)
    raise HSIVIError(
        f"The teacher cannot be a {type(source).__name__}. Give a folder, a repo id, a pipeline or a pair "
        "(network, scheduler)."
    )


def _from_files(files: TeacherFiles) -> _Parts:
    decoder = None
    if files.decoder is not None:
        config = read_json(files.decoder[0].with_name("config.json"))
        decoder = load_model(getattr(diffusers, config["_class_name"]), *files.decoder)
    network_class = getattr(diffusers, network_name(read_json(files.unet[0].with_name("config.json"))))
    unet = load_model(network_class, *files.unet)
    return _Parts(unet, files.schedule, decoder, files.origin, files.license_files, files.notes, files.id2label)


def _from_objects(unet: Any, scheduler: Any, decoder: Any = None, loaded_from: object = None) -> _Parts:
    if isinstance(unet, Mapping):
        raise HSIVIError(f"The teacher is a state dict. {BARE_WEIGHTS}")
    if not isinstance(unet, torch.nn.Module) or not any(True for _ in unet.parameters()):
        raise HSIVIError(f"The teacher's network is a {type(unet).__name__}, with no weights to train. {WRAPPER}")
    unet = copies.unwrap(unet)
    if not isinstance(scheduler, diffusers.SchedulerMixin):
        raise HSIVIError(
            "A network alone has no noise schedule. Pass (unet, scheduler), with a Diffusers scheduler that has the "
            "schedule it learnt on, such as DDPMScheduler(trained_betas=betas)."
        )
    schedule = schedule_options(stock_class(scheduler).__name__, settings_of(scheduler))
    if decoder is not None:
        check_decoder(stock_class(decoder).__name__)
        decoder = copies.own_copy(decoder)
    abar = getattr(scheduler, "alphas_cumprod", None)
    own = copies.own_copy(unet)
    origin = trace(loaded_from or (stock_name(own) and own.config.get("_name_or_path")))
    return _Parts(own, schedule, decoder, *origin, notes=[], abar=abar, original=unet)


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


OVERFLOW = "This network overflows in fp16, so it runs in float32 from here on."


def precision_for(teacher: Denoiser, asked: str | None, say: Callable[[str], object], launcher: str = "no") -> str:
    """What was asked for or else what suits the device, unless the teacher itself overflows in it."""
    width = kind_of(teacher.network).width
    precision = asked or choose_precision(teacher.device, width, launcher, math.prod(teacher.shape))
    if precision == "bf16" and teacher.device.type == "cuda" and not has_bf16(teacher.device):
        say("This GPU only emulates bf16, which is slow. --mixed_precision fp16 uses its tensor cores.")
    teacher.autocast = DTYPES[precision]
    if precision == "fp16" and not trial(teacher).isfinite().all():
        say(OVERFLOW)
        return "no"
    return precision


def set_precision(teacher: Denoiser, precision: str) -> None:
    """Copies of the teacher inherit it."""
    teacher.autocast = DTYPES[precision]
    if stock_name(teacher.network):  # A user's own code may `view` its maps, which another layout would break.
        choose_layout(teacher, teacher.device, precision)
