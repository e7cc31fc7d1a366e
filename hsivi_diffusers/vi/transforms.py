"""`torch.distributions` transforms as JSON, so that a stored posterior needs no pickle."""

from typing import Any

import torch
from torch.distributions import transforms

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.devices import widest_float

__all__ = ["describe", "rebuild"]

# For each class, the attributes that hold its constructor's arguments, in order.
_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "AffineTransform": ("loc", "scale", "event_dim"),
    "CatTransform": ("transforms", "dim", "lengths"),
    "ComposeTransform": ("parts",),
    "CorrCholeskyTransform": (),
    "ExpTransform": (),
    "IndependentTransform": ("base_transform", "reinterpreted_batch_ndims"),
    "PowerTransform": ("exponent",),
    "ReshapeTransform": ("in_shape", "out_shape"),
    "SigmoidTransform": (),
    "SoftplusTransform": (),
    "StackTransform": ("transforms", "dim"),
    "StickBreakingTransform": (),
    "TanhTransform": (),
}


def describe(value: Any) -> Any:
    if isinstance(value, transforms.Transform):
        name = type(value).__name__
        if name not in _ARGUMENTS or type(value) is not getattr(transforms, name):
            return {"custom": name}
        return {"class": name, "arguments": [describe(getattr(value, key)) for key in _ARGUMENTS[name]]}
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist()}
    return [describe(item) for item in value] if isinstance(value, list | tuple) else value


def rebuild(value: Any, device: torch.device) -> Any:
    match value:
        case {"class": name, "arguments": arguments} if name in _ARGUMENTS:
            return getattr(transforms, name)(*rebuild(arguments, device))
        case {"tensor": numbers}:
            return torch.tensor(numbers, dtype=widest_float(device), device=device)
        case dict():
            raise HSIVIError(
                f"This posterior was fitted through your own {value.get('custom')}, and code is not stored. Pass the "
                "same `transform` to Posterior.load."
            )
        case list():
            return [rebuild(item, device) for item in value]
    return value
