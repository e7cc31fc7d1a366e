"""The pictures of a run: a grid for each validation, and the verdict's samples beside their rivals'."""

from collections.abc import Mapping
from pathlib import Path

from PIL import Image
from torch import Tensor

from hsivi_diffusers.errors import steps_of
from hsivi_diffusers.evaluation.evaluator import Evaluator, SampleSet
from hsivi_diffusers.hub.privacy import save_picture
from hsivi_diffusers.pictures import are_pictures, as_pictures, by_class, enlarged, grid, labelled_rows
from hsivi_diffusers.scoring.report import cell
from hsivi_diffusers.scoring.scores import Role
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, merge_into


def _pictures(evaluator: Evaluator, samples: SampleSet) -> Tensor:
    """Other data than pictures are shown on the range of the teacher's."""
    x = samples.rows["preview"]
    if evaluator.denoiser.pictures:
        return evaluator.teacher.images(x).cpu()
    return as_pictures(evaluator.teacher.decoded(x), evaluator.teacher.decoded(evaluator.teachers.rows["preview"]))


def _by_class(evaluator: Evaluator, pictures: Tensor, rows: int) -> Image.Image | None:
    if not (classes := evaluator.denoiser.conditioning.classes) or len(evaluator.denoiser.shape) < 2:
        return None
    labels = evaluator.conditions(range(len(pictures)))[classes.name].tolist()
    return by_class(pictures, labels, {label: classes.title(label) for label in labels}, rows)


def _grid(evaluator: Evaluator, samples: SampleSet) -> Image.Image:
    pictures = _pictures(evaluator, samples)
    return _by_class(evaluator, pictures, 4) or enlarged(grid(pictures[:32], min(8, len(pictures))))


def log_preview(folder: Path, evaluator: Evaluator, samples: SampleSet, updates: int) -> Image.Image:
    picture = _grid(evaluator, samples)
    with atomic(folder / layout.LOGS / f"samples-{updates:06}.png") as draft:
        picture.save(draft, "PNG")
    return picture


def save_previews(
    folder: Path, evaluator: Evaluator, verdict: Verdict, sets: Mapping[tuple[Role, int], SampleSet], may_copy: bool
) -> None:
    """Real rows go into the logs alone. Samples are as private as the conditions or the rows that they may show."""
    conditioning, strips = evaluator.denoiser.conditioning, dict[str, Tensor]()
    for name, spec in conditioning.specs.items():
        if len(spec["shape"]) == 3 and len(evaluator.denoiser.shape) == 3:
            rows = evaluator.conditions(range(len(evaluator.teachers.rows["preview"])))[name]
            if are_pictures(rows, (-1, 1)):
                shown = (rows[:, :3].cpu() / 2 + 0.5).clamp(0, 1)
            else:
                shown = as_pictures(rows, rows)
            strips[f"Conditions ({name}), none of them used in training"] = shown
    students = verdict.of("student")
    chosen = verdict.recommended or students[-1]
    for score in [*verdict.of("teacher"), *verdict.of("solver")[::-1], *students[::-1]]:
        if score.role != "student" or score is chosen or score.steps <= students[0].steps + 1:
            name = f"Best stock solver: {score.sampler} ({score.settings})" if score.role == "solver" else score.sampler
            distance = f"{evaluator.titles['distance']} {cell(score, 'distance')}"
            caption = "   |   ".join([name, steps_of(score.steps), distance, f"variety {cell(score, 'variety')}"])
            strips[caption] = _pictures(evaluator, sets[score.role, score.steps])
    has_copies = any(score.copies and score.copies.value for score in verdict.scores)
    is_private = may_copy or has_copies or bool(conditioning.specs)
    count = min(map(len, strips.values()))
    sheet = labelled_rows({caption: _by_class(evaluator, x[:count], 2) or x[:count] for caption, x in strips.items()})
    with merge_into(folder) as draft:
        save_picture(_grid(evaluator, sets["student", chosen.steps]), draft / layout.SAMPLES, is_private)
        save_picture(sheet, draft / layout.COMPARISON, is_private)
        if evaluator.reference is not evaluator.teachers:
            (draft / layout.LOGS).mkdir()
            labelled_rows({"Held-out data": _pictures(evaluator, evaluator.reference)}).save(draft / layout.HELD_OUT)
