"""A folder or a Hub repo id as a local folder, and the licence that comes with it."""

import os
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import Any

import yaml
from huggingface_hub import constants, errors, metadata_load, snapshot_download
from huggingface_hub.utils import validate_repo_id

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.storage import layout

LOG_IN = "log in with `hf auth login`"


def cache_folder() -> Path:
    """It is made when something is written there, so a cache that cannot be written to is only empty."""
    return Path(constants.HF_ASSETS_CACHE) / "hsivi-diffusers" / "evaluation"


def lasting_name(source: str) -> str:
    """A path that holds from any working directory, or else the repo id as it is."""
    path = Path(source).expanduser()
    if path.is_file():  # A link keeps its own name, since in the Hub's cache it leads to a checksum.
        return str(path.parent.resolve() / path.name)
    return str(path.resolve()) if path.exists() else source


def local_folder(source: str | os.PathLike[str], patterns: list[str], **hub_options: Any) -> Path:
    """`source` itself if it is a folder, or else a snapshot of that repo with the files that match `patterns`."""
    path, name = Path(source).expanduser(), os.fspath(source)
    if path.is_dir():
        return path
    if path.exists():
        raise HSIVIError(f"{name} is a file. Give the folder that holds the model's config and weights.")
    if constants.HF_HUB_OFFLINE:  # Some releases of the client would still ask the Hub for a commit's list of files.
        hub_options["local_files_only"] = True
    try:
        validate_repo_id(name)
        return Path(snapshot_download(name, allow_patterns=patterns, **hub_options))
    except errors.IncompleteSnapshotError as error:
        # Offline, with only what Diffusers downloads, which is no README. Callers check for the files that they need.
        return Path(error.snapshot_path)
    except errors.HFValidationError:
        raise HSIVIError(f"There is no folder {name}. Check the path, or give a repo id such as org/name.") from None
    except errors.GatedRepoError:
        raise HSIVIError(f"{name} is gated. Ask for access at https://huggingface.co/{name}, and {LOG_IN}.") from None
    except errors.RevisionNotFoundError:
        raise HSIVIError(f"{name} has no revision {hub_options.get('revision')}. Check the revision's name.") from None
    except errors.RepositoryNotFoundError:
        raise HSIVIError(
            f"{name} is neither a folder nor a repo that you can see on the Hub. Check the name; for a private repo, "
            f"{LOG_IN}."
        ) from None
    except Exception as error:  # The client lets the errors of its HTTP library through, and that changes by release.
        raise HSIVIError(
            f"{name} is not a folder, and could not be downloaded from the Hub ({first_line(error)}). Check the "
            "network connection and HF_HUB_OFFLINE, or give a local folder."
        ) from error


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
    ours = ("/", layout.RUN, layout.LOGS, layout.INDEX, *layout.COMPONENTS, *layout.CARD_FILES)
    if not parts or parts[0] in ours or fnmatch(parts[0], layout.CODE):
        return []
    if any(part[0] == "." for part in parts) or set(link) & set(":\\*?["):
        return []
    return ["/".join(parts)]
