"""Load a Diffusers model from its weight files, whatever wrapper it was saved in."""

import re
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.storage.weights import find_weights

__all__ = ["load_model", "load_stored_unet"]

_WRAPPERS = re.compile(r"^(?:_orig_mod\.|module\.)+")  # Of `torch.compile`, and of data parallelism.


def _wrapped_state(weights: Path) -> dict[str, torch.Tensor] | None:
    """The tensors under their bare names, if their names carry a wrapper's prefix."""
    if weights.suffix == ".bin":
        state = torch.load(weights, "cpu", weights_only=True)  # It reads tensors, and runs no code.
    else:
        with safe_open(weights, "pt") as file:
            state = load_file(weights) if any(map(_WRAPPERS.match, file.keys())) else {}
    return {_WRAPPERS.sub("", key): value for key, value in state.items()} if any(map(_WRAPPERS.match, state)) else None


def load_model(model_class: Any, weights: Path, variant: str | None) -> Any:
    """The model in float32."""
    try:
        if state := _wrapped_state(weights):
            model = model_class.from_config(model_class.load_config(weights.parent))
            missing = model.load_state_dict(state, strict=False).missing_keys
        else:
            model, report = model_class.from_pretrained(
                weights.parent, variant=variant, use_safetensors=weights.suffix != ".bin", output_loading_info=True
            )
            missing = report["missing_keys"]
    except Exception as error:  # torch, pickle, zipfile and Diffusers each raise their own.
        raise HSIVIError(
            f"{weights} is truncated, holds more than weights, or does not fit its config.json ({first_line(error)}). "
            "Download or copy the model again."
        ) from error
    if missing:
        raise HSIVIError(f"{weights} lacks {min(missing)} and so does not fit its config.json. Copy the model again.")
    return model.float()


def load_stored_unet(network: Any, sampler: Path, variant: str | None = None, component: str = "unet") -> Any:
    """Fill a network, which may be a custom one, with the weights in a sampler's folder."""
    first, _ = find_weights(sampler / component, variant)
    files = first.parent.glob(re.sub(r"-\d+-of-", "-*-of-", first.name))
    state = {name: weight for file in files for name, weight in load_file(file).items()}
    network.load_state_dict(state)
    return network
