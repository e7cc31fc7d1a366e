"""`distill`: settle the options and check all that can be checked, and only then load torch and train."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.clock import now
from hsivi_diffusers.hub.push import check_write_access, push_folder
from hsivi_diffusers.options.config_file import read_config
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.distill import DistillConfig, conflicts
from hsivi_diffusers.run.output import STATE, check_output, find_checkpoint
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import lasting_name
from hsivi_diffusers.storage.files import read_record
from hsivi_diffusers.teacher.source import TeacherFiles, locate

if TYPE_CHECKING:
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["command", "distill", "run"]

# What a resumed run does not take over from the stored one.
_PER_LAUNCH = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint")


def distill(teacher: Any = None, *, config: str | os.PathLike[str] | None = None, **options: Any) -> "HSIVIPipeline":
    """Distil a teacher into a few-step sampler, save it in `output_dir`, and return it.

    Args:
        teacher: A folder, a Hub repo id, a loaded pipeline, or a `(unet, scheduler)` pair.
        config: A YAML or JSON file of options. Keywords override it.
        options: Any flag of `hsivi distill`, such as `num_steps=2`, `max_minutes=20` or `output_dir="sampler"`.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    from_file = read_config(config) if config is not None else {}
    if isinstance(teacher, str | os.PathLike):
        options["teacher"], teacher = teacher, None
    folder, loaded = run(from_file | parse_options(DistillConfig, options), teacher)
    if not (folder / layout.CARD).exists():  # On a machine that shares no disk with the first.
        return None  # type: ignore[return-value]

    from hsivi_diffusers.hardware.settings import standard_torch
    from hsivi_diffusers.pipeline import HSIVIPipeline

    with standard_torch():
        return HSIVIPipeline.from_pretrained(folder, **loaded.custom_components(folder)).to("cpu")


def command(config: str | None, **flags: Any) -> None:
    run((read_config(config) if config is not None else {}) | parse_options(DistillConfig, flags))


def run(options: dict[str, Any], teacher: Any = None) -> tuple[Path, "Teacher"]:
    """Train with parsed options, on a loaded teacher or else on the one that they name.

    Returns the output folder, and the teacher as it was loaded.
    """
    started = now()
    config, checkpoint = _resume(options) if "resume_from_checkpoint" in options else (DistillConfig(**options), None)
    paths: dict[str, Any] = {
        name: lasting_name(path) for name in ("conditions", "dataset") if (path := getattr(config, name))
    }
    config = dataclasses.replace(config, **paths)
    if teacher is None:
        if config.teacher is None:
            raise HSIVIError("There is no teacher. Set --teacher to a folder or a Hub repo id.")
        teacher = locate(config.teacher, config.revision, config.variant)

    folder = config.folder
    inputs = [teacher.folder] if isinstance(teacher, TeacherFiles) else []
    inputs += [Path(config.init_from).expanduser()] if config.init_from else []
    own_run = config.resume_from_checkpoint and (checkpoint is None or checkpoint.resolve().parent == folder.resolve())
    check_output(folder, inputs, may_write_over=bool(own_run) or config.overwrite_output_dir)
    repo_id = None
    if config.push_to_hub and int(os.environ.get("RANK", 0)) == 0:
        repo_id = check_write_access(config.hub_model_id or folder.resolve().name, config.hub_private_repo)

    from hsivi_diffusers.run.loop import train

    loaded = train(config, teacher, checkpoint, started)
    if repo_id is not None:
        print(f"Published at {push_folder(folder, repo_id, config.hub_private_repo)}")
    return folder, loaded


def _resume(options: dict[str, Any]) -> tuple[DistillConfig, Path | None]:
    """The stored run's options, with those given on top."""
    folder = Path(options.get("output_dir", DistillConfig.output_dir)).expanduser()
    checkpoint = find_checkpoint(options["resume_from_checkpoint"], folder)
    record = read_record(folder / layout.RUN if checkpoint is None else checkpoint / STATE)
    if checkpoint is None and record["status"] == "finished":
        raise HSIVIError(f"The run in {folder} is finished and left no checkpoint. To train on, use --init_from.")
    stored = {name: value for name, value in record["config"].items() if name not in _PER_LAUNCH}
    if problems := conflicts(dataclasses.asdict(DistillConfig()) | stored | record["chosen"], options):
        raise HSIVIError(f"Cannot resume {checkpoint or folder}: {'; '.join(problems)}. Leave those options out.")
    if "teacher" not in options:
        origin = record["teacher"]
        stored |= {"teacher": origin["source"], "revision": origin["revision"], "variant": origin["variant"]}
    if {"max_minutes", "max_train_steps"} & options.keys():
        stored |= {"max_minutes": None, "max_train_steps": None}
    config = DistillConfig(**stored | options)
    if checkpoint is not None and "output_dir" not in options:
        config = dataclasses.replace(config, output_dir=str(checkpoint.absolute().parent))
    return config, checkpoint
