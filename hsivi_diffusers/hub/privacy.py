"""What in a sampler's folder could show a user's own data. It is not pushed unless its owner asks."""

import contextlib
from pathlib import Path

from PIL import Image, PngImagePlugin

from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.files import optional_record
from hsivi_diffusers.storage.samplers import scheduler_config, set_status

MARK = "hsivi:shows-user-data"


def save_picture(picture: Image.Image, path: Path, is_private: bool) -> None:
    """The mark is in the file, so it goes wherever that is copied."""
    (notes := PngImagePlugin.PngInfo()).add_text(MARK, "yes" if is_private else "no")
    picture.save(path, pnginfo=notes)


def private_reason(folder: Path) -> str | None:
    """Why the sampler itself could give rows away, by its run or by a later evaluation."""
    faults = optional_record(folder / layout.EVALUATION).get("verdict", {}).get("faults", ())
    return layout.COPIES if any(fault["kind"] == "copies" for fault in faults) else scheduler_config(folder)["private"]


def mark_copies(folder: Path) -> None:
    """In the sampler and in each of its checkpoints, so that the finding goes wherever their weights do."""
    for sampler in [folder, *(path / layout.BEST for path in ownership.checkpoint_folders(folder))]:
        if (sampler / layout.SCHEDULER).is_file():
            set_status(sampler, private=layout.COPIES)


def private_pictures(folder: Path) -> list[str]:
    """A picture with no mark is public only if the records show that no data can be in it."""
    has_conditions, run = bool(scheduler_config(folder)["conditions"]), optional_record(folder / layout.RUN)
    unmarked = {layout.SAMPLES: has_conditions, layout.COMPARISON: has_conditions or not run or bool(run["dataset"])}

    def is_private(name: str) -> bool:
        with contextlib.suppress(OSError, KeyError), Image.open(folder / name) as picture:
            return picture.info[MARK] != "no"
        return unmarked[name]

    return [name for name in unmarked if (folder / name).is_file() and is_private(name)]
