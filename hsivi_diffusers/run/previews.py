"""The pictures of a run: a grid for each validation, and the verdict's samples beside their rivals'."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from hsivi_diffusers.hub.privacy import save_picture
from hsivi_diffusers.hub.report import cell, row_title
from hsivi_diffusers.messages import steps_of
from hsivi_diffusers.metrics.sets import Sets
from hsivi_diffusers.run.validator import SampleSet
from hsivi_diffusers.sampling.pictures import are_pictures, as_pictures, by_class, enlarged, grid, labelled_rows
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, merge_into

__all__ = ["Previews"]


class Previews:
    """`reference` holds a few of the teacher's own samples, on whose range other data than pictures are shown."""

    def __init__(self, folder: Path, sets: Sets, reference: Tensor) -> None:
        self.folder, self.teacher, self.reference = folder, sets.teacher, reference
        self.conditioning, self.given = sets.teacher.denoiser.conditioning, sets.given(range(len(reference)))

    def _pictures(self, x: Tensor) -> Tensor:
        teacher = self.teacher
        if teacher.denoiser.pictures:
            return teacher.images(x).cpu()
        return as_pictures(x, self.reference)

    def _by_class(self, pictures: Tensor, rows: int) -> Image.Image | None:
        if not (classes := self.conditioning.classes) or self.reference.ndim < 3:
            return None
        labels = self.given[classes.name].tolist()[: len(pictures)]
        return by_class(pictures, labels, {label: classes.title(label) for label in labels}, rows)

    def _grid(self, x: Tensor) -> Image.Image:
        pictures = self._pictures(x)
        return self._by_class(pictures, 4) or enlarged(grid(pictures[:32], min(8, len(pictures))))

    def log(self, samples: SampleSet, updates: int) -> Image.Image:
        picture = self._grid(samples.preview)
        with atomic(self.folder / layout.LOGS / f"samples-{updates:06}.png") as draft:
            picture.save(draft, "PNG")
        return picture

    def conclude(self, sets: Mapping[str, SampleSet], verdict: Mapping[str, Any]) -> None:
        """Real rows go into the logs alone. Samples are as private as the conditions or the rows that they show."""
        rows, strips = verdict["rows"], dict[str, Tensor]()
        for name, spec in self.conditioning.specs.items():
            if len(spec["shape"]) == 3 and len(self.reference.shape) == 4:
                strips[f"Conditions ({name}), none of them used in training"] = _shown(self.given[name])
        # Those with the most steps, and with the two fewest counts.
        fewest = min(row["calls"] for row in rows.values() if row["calls"])
        for role, row in rows.items():
            if role != "data" and ("-" not in role or row["calls"] <= fewest + 1):
                name = f"Best stock solver: {row['name']}" if role.startswith("solver") else row_title(role, row)
                figures = [f"{key} {cell(row, key)}" for key in ("distance", "variety") if key in row]
                strips["   |   ".join([name, steps_of(row["calls"]), *figures])] = self._pictures(sets[role].preview)
        is_private = bool(self.conditioning.specs) or any(row.get("copies") for row in rows.values())
        steps = verdict["recommended_steps"] or rows["student"]["calls"]
        chosen = next(each for role, each in sets.items() if role.startswith("student") and each.steps == steps)
        with merge_into(self.folder) as draft:
            save_picture(self._grid(chosen.preview), draft / layout.SAMPLES, is_private)
            shown = min(map(len, strips.values()))
            sheet = labelled_rows({caption: self._by_class(x[:shown], 2) or x[:shown] for caption, x in strips.items()})
            save_picture(sheet, draft / layout.COMPARISON, is_private)
            if "data" in sets:
                (draft / layout.LOGS).mkdir()
                labelled_rows({sets["data"].name: self._pictures(sets["data"].preview)}).save(draft / layout.HELD_OUT)


def _shown(conditions: Tensor) -> Tensor:
    if are_pictures(conditions, (-1, 1)):
        return (conditions[:, :3].cpu() / 2 + 0.5).clamp(0, 1)
    return as_pictures(conditions, conditions)
