"""The mixed precision in which a teacher and its copies run."""

import math
from collections.abc import Callable

from hsivi_diffusers.hardware.precision import DTYPES, choose_layout, choose_precision, has_bf16
from hsivi_diffusers.sampling.network import stock_name
from hsivi_diffusers.teacher.copies import trial
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.kinds import kind_of

__all__ = ["OVERFLOW", "precision_for", "set_precision"]

OVERFLOW = "This network overflows in fp16, so it runs in float32 from here on."


def precision_for(teacher: Denoiser, asked: str | None, say: Callable[[str], object], launcher: str = "no") -> str:
    """What was asked for or else what suits the device, unless the teacher itself overflows in it."""
    precision = asked or choose_precision(
        teacher.device, kind_of(teacher.network).width, launcher, math.prod(teacher.shape)
    )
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
