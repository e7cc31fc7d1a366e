"""How a denoising network is called, whatever its class, and what it is given besides the noisy sample."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

__all__ = ["CHANNELS", "LABELS", "Classes", "Given", "Signature", "call_network", "stock_class", "stock_name"]

Given = Mapping[str, Tensor]  # By name, one row for each sample. It is empty for an unconditional network.
# Diffusers' own networks take labels by the first name. The condition of the second joins their input's channels.
LABELS, CHANNELS = "class_labels", "condition"
STOCK_NETWORKS = ("UNet2DModel", "UNet2DConditionModel", "UNet1DModel", "DiTTransformer2DModel")


class Classes(NamedTuple):
    """The condition called `name` is one of the `labels`. If their `names` are known, there is one for each."""

    name: str
    labels: Sequence[int]
    names: Sequence[str] = ()

    def title(self, label: int) -> str:
        return self.names[list(self.labels).index(label)] if self.names else str(label)


class Signature(NamedTuple):
    """What a network takes.

    Args:
        shape: Of one sample.
        conditions: The "shape" and "dtype" of one row of each condition but the class. A size of -1 is any size.
    """

    shape: tuple[int, ...]
    classes: Classes | None = None
    conditions: Mapping[str, Mapping[str, Any]] = {}

    @property
    def names(self) -> list[str]:
        """Of all that it is given."""
        return [*([self.classes.name] if self.classes else []), *self.conditions]


def stock_class(thing: object) -> Any:
    """Its class, or the nearest ancestor that is Diffusers' own."""
    kind = type(getattr(thing, "_orig_mod", thing))
    return next((each for each in kind.__mro__ if each.__module__.startswith("diffusers.")), kind)


def stock_name(network: nn.Module) -> str | None:
    """Which of the `STOCK_NETWORKS` it is or derives from. None for a plain module."""
    kind = stock_class(network)
    return kind.__name__ if kind.__name__ in STOCK_NETWORKS and kind.__module__.startswith("diffusers.") else None


def call_network(network: nn.Module, x: Tensor, timesteps: Tensor, given: Given, condition_first: bool) -> Tensor:
    """network(x, timesteps, **given) in float32, for x (N, ...) and timesteps (N,).

    The network gets copies, since it may change its arguments in place.
    """
    x, timesteps = x.clone(), timesteps.clone()
    inputs: dict[str, Any] = {name: rows.clone() for name, rows in given.items()}
    if name := stock_name(network):
        if (condition := inputs.pop(CHANNELS, None)) is not None:
            x = torch.cat([condition, x] if condition_first else [x, condition], 1)
        if added := {key: inputs.pop(key) for key in ("text_embeds", "time_ids", "image_embeds") if key in inputs}:
            inputs["added_cond_kwargs"] = added
        inputs = ({LABELS: None} if name == "UNet2DModel" else {}) | inputs | {"return_dict": False}
    output = network(x, timesteps, **inputs)
    return (output if isinstance(output, Tensor) else output.sample if hasattr(output, "sample") else output[0]).float()
