"""A pretend accelerator: CPU tensors whose storage is tagged, under a mode that enforces a device's rules.

    with pretend("mps"):  # or "cuda"
        hsivi_diffusers.distill(...)

It rejects mixed devices, a generator of another device, `.numpy()`, and float64 on MPS. It does not model kernels,
autocast, the loss scaler or NCCL. FakeTensorMode, the meta device and a Python privateuse1 backend do not serve: they
have no values or no generator.
"""

import contextlib
import os
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "module_load"}


def tagged(tensor):
    return getattr(tensor.untyped_storage(), "pretend", False)


def tensors_in(values):
    """Several times faster than torch's `tree_leaves`, which matters in a function that sees every operation."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


class Pretend(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)

    def ours(self, device):
        return device is not None and torch.device(device).type == self.device.type

    def tag(self, result):
        for tensor in tensors_in([result]):
            if tensor.dtype == torch.float64 and self.device.type == "mps":
                raise TypeError("MPS has no float64")
            tensor.untyped_storage().pretend = True
        return result

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "_parse_to":
            return func(*args, **kwargs)
        tensors = args[:1] if name == "__deepcopy__" else [*tensors_in((*args, *kwargs.values()))]
        there = any(map(tagged, tensors))
        if name == "__get__" and there:
            answers = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            if (attribute := getattr(func.__self__, "__name__", "")) in answers:
                return answers[attribute]
        if name in ("to", "cpu"):
            x, copy = args[0], kwargs.pop("copy", False)
            device, dtype, _, layout = torch._C._nn._parse_to(*(args[1:] if name == "to" else ["cpu"]), **kwargs)
            like = args[1:] and isinstance(args[1], Tensor)
            goes = tagged(args[1]) if like else tagged(x) if device is None else self.ours(device)
            moved = x.to(
                dtype or x.dtype, copy=copy or goes != tagged(x), memory_format=layout or torch.preserve_format
            )
            return self.tag(moved) if goes else moved
        if there and name in ("numpy", "__array__"):
            raise TypeError(f"A tensor on {self.device} cannot become a numpy array")
        indexing = name in ("__getitem__", "__setitem__") and tagged(args[0])
        mixed = any(not tagged(t) and (t.ndim or name in ("stack", "cat")) for t in tensors)
        if there and mixed and name not in MAY_MIX and not indexing:
            raise RuntimeError(f"Tensors on two devices in {name}")
        if kwargs.get("device") is not None and (there := self.ours(kwargs["device"])):
            kwargs["device"] = "cpu"
        if (generator := kwargs.get("generator")) is not None and self.ours(generator.device) != there:
            raise RuntimeError(f"A generator of another device in {name}")
        result = func(*args, **kwargs)
        return self.tag(result) if there and name not in MAY_MIX else result


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        self._claimed = torch.device(device)
        return self

    def __init__(self, device="cpu"):
        pass

    device = property(lambda self: self._claimed)


@contextlib.contextmanager
def pretend(kind):
    mode = Pretend(kind)
    with (
        mock.patch.dict(os.environ, ACCELERATE_TORCH_DEVICE=str(mode.device)),
        mock.patch("torch.Generator", Generator),
        mock.patch("torch.cuda.get_device_name", lambda *_: "pretend"),
        mock.patch("torch.cuda.is_bf16_supported", lambda **_: False),
        mode,
    ):
        yield
