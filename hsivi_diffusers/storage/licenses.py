"""The licence in a model's card, and the file that the card links to for its text."""

from pathlib import Path, PurePosixPath
from typing import Any

import yaml
from huggingface_hub import metadata_load

from hsivi_diffusers.storage import layout

__all__ = ["linked_files", "read_license"]


def read_license(folder: Path) -> dict[str, Any] | None:
    try:
        metadata = metadata_load(folder / layout.CARD) or {}
    except (OSError, ValueError, yaml.YAMLError):
        return None
    return {key: metadata[key] for key in ("license", "license_name", "license_link") if key in metadata} or None


def linked_files(folder: Path) -> list[str]:
    """The licence's, if the card names one. A card cannot point outside its repo, nor at a file of ours."""
    link = str((read_license(folder) or {}).get("license_link", ""))
    parts = PurePosixPath(link).parts
    ours = ("/", layout.RUN, layout.LOGS, *layout.PIPELINE, *layout.CARD_FILES)
    if not parts or parts[0] in ours or any(part[0] == "." for part in parts) or set(link) & set(":\\*?["):
        return []
    return ["/".join(parts)]
