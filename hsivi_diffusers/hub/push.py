"""Upload a sampler's folder: the pipeline, the card and its pictures, and nothing else."""

import hashlib
import json
import re
import shlex
from collections.abc import Callable
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, ModelCard, errors

from hsivi_diffusers.errors import HSIVIError, say
from hsivi_diffusers.hub.card import card_stamp, owner_part, read_card, render_card, update_card
from hsivi_diffusers.hub.privacy import private_pictures, private_reason
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.download import linked_files
from hsivi_diffusers.storage.files import write_text
from hsivi_diffusers.storage.samplers import (
    WEIGHTS_STEM,
    locate_sampler,
    sampler_fingerprint,
    scheduler_config,
    variant_of,
)


def _reason(error: Exception) -> str:
    """Why the Hub refused, in its own words if it gave any, and what to do."""

    def quoted(words: object) -> str:
        return re.sub(r"hf_\w+", "hf_…", " ".join(str(words).split()))[:500]  # They may hold the token.

    if isinstance(error, ValueError) and layout.CARD in str(error):
        return f"the Hub rejects the card ({quoted(error)}). Correct the top of {layout.CARD}"
    if isinstance(error, errors.HFValidationError):
        return "that is not a repo id. Use the form org/name"
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is None:
        return f"the Hub could not be reached ({type(error).__name__}). Check the network, the token and HF_HUB_OFFLINE"
    if words := getattr(error, "server_message", None):
        return f'the Hub answered with HTTP {status}, "{quoted(words)}"'
    if status in (401, 403):
        return "there is no token that may write there. Check the name, and run `hf auth login` with a write token"
    return f"the Hub answered with HTTP {status}"


def _open_repo(api: HfApi, repo_id: str, private: bool | None, had_user_data: bool, create_pr: bool = False) -> str:
    """Unless `private` says, a new repo is private if the sampler's run was given rows or conditions."""
    new_is_private = True if private is None and had_user_data else private
    if not (create_pr and api.repo_exists(repo_id)):  # Anyone may open a pull request.
        repo_id = api.create_repo(repo_id, private=new_is_private, exist_ok=True).repo_id
        api.auth_check(repo_id, write=True)  # A repo that exists passes `create_repo` for anyone who can read it.
    if private and not api.model_info(repo_id).private:
        raise HSIVIError(f"{repo_id} exists and is public. Make it private on the Hub, or push to another repo.")
    present = api.list_repo_files(repo_id)
    index = {}
    if "model_index.json" in present:
        index = json.loads(Path(api.hf_hub_download(repo_id, "model_index.json")).read_bytes())
    has_weights = any(name.endswith((".safetensors", ".bin", ".ckpt", ".pt", ".pth")) for name in present)
    if (index or has_weights) and "HSIVIPipeline" not in str(index.get("_class_name")):
        raise HSIVIError(
            f"{repo_id} holds another model, which may be the teacher, and a push would replace it. Name another repo, "
            "as with --hub_model_id."
        )
    return repo_id


def check_write_access(repo_id: str, private: bool | None, had_user_data: bool) -> str:
    """Create the repo if need be, and return its full id."""
    try:
        return _open_repo(HfApi(), repo_id, private, had_user_data)
    except HSIVIError:
        raise
    except Exception as error:  # The client lets the errors of its HTTP library through.
        raise HSIVIError(f"Cannot push to {repo_id}: {_reason(error)}. Or leave --push_to_hub out.") from None


def _published(folder: Path, user_data: bool) -> dict[str, Path]:
    paths = [
        *ownership.pipeline_files(folder),
        *(folder / name for name in (*layout.CARD_FILES, *linked_files(folder))),
    ]
    files = {file.relative_to(folder).as_posix(): file for file in sorted(paths) if file.is_file()}
    withheld = [] if user_data else private_pictures(folder)
    return {name: file for name, file in files.items() if name not in withheld}


def contents(folder: Path, user_data: bool) -> str:
    """What a push sends, and what it keeps back."""
    if not folder.is_dir():
        raise HSIVIError(f"There is no folder {folder}. Give the folder that `hsivi distill` wrote.")
    files = _published(locate_sampler(folder), user_data)
    if (reason := private_reason(folder)) and not user_data:
        raise HSIVIError(
            f"This sampler is not pushed, since {reason}. To publish it anyway, add --push_user_data, or in Python "
            "push_user_data=True."
        )
    lines = ["A push sends:", *(f"  {name} ({file.stat().st_size / 1000:,.0f} kB)" for name, file in files.items())]
    if withheld := [name for name in private_pictures(folder) if name not in files]:
        lines.append(
            f"It keeps back {' and '.join(withheld)}, which may show your data. --push_user_data sends that too."
        )
    config = scheduler_config(folder)
    if config["had_user_data"]:
        lines.append("Its run was given your data, so a new repo is private unless you add --public.")
    if warning := config.get("warning"):
        lines.append(warning)
    return "\n".join(lines)


def _other_variants(present: set[str], files: dict[str, Path]) -> set[str]:
    """The repo's weights in variants that are not being sent."""
    sent = {(name.partition("/")[0], variant_of(name)) for name in files if WEIGHTS_STEM in name}
    return {name for name in present if WEIGHTS_STEM in name and (name.partition("/")[0], variant_of(name)) not in sent}


def _digest(card: ModelCard) -> str:
    return hashlib.sha256(owner_part(card).encode()).hexdigest()


def _edited_card(folder: Path, remote: ModelCard | None, last_pushed: Path) -> ModelCard | None:
    """The Hub's card, if it has edits that the folder's lacks."""
    local, unedited = read_card(folder / layout.CARD), _digest(render_card(folder))
    last = last_pushed.read_text() if last_pushed.is_file() else None
    if remote is None or _digest(remote) in (last, unedited):
        return None
    if local is None or _digest(local) in (last, unedited, _digest(remote)):
        return remote
    if last is None:
        return None
    raise HSIVIError(
        f"The card has been edited both on the Hub and in {folder / layout.CARD}. Copy the Hub's edits into that "
        f"file, delete {last_pushed}, and push again."
    )


def push_folder(
    folder: Path,
    repo_id: str,
    private: bool | None = None,
    token: str | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
    retry: str | None = None,
    user_data: bool = False,
    tell: Callable[[str], object] = say,
) -> str:
    """Upload in one commit, and return the repo's address. On failure, the error holds `retry` or else the command."""
    contents(folder, user_data)  # It checks the folder before a repo is made.
    api = HfApi(token=token)
    try:
        repo_id = _open_repo(api, repo_id, private, scheduler_config(folder)["had_user_data"], create_pr)
        present = set(api.list_repo_files(repo_id))
        remote = read_card(Path(api.hf_hub_download(repo_id, layout.CARD))) if layout.CARD in present else None
        is_same = remote is not None and card_stamp(remote) == sampler_fingerprint(folder)
        last_pushed = folder / layout.LOGS / f"card-pushed-to-{repo_id.replace('/', '--')}"
        update_card(folder, repo_id, _edited_card(folder, remote, last_pushed), user_data=user_data)

        files = _published(folder, user_data)
        tell(contents(folder, user_data))
        kept = _other_variants(present, files) if is_same else set()
        # An earlier sampler's evaluation, pictures, shards or variants must not pass for this one's.
        ours = {name for name in present if name in layout.CARD_FILES or ownership.is_pipeline_file(name)}
        stale = ours - files.keys() - kept
        operations = [CommitOperationAdd(name, file) for name, file in files.items()]
        commit = api.create_commit(
            repo_id,
            [*operations, *map(CommitOperationDelete, stale)],
            commit_message=commit_message or "Upload an HSIVI sampler",
            create_pr=create_pr,
        )
    except HSIVIError:
        raise
    except Exception as error:
        choices = {"--private": private, "--public": private is False, "--push_user_data": user_data}
        flags = [flag for flag, is_set in choices.items() if is_set]
        command = shlex.join(["hsivi", "push", str(folder.resolve()), repo_id, *flags])
        raise HSIVIError(
            f"Cannot push to {repo_id}: {_reason(error)}. Nothing is lost; to try again:\n    {retry or command}"
        ) from None
    if not create_pr and (card := read_card(folder / layout.CARD)):
        write_text(last_pushed, _digest(card))
    return commit.pr_url or f"{api.endpoint}/{repo_id}"
