"""Load a teacher from whatever the user has."""

import copy
import hashlib
import os
from dataclasses import dataclass
from typing import Any

import diffusers
import torch
from torch import Tensor

from hsivi_diffusers.core.bridge import PAPER_TOP, place_levels
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.files import read_json
from hsivi_diffusers.sampling.pipeline import decode, num_classes, sample_shape
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.source import Origin, TeacherFiles, locate
from hsivi_diffusers.teacher.support import check_decoder, check_unet, schedule_options
from hsivi_diffusers.weights import load_model

__all__ = ["Teacher", "load_teacher"]


@dataclass(frozen=True)
class Teacher:
    """A frozen float32 denoiser, the decoder of its samples if they are latents, and where it came from."""

    denoiser: Denoiser
    decoder: Any
    origin: Origin

    def to(self, device: torch.device) -> "Teacher":
        for module in (self.denoiser, self.decoder):
            if module is not None:
                module.to(device)
        return self

    @torch.no_grad()
    def images(self, x: Tensor) -> Tensor:
        """Clean samples as images in [0, 1]."""
        return torch.cat([decode(batch.to(self.denoiser.device), self.decoder) for batch in x.split(4)])

    def levels(self, num_steps: int, top: int = PAPER_TOP, power: float = 2) -> list[int]:
        most = len(self.denoiser.abar) - 1
        if not isinstance(num_steps, int) or not 1 <= num_steps <= most:
            raise HSIVIError(f"num_steps cannot be {num_steps!r} for this teacher. Set --num_steps from 1 to {most}.")
        return place_levels(self.denoiser.abar, num_steps, top, power)

    def fingerprint(self) -> str:
        """Tells this teacher from any other, wherever it is kept."""
        digest = hashlib.sha256(f"{self.denoiser.prediction_type} {self.denoiser.abar.double().mean():.4f}".encode())
        for _, weight in sorted(self.denoiser.state_dict().items()):
            digest.update(weight.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]


def load_teacher(source: Any, revision: str | None = None, variant: str | None = None) -> Teacher:
    """From a folder, a repo id, a pipeline or a `(unet, scheduler)` pair. Objects are copied, never changed."""
    if isinstance(source, str | os.PathLike):
        source = locate(source, revision, variant)
    if isinstance(source, TeacherFiles):
        return _from_files(source)
    if isinstance(source, tuple | list) and len(source) == 2:
        return _from_objects(source[0], source[1], decoder=None)
    if isinstance(source, diffusers.DiffusionPipeline):
        network = getattr(source, "unet", getattr(source, "transformer", None))
        decoder = getattr(source, "vqvae", getattr(source, "vae", None))
        return _from_objects(network, getattr(source, "scheduler", None), decoder)
    if isinstance(source, torch.nn.Module):
        return _from_objects(source, scheduler=None, decoder=None)
    raise HSIVIError(
        f"The teacher cannot be a {type(source).__name__}. Give a folder, a repo id, a pipeline or (unet, scheduler)."
    )


def _from_files(files: TeacherFiles) -> Teacher:
    decoder = None
    if files.decoder is not None:
        config = read_json(files.decoder[0].with_name("config.json"))
        decoder = load_model(getattr(diffusers, config["_class_name"]), *files.decoder)
    return _assemble(load_model(diffusers.UNet2DModel, *files.unet), files.schedule, decoder, files.origin)


def _from_objects(unet: Any, scheduler: Any, decoder: Any) -> Teacher:
    unet = getattr(unet, "_orig_mod", unet)  # What `torch.compile` wraps.
    name = "UNet2DModel" if isinstance(unet, diffusers.UNet2DModel) else type(unet).__name__
    check_unet(name, getattr(unet, "config", {}))
    if not isinstance(scheduler, diffusers.SchedulerMixin):
        raise HSIVIError("A UNet alone has no noise schedule. Pass (unet, scheduler), with the scheduler it learnt on.")
    schedule = schedule_options(type(scheduler).__name__, scheduler.config)
    if decoder is not None:
        check_decoder(type(decoder).__name__)
        decoder = copy.deepcopy(decoder).float()
    return _assemble(copy.deepcopy(unet).float(), schedule, decoder, Origin())


def _assemble(unet: Any, schedule: dict[str, Any], decoder: Any, origin: Origin) -> Teacher:
    try:
        scheduler = diffusers.DDPMScheduler(**schedule)
    except (NotImplementedError, TypeError, ValueError, RuntimeError) as error:
        raise HSIVIError(f"The teacher's schedule is unusable ({first_line(error)}). Mend its config.") from error
    if not all(weight.isfinite().all() for weight in unet.parameters()):
        raise HSIVIError("The teacher's weights are not all finite. Use a checkpoint from before it diverged.")
    if decoder is not None:
        decoder.eval().requires_grad_(False)
        if isinstance(decoder, diffusers.VQModel) and "scaling_factor" in decoder.config.get("_use_default_values", ()):
            # Decoders older than this key take unscaled latents; today's default is Stable Diffusion's factor.
            decoder.register_to_config(scaling_factor=1.0, _use_default_values=[])
    # At zero terminal SNR no clean sample can be recovered from a noise estimate; Diffusers uses the same floor.
    abar = scheduler.alphas_cumprod.where(scheduler.alphas_cumprod > 0, 2.0**-24).cummin(0).values
    clip = scheduler.config.clip_sample_range if scheduler.config.clip_sample and decoder is None else None
    denoiser = Denoiser(unet, abar, sample_shape(unet), scheduler.config.prediction_type, num_classes(unet), clip)
    return Teacher(denoiser.requires_grad_(False).to(unet.device), decoder, origin)
