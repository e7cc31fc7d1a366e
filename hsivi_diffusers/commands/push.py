"""`hsivi push`."""

from pathlib import Path

from hsivi_diffusers.hub.push import contents, push_folder
from hsivi_diffusers.messages import say

__all__ = ["command"]


def command(sampler: Path, repo_id: str, private: bool, dry_run: bool, push_user_data: bool = False) -> None:
    if dry_run:
        say(f"{contents(sampler, push_user_data)}\nNothing was sent to {repo_id}.")
    else:
        say(f"Published at {push_folder(sampler, repo_id, private, user_data=push_user_data)}")
