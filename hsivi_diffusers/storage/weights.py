"""Find a Diffusers model's weights, and say what is wrong with a bad file before torch is even imported."""

import re
from pathlib import Path

from safetensors import SafetensorError, safe_open

from hsivi_diffusers.errors import HSIVIError

__all__ = ["WEIGHTS_STEM", "check_weights", "find_weights", "variant_of"]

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
