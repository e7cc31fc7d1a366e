"""Find a stored sampler or model, check its files, and tell its weights from any others."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, deserialize, safe_open

from hsivi_diffusers.errors import HSIVIError, steps_of
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import linked_files, local_folder
from hsivi_diffusers.storage.files import check_format, optional_record, read_json, write_text
from hsivi_diffusers.storage.layout import FORMAT_VERSION
from hsivi_diffusers.storage.migrations import upgrade_scheduler

WEIGHTS_STEM = "diffusion_pytorch_model"
_NAME = re.compile(rf"{WEIGHTS_STEM}(?:\.(?P<variant>\w+))?(?:-\d+-of-\d+)?\.(?P<kind>safetensors|bin)")


def variant_of(name: str) -> str | None:
    """Of a file of weights, or of their shards' index."""
    parts = re.sub(r"-\d+-of-\d+", "", name.rpartition("/")[2]).split(".")[1:]
    return next((part for part in parts if part not in ("safetensors", "bin", "index", "json")), None)


def check_weights(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(24).startswith(b"version https://git-lfs"):
            raise HSIVIError(f"{path} is a Git LFS pointer, not the weights. Run `git lfs pull` in that clone.")
    if path.suffix == ".safetensors":
        try:
            safe_open(path, framework="numpy")
        except SafetensorError as error:
            raise HSIVIError(f"{path} is truncated or damaged ({error}). Download or copy it again.") from error


def find_weights(folder: Path, variant: str | None) -> tuple[Path, str | None]:
    """The (first) weight file in `folder`, safetensors for choice, and its variant: the only one, if none is asked."""
    matches = [match for file in sorted(folder.iterdir(), reverse=True) if (match := _NAME.fullmatch(file.name))]
    variants = {match["variant"] for match in matches}
    if not matches:
        raise HSIVIError(f"{folder} has no {WEIGHTS_STEM}.safetensors or .bin. Download or copy the weights there.")
    if variant is None and len(variants) == 1:
        (variant,) = variants
    if variant not in variants:
        known = ", ".join(sorted(name or "none" for name in variants))
        raise HSIVIError(f"{folder} has no weights of variant {variant or 'none'}. Set --variant to one of: {known}.")
    matches = [match for match in matches if match["variant"] == variant]
    kind = max(match["kind"] for match in matches)  # "safetensors" sorts after "bin".
    files = [folder / match[0] for match in matches if match["kind"] == kind]
    for file in files:
        check_weights(file)
    return files[-1], variant


def shards(folder: Path, variant: str | None) -> list[Path]:
    """All files of one set of weights."""
    first, _ = find_weights(folder, variant)
    return sorted(folder.glob(re.sub(r"-\d+-of-", "-*-of-", first.name)))


def read_index(folder: Path) -> dict[str, Any]:
    """`model_index.json`, cut down to the classes that a sampler may have: it cannot name a module to import."""
    path = folder / layout.INDEX
    if not path.is_file():
        raise HSIVIError(f"{folder} has no model_index.json. Give the folder that `hsivi distill` wrote.")
    index = read_json(path)
    if "HSIVIPipeline" not in index.get("_class_name", ""):
        raise HSIVIError(
            f"{folder} holds a {index.get('_class_name')}, not an HSIVI sampler. Make one from it with "
            "`hsivi distill --teacher`."
        )
    is_decoder = index.get("vqvae") in [["diffusers", name] for name in layout.DECODERS]
    decoder = index["vqvae"] if is_decoder else [None, None]
    network = next((name for name in layout.NETWORKS if index.get("unet") == ["diffusers", name]), "UNet2DModel")
    unet = [None, None] if index.get("unet") == [None, None] else ["diffusers", network]
    return {"unet": unet, "vqvae": decoder, "probes": index.get("probes") or {}}


def scheduler_config(folder: Path) -> dict[str, Any]:
    """In the present format."""
    path, network, run = folder / layout.SCHEDULER, folder / "unet" / "config.json", {}
    config = read_json(path)
    check_format(config, path)
    if config["format_version"] == FORMAT_VERSION:
        return config
    with contextlib.suppress(HSIVIError):  # A damaged record counts as none.
        run = optional_record(folder / layout.RUN)
    return upgrade_scheduler(config, read_json(network) if network.is_file() else {}, (folder / "vqvae").is_dir(), run)


def set_status(folder: Path, **status: Any) -> None:
    """Note a verdict in the scheduler's config, so that every copy of the sampler knows it."""
    config = scheduler_config(folder) | status
    write_text(folder / layout.SCHEDULER, json.dumps(config, indent=2, sort_keys=True) + "\n")


def stored_names(folder: Path, variant: str | None) -> set[str]:
    """Of the tensors in a component's folder."""
    return {name for file in shards(folder, variant) for name in safe_open(file, "numpy").keys()}  # noqa: SIM118


def locate_sampler(source: str | os.PathLike[str], variant: str | None = None, **hub_options: Any) -> Path:
    """The sampler's local folder. From the Hub, everything comes but its code."""
    stems = [WEIGHTS_STEM, f"{WEIGHTS_STEM}.{variant}"] if variant else [WEIGHTS_STEM]
    weights = [f"{stem}{shard}.safetensors" for stem in stems for shard in ("", "-*")]
    parts = [f"{part}/{name}" for part in layout.COMPONENTS for name in ("*.json", *weights)]
    folder = local_folder(source, [layout.INDEX, *parts, *layout.CARD_FILES], **hub_options)
    if linked := linked_files(folder):
        local_folder(source, linked, **hub_options)
    read_index(folder)
    scheduler_config(folder)
    for file in folder.glob(f"*/{WEIGHTS_STEM}*.safetensors"):
        check_weights(file)
    return folder


def step_counts(config: Mapping[str, Any]) -> range:
    """The numbers of steps that a scheduler with this config takes."""
    if plans := config.get("plans"):
        return range(len(plans[0]["timesteps"]), len(plans[-1]["timesteps"]) + 1)
    most = len(config["levels"]) - 1
    return range(config.get("min_steps") or most, most + 1)


def chosen_steps(config: Mapping[str, Any], asked: Sequence[int]) -> list[int]:
    """The numbers of steps that are `asked` of a stored sampler, rising, or else all that it takes."""
    counts = list(step_counts(config))
    if refused := [steps for steps in asked if steps not in counts]:
        raise HSIVIError(
            f"This sampler cannot take {refused[0]!r} steps. Set --num_inference_steps to one of {counts}, or distil "
            "another with --num_steps and --min_steps."
        )
    return [steps for steps in counts if steps in asked] or counts


def steps_text(counts: range) -> str:
    """Such as "1 step" or "1 to 4 steps"."""
    return f"{counts[0]} to {counts[-1]} steps" if len(counts) > 1 else steps_of(counts[0])


# What a scheduler says of its sampler without shaping a sample. All its other settings are in the fingerprint.
STATUS = ("private", "had_user_data", "unchecked_rows", "warning", "recommended_steps")
# The only ones that count without plans, so that stored figures keep their fingerprints.
DDIM_SETTINGS = (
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
    if config.get("plans"):
        ignored = (*STATUS, "format_version")
        parts = {name: value for name, value in config.items() if value and name[0] != "_" and name not in ignored}
    else:
        parts = {name: config.get(name) or None for name in DDIM_SETTINGS.split()}
        parts |= {name: config[name] for name in ("regressions", "clip") if config.get(name)}
    for component in ("unet", "vqvae"):
        for file in _weight_files(folder / component):
            parts |= {f"{component}/{name}": _tensor_digest(tensor) for name, tensor in deserialize(file.read_bytes())}
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
