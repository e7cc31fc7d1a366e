"""`hsivi demo`: a run on the built-in teacher."""

from pathlib import Path
from typing import Any

from hsivi_diffusers.commands.distill import run
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.demo import DEMO
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import read_record, write_text

__all__ = ["command"]


def command(**flags: Any) -> None:
    has_run = (Path(flags.get("output_dir", DEMO["output_dir"])) / layout.RUN).is_file() or flags.get(
        "resume_from_checkpoint"
    ) != "latest"
    # A resumed run has its own teacher and budget.
    defaults = {"output_dir": DEMO["output_dir"]} if "resume_from_checkpoint" in flags and has_run else DEMO
    folder, _ = run(defaults | parse_options(DistillConfig, flags))
    write_text(folder / layout.TABLE, read_record(folder / layout.RUN)["verdict"]["text"] + "\n")
    if (folder / layout.COMPARISON).is_file():
        print(f"Look at {folder / layout.COMPARISON}. The table is in {folder / layout.TABLE}.")
