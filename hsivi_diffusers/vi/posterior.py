"""A fitted posterior: draws from it, and one safetensors file that holds it, with its transform as JSON."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, Literal, Self

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.distributions import Transform, transforms

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hardware.devices import widest_float
from hsivi_diffusers.storage.files import atomic, check_format
from hsivi_diffusers.storage.layout import FORMAT_VERSION
from hsivi_diffusers.vi.hierarchy import DenoisingHierarchy, Hierarchy, ShiftingHierarchy
from hsivi_diffusers.vi.mcmc import Diagnostic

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


class Posterior:
    """What `fit` returns.

    Attributes:
        diagnostic: Whether the fit is good: see `diagnostic.ok`.
        method: "hsivi" for layers fitted by one of the paper's objectives, "likelihood" for layers fitted by maximum
            likelihood on Markov chains, or "gaussian" for a plain Gaussian, which needed no layers.
    """

    def __init__(
        self, hierarchy: Hierarchy, transform: Transform, diagnostic: Diagnostic, device: str | torch.device = "cpu"
    ) -> None:
        self._device = torch.device(device)
        self._hierarchy, self._transform, self.diagnostic = hierarchy, transform, diagnostic

    @property
    def method(self) -> Literal["hsivi", "likelihood", "gaussian"]:
        """Which of the three kinds of fit this is."""
        if not isinstance(self._hierarchy, DenoisingHierarchy):
            return "hsivi"
        return "likelihood" if self._hierarchy.is_trained else "gaussian"

    def __repr__(self) -> str:
        layers = self._hierarchy.num_layers
        return f"Posterior(method={self.method!r}, num_layers={layers}, diagnostic={self.diagnostic!r})"

    def _constrained(self, z: Tensor, t: int) -> Tensor:
        u = self._hierarchy.unframe(z, t).to(widest_float(self._device))
        return self._transform(u.to(self._device)).to(torch.get_default_dtype())

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent draws, (n, dim)."""
        return self._constrained(self._hierarchy.descend(n, generator=generator)[-1], 0)

    def sample_layers(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws of every layer along n chains, (num_layers, n, dim). Index t is rung t, so 0 is the posterior."""
        chain = self._hierarchy.descend(n, generator=generator)[:0:-1]
        return torch.stack([self._constrained(z, t) for t, z in enumerate(chain)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file."""
        if Path(path).is_dir():
            raise HSIVIError(f"{path} is a folder. Give a file's name, such as posterior.safetensors.")
        record = {
            "format_version": FORMAT_VERSION,
            "denoising": isinstance(self._hierarchy, DenoisingHierarchy),
            "hierarchy": self._hierarchy.settings,
            "transform": describe(self._transform),
            "diagnostic": dataclasses.asdict(self.diagnostic),
        }
        with atomic(Path(path)) as draft:
            save_file(self._hierarchy.state_dict(), draft, {"hsivi_posterior": json.dumps(record)})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], transform: Transform | None = None, device: str | torch.device = "cpu"
    ) -> Self:
        """Read what `save` wrote. `transform` is needed only if the fit's was a class of your own."""
        try:
            with safe_open(path, framework="pt") as file:
                record = json.loads((file.metadata() or {}).get("hsivi_posterior", "{}"))
        except (OSError, SafetensorError) as error:
            raise HSIVIError(f"Cannot read {path} ({first_line(error)}). Give a file that `save` wrote.") from error
        check_format(record, Path(path))
        with torch.device("meta"):
            hierarchy = (DenoisingHierarchy if record.get("denoising") else ShiftingHierarchy)(**record["hierarchy"])
        hierarchy.load_state_dict({name: tensor.clone() for name, tensor in load_file(path).items()}, assign=True)
        transform = transform or rebuild(record["transform"], torch.device(device))
        return cls(hierarchy, transform, Diagnostic(**record["diagnostic"]), device)
