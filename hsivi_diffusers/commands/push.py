"""`hsivi push`."""

from pathlib import Path

from hsivi_diffusers.hub.push import push_folder

__all__ = ["command"]


def command(sampler: Path, repo_id: str, private: bool) -> None:
    print(f"Published at {push_folder(sampler, repo_id, private)}")
