"""What a teacher's UNet makes of a sample on its way down, for about a third of a pass."""

import contextlib
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.teacher.conditioning import Given
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["activations"]


class _Seen(Exception):
    """Ends a forward pass that has given what was wanted of it."""


def activations(teacher: Denoiser, x: Tensor, timesteps: Tensor, given: Given) -> list[Tensor]:
    """The output of each down block and of the middle block, in float32."""
    unet: Any = teacher.network
    blocks, seen = [*unet.down_blocks, *filter(None, [unet.mid_block])], []

    def keep(module: nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
        seen.append((output[0] if isinstance(output, tuple) else output).float())
        if module is blocks[-1]:
            raise _Seen

    # A compiled network would pass over the hooks.
    with contextlib.ExitStack() as hooks, contextlib.suppress(_Seen), torch.compiler.set_stance("force_eager"):
        for block in blocks:
            hooks.enter_context(block.register_forward_hook(keep))
        teacher(x, timesteps, given)
    return seen
