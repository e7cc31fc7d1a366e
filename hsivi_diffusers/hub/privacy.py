"""Which of a sampler's pictures show a user's own data. Those stay at home unless their user says otherwise."""

import contextlib
from pathlib import Path

from PIL import Image, PngImagePlugin

from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import optional_record
from hsivi_diffusers.storage.samplers import sampler_status, scheduler_config

__all__ = ["private_pictures", "private_reason", "save_picture"]

MARK = "hsivi:shows-user-data"


def save_picture(picture: Image.Image, path: Path, is_private: bool) -> None:
    """The mark is in the file, so it goes wherever that is copied."""
    (notes := PngImagePlugin.PngInfo()).add_text(MARK, "yes" if is_private else "no")
    picture.save(path, pnginfo=notes)


def private_reason(folder: Path) -> str | None:
    """Why the sampler itself could give rows away, by its run or by a later evaluation."""
    faults = optional_record(folder / layout.EVALUATION).get("answers", {}).get("faults", ())
    return layout.COPIES if any("copy" in fault["finding"] for fault in faults) else sampler_status(folder)["private"]


def private_pictures(folder: Path) -> list[str]:
    """One with no mark is from before format 4, and is public only if the records show that it can be."""
    has_conditions, run = bool(scheduler_config(folder).get("condition_channels")), optional_record(folder / layout.RUN)
    unmarked = {layout.SAMPLES: has_conditions, layout.COMPARISON: has_conditions or not run or bool(run["dataset"])}

    def is_private(name: str) -> bool:
        with contextlib.suppress(OSError, KeyError), Image.open(folder / name) as picture:
            return picture.info[MARK] != "no"
        return unmarked[name]

    return [name for name in unmarked if (folder / name).is_file() and is_private(name)]
