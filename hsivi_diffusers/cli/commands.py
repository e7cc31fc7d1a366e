"""One function for each command. None imports torch before its input has been checked."""

from pathlib import Path
from typing import Any

from hsivi_diffusers.commands.distill import run
from hsivi_diffusers.commands.evaluate import evaluate
from hsivi_diffusers.commands.sample import sample
from hsivi_diffusers.hub.push import push_folder
from hsivi_diffusers.options.config_file import read_config
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.demo import DEMO
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import read_record, write_text

__all__ = ["demo", "distill", "evaluate", "push", "sample"]


def distill(config: str | None, **flags: Any) -> None:
    run((read_config(config) if config is not None else {}) | parse_options(DistillConfig, flags))


def demo(**flags: Any) -> None:
    # A resumed run has its own teacher and budget.
    defaults = {"output_dir": DEMO["output_dir"]} if "resume_from_checkpoint" in flags else DEMO
    folder, _ = run(defaults | parse_options(DistillConfig, flags))
    write_text(folder / layout.TABLE, read_record(folder / layout.RUN)["verdict"]["text"] + "\n")
    if (folder / layout.COMPARISON).is_file():
        print(f"Look at {folder / layout.COMPARISON}. The table is in {folder / layout.TABLE}.")


def push(sampler: Path, repo_id: str, private: bool) -> None:
    print(f"Published at {push_folder(sampler, repo_id, private)}")
