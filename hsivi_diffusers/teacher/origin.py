"""Where a teacher came from, and under which licence. Needs no torch."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import local_folder
from hsivi_diffusers.storage.licenses import linked_files, read_license

__all__ = ["Origin", "license_files", "trace"]


@dataclass(frozen=True)
class Origin:
    """`source`, `revision` and `variant` load it again."""

    name: str = "a model in memory"
    source: str | None = None
    repo_id: str | None = None
    revision: str | None = None
    variant: str | None = None
    license: dict[str, Any] | None = None


def license_files(folder: Path, repo_id: str | None) -> dict[str, bytes]:
    """Those that the card in a folder, or in a repo's snapshot, links to."""
    if (names := linked_files(folder)) and repo_id:
        with contextlib.suppress(HSIVIError):
            local_folder(repo_id, names, revision=folder.name)
    return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}


def trace(name_or_path: object) -> tuple[Origin, dict[str, bytes]]:
    """Of a model in memory, by Diffusers' note of where it was loaded from. It may have changed, so has no source."""
    if not name_or_path:
        return Origin(), {}
    path = Path(str(name_or_path)).expanduser()
    cached = re.search(r"models--([^/]+)/snapshots/(\w+)", path.as_posix())
    if path.is_dir() and not cached:
        folder = path.resolve().parent if path.resolve().name in ("unet", "unet_ema") else path.resolve()
        return Origin(folder.name, license=read_license(folder)), license_files(folder, None)
    repo_id, revision = (cached[1].replace("--", "/"), cached[2]) if cached else (str(name_or_path), None)
    try:
        folder = local_folder(repo_id, [layout.CARD], revision=revision)  # Diffusers leaves the card behind.
    except HSIVIError:
        return (Origin(repo_id, repo_id=repo_id) if cached else Origin()), {}
    return Origin(repo_id, repo_id=repo_id, license=read_license(folder)), license_files(folder, repo_id)
