"""What each kind of network takes, and where its inner features are. `call_network` says how it is called."""

import contextlib
import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.pipeline_hsivi import CHANNELS, LABELS, stock_name
from hsivi_diffusers.scheduling_hsivi import Classes, Signature

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
CONVENTIONS = "See docs/teachers.md#another-convention, and the wrappers in examples/."
WRAPPER = (
    "It must be a module that is called as network(x, timesteps, **conditions), with one timestep for each sample, and "
    f"that returns a tensor. For another convention, write a wrapper. {CONVENTIONS}"
)
Blocks = list[tuple[nn.Module, int]]  # Each with the axis of its output's channels.


class Kind:
    """A plain module, of which nothing is known but what its user says and what a pass through it shows."""

    null_class: int | None = None  # The label that stands for no class, where the architecture has one.
    # The parts of a large network whose spatial convolutions need no training, in the student and in the critic.
    student_frozen: tuple[str, ...] = ()
    critic_frozen: tuple[str, ...] = ()

    def __init__(self, network: Any) -> None:
        self.network = network

    def signature(self, shape: Sequence[int] | None, has_variance: bool) -> Signature:
        """As far as the network tells it. `has_variance` is whether its output may hold one beside its prediction."""
        if shape is None:
            raise HSIVIError(
                f"A {type(self.network).__name__} does not say the shape of its samples. Set sample_shape, without the "
                "batch: (3, 32, 32) for small colour pictures."
            )
        return Signature(tuple(shape))

    @property
    def width(self) -> int:
        """The channels of a typical layer, or for a UNet of its narrowest."""
        return int(statistics.median([len(weight) for weight in self.network.parameters() if weight.ndim > 1] or [0]))

    def _layers(self, forward: Callable[[], object]) -> dict[nn.Module, bool]:
        """Those that `forward` runs once on its one sample, in order, and whether each sees that sample's gradient."""
        ran: list[tuple[nn.Module, bool]] = []

        def note(module: nn.Module, inputs: object, output: Tensor) -> None:
            if isinstance(output, Tensor) and output.ndim > 1 and len(output) == 1:
                ran.append((module, output.requires_grad))

        with contextlib.ExitStack() as hooks, torch.enable_grad():
            for module in self.network.modules():
                if isinstance(module, (nn.Linear, *CONVOLUTIONS)):
                    hooks.enter_context(module.register_forward_hook(note))
            forward()
        runs = Counter(module for module, _ in ran)
        return {module: sees_sample for module, sees_sample in ran if runs[module] == 1}

    def blocks(self, forward: Callable[[], object]) -> Blocks:
        """Up to four layers in the first half of those that see the sample."""
        seeing = [module for module, sees_sample in self._layers(forward).items() if sees_sample]
        half = seeing[: len(seeing) // 2 + 1]
        chosen = dict.fromkeys(half[math.ceil(k * len(half) / 4) - 1] for k in range(1, 5)) if half else {}
        return [(module, -1 if isinstance(module, nn.Linear) else 1) for module in chosen]

    def time_layer(self, forward: Callable[[], object]) -> str | None:
        """The name of the first layer that does not see the sample, or else of the first of all."""
        layers = self._layers(forward)
        first = min(layers, key=lambda module: layers[module], default=None)
        return next((name for name, module in self.network.named_modules() if module is first), None)


class _Stock(Kind):
    """One of Diffusers' UNets. Input channels that it does not put out hold a condition."""

    student_frozen: tuple[str, ...] = ("down_blocks", "mid_block")  # A student needs its decoder to draw in one step.
    critic_frozen: tuple[str, ...] = (*student_frozen, "up_blocks")

    def signature(self, shape: Sequence[int] | None, has_variance: bool) -> Signature:
        config = self.network.config
        inputs, outputs = config.in_channels, config.out_channels or config.in_channels
        channels = inputs - (outputs // 2 if outputs == 2 * inputs or (has_variance and outputs % 2 == 0) else outputs)
        if channels < 0:
            raise HSIVIError(
                f"The teacher's network has in_channels {inputs} and out_channels {outputs}, so its output is no "
                "prediction for its input. Use one that puts out a sample's channels, or twice as many with a variance."
            )
        if shape is None and config.sample_size is None:
            raise HSIVIError("The teacher's config has no sample_size. Set --sample_shape to what it was trained on.")
        if shape is None and config.sample_size == 65_536 and stock_name(self.network) == "UNet1DModel":
            raise HSIVIError(
                "The teacher's sample_size is 65,536, which a UNet1DModel has by default. Set --sample_shape to the "
                f"channels and the length that it was trained on, such as {inputs - channels},32."
            )
        if shape is None:
            size, axes = config.sample_size, 1 if stock_name(self.network) == "UNet1DModel" else 2
            shape = inputs - channels, *([size] * axes if isinstance(size, int) else size)
        shape = tuple(shape)
        conditions = {}
        if inputs > shape[0]:
            conditions[CHANNELS] = {"shape": [inputs - shape[0], *shape[1:]], "dtype": "float32"}
        if width := config.get("encoder_hid_dim") or config.get("cross_attention_dim"):
            width = width if isinstance(width, int) else width[0]
            conditions["encoder_hidden_states"] = {"shape": [-1, width], "dtype": "float32"}
        count = config.get("num_class_embeds") or config.get("num_embeds_ada_norm")
        return Signature(shape, Classes(LABELS, range(count)) if count else None, conditions)

    @property
    def width(self) -> int:
        return min(self.network.config.block_out_channels)

    def blocks(self, forward: Callable[[], object]) -> Blocks:
        """The encoder's blocks and the middle one, which take about a third of a pass."""
        return [(block, 1) for block in (*self.network.down_blocks, *filter(None, [self.network.mid_block]))]


class _DiT(_Stock):
    student_frozen = critic_frozen = ()  # It has no spatial convolutions.

    def __init__(self, network: Any) -> None:
        super().__init__(network)
        self.null_class = network.config.num_embeds_ada_norm

    @property
    def width(self) -> int:
        return self.network.inner_dim

    def blocks(self, forward: Callable[[], object]) -> Blocks:
        half = self.network.transformer_blocks[: max(len(self.network.transformer_blocks) // 2, 1)]
        return [(block, -1) for block in half[:: math.ceil(len(half) / 4)]]


def kind_of(network: nn.Module) -> Kind:
    if (name := stock_name(network)) is None:
        return Kind(network)
    return _DiT(network) if name == "DiTTransformer2DModel" else _Stock(network)


class _Seen(Exception):
    """Ends a forward pass that has given what was wanted of it."""


def inner_features(blocks: Blocks, forward: Callable[[], object]) -> list[Tensor]:
    """The blocks' outputs (N, C, ...), in float32. The pass goes no further than the last of them."""
    axes, seen = dict(blocks), []

    def keep(module: nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
        maps = output[0] if isinstance(output, tuple) else output
        seen.append(maps.to(torch.float32, copy=True).movedim(axes[module], 1))  # The next layer may work in place.
        if module is blocks[-1][0]:
            raise _Seen

    # A compiled network would pass over the hooks.
    with contextlib.ExitStack() as hooks, contextlib.suppress(_Seen), torch.compiler.set_stance("force_eager"):
        for block in axes:
            hooks.enter_context(block.register_forward_hook(keep))
        forward()
    return seen
