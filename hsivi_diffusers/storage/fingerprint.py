"""What tells a stored sampler from any other, so that figures can name the weights that they were measured on."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
from safetensors import deserialize

from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.storage.weights import WEIGHTS_STEM

__all__ = ["sampler_fingerprint"]

# The scheduler's settings that shape a sample.
SETTINGS = (
    "alphas_cumprod channel_gain condition_first eta input_scales levels log_gamma min_steps network_timesteps "
    "noise_maps prediction_type prior"
)
FLOATS = {"F64": "<f8", "F32": "<f4", "F16": "<f2"}


def _weight_files(folder: Path) -> list[Path]:
    """The plain ones, or else those of the variants."""
    files = sorted(folder.glob(f"{WEIGHTS_STEM}*.safetensors"))
    return [file for file in files if re.fullmatch(rf"{WEIGHTS_STEM}(-\d+-of-\d+)?", file.stem)] or files


def _tensor_digest(tensor: dict) -> str:
    data = tensor["data"]
    if tensor["dtype"] in FLOATS:
        with np.errstate(over="ignore"):
            data = np.frombuffer(data, FLOATS[tensor["dtype"]]).astype("<f2")
    return hashlib.sha256(data).hexdigest()


def sampler_fingerprint(folder: Path) -> str:
    """Of its networks' values in half precision, and its scheduler. So saving it again, in shards or fp16, keeps it."""
    config = scheduler_config(folder)
    parts = {name: config.get(name) or None for name in SETTINGS.split()}
    parts |= {name: config[name] for name in ("regressions", "clip") if config.get(name)}
    for component in ("unet", "vqvae"):
        for file in _weight_files(folder / component):
            parts |= {f"{component}/{name}": _tensor_digest(tensor) for name, tensor in deserialize(file.read_bytes())}
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
