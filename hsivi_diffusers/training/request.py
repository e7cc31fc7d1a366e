"""From a user's options to what a run needs. Needs no torch, so bad input fails at once."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers import budget
from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hub.privacy import private_reason
from hsivi_diffusers.options.commands import IN_MEMORY, DistillConfig, conflicts
from hsivi_diffusers.options.declaring import parse_options, read_config, set_objects_aside
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.download import lasting_name
from hsivi_diffusers.storage.files import read_record
from hsivi_diffusers.storage.samplers import locate_sampler, scheduler_config
from hsivi_diffusers.teachers.source import TeacherFiles, locate
from hsivi_diffusers.training.folder import check_output, find_checkpoint, is_of_run

# What a resumed run does not take over from the stored one.
_PER_LAUNCH = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "quiet", "push_user_data")


@dataclass(frozen=True)
class Request:
    """
    Args:
        teacher: Its files, or else the object that was given.
        objects: The options that were given in memory.
        checkpoint: The one to resume from.
        started: When the user asked, which is when the budget starts.
        given: The names of the options that this launch sets.
    """

    config: DistillConfig
    teacher: Any
    objects: Mapping[str, Any]
    checkpoint: Path | None
    started: float
    given: frozenset[str]

    def privacy(self) -> dict[str, Any]:
        """What the run's samplers take over from its inputs, as settings of their scheduler.

        Weights that copy rows, or that may, do so still when they are trained on.
        """
        config, reasons = self.config, []
        had_user_data = bool(config.dataset or config.conditions)
        if self.checkpoint:
            stored = scheduler_config(self.checkpoint / layout.BEST)
            had_user_data = had_user_data or (stored["had_user_data"] and bool(config.init_from))
            reasons.append(read_record(self.checkpoint / layout.STATE)["private"])
            if stored["private"] != layout.UNCHECKED:
                reasons.append(stored["private"] if stored["private"] == layout.COPIES or config.conditions else None)
            run = self.checkpoint.parent
            if is_of_run(self.checkpoint, run) and ownership.is_sampler(run) and private_reason(run) == layout.COPIES:
                reasons.append(layout.COPIES)
        elif config.init_from:
            start = locate_sampler(config.init_from)
            stored, reason = scheduler_config(start), private_reason(start)
            had_user_data = had_user_data or stored["had_user_data"]
            if reason != layout.OLD_PRIOR or stored.get("plans"):  # A prior is taken over only with plans.
                reasons.append(reason)
        private = layout.COPIES if layout.COPIES in reasons else next(filter(None, reasons), None)
        return {"private": private, "had_user_data": had_user_data}

    def check_output(self) -> None:
        """Refuse a folder that cannot be written, or in which writing would destroy something unasked."""
        config, folder = self.config, self.config.folder
        inputs = [self.teacher.folder] if isinstance(self.teacher, TeacherFiles) else []
        if config.init_from:
            inputs.append(Path(config.init_from).expanduser())
        if self.checkpoint:
            is_own = is_of_run(self.checkpoint, folder)
            if not is_own and "output_dir" not in self.given:
                raise HSIVIError(f"{self.checkpoint} does not lie in the folder of its run. Set --output_dir.")
        else:
            is_own = bool(config.resume_from_checkpoint) and ownership.is_run(folder)
        check_output(folder, inputs, may_write_over=config.overwrite_output_dir or is_own)


def make_request(teacher: Any = None, config: str | os.PathLike[str] | None = None, **options: Any) -> Request:
    """From the arguments of `distill`, or the flags of `hsivi distill`."""
    started = budget.now()
    if isinstance(teacher, str | os.PathLike):
        options["teacher"], teacher = teacher, None
    objects = set_objects_aside(DistillConfig, options, IN_MEMORY)
    options = (read_config(DistillConfig, config) if config else {}) | parse_options(DistillConfig, options)
    settled, checkpoint = _resumed(options) if "resume_from_checkpoint" in options else (DistillConfig(**options), None)
    paths = {name: getattr(settled, name) for name in ("conditions", "dataset", "null_condition")}
    lasting: dict[str, Any] = {name: lasting_name(path) for name, path in paths.items() if path}
    settled = dataclasses.replace(settled, **lasting)
    if teacher is None:
        if settled.teacher is None:
            cause = ""
            if settled.resume_from_checkpoint and not checkpoint:
                cause = f"{settled.folder} holds no checkpoint. "
            raise HSIVIError(f"{cause}There is no teacher. Set --teacher to a folder or a Hub repo id.")
        teacher = locate(settled.teacher, settled.revision, settled.variant)
    return Request(settled, teacher, objects, checkpoint, started, frozenset(options))


def _resumed(options: dict[str, Any]) -> tuple[DistillConfig, Path | None]:
    """The stored run's options, with those given on top."""
    folder = Path(options.get("output_dir", DistillConfig.output_dir)).expanduser()
    checkpoint = find_checkpoint(options["resume_from_checkpoint"], folder)
    if checkpoint is None and not (folder / layout.RUN).is_file():  # One job script serves its first launch too.
        return DistillConfig(**options), None
    record = read_record(folder / layout.RUN if checkpoint is None else checkpoint / layout.STATE)
    if checkpoint is None and record["status"] == "finished":
        raise HSIVIError(f"The run in {folder} is finished and left no checkpoint. To train on, use --init_from.")
    stored: dict[str, Any] = {name: value for name, value in record["config"].items() if name not in _PER_LAUNCH}
    if problems := conflicts(dataclasses.asdict(DistillConfig()) | stored | record["chosen"], options):
        raise HSIVIError(f"Cannot resume {checkpoint or folder}: {'; '.join(problems)}. Leave those options out.")
    if "teacher" not in options:
        origin = record["teacher"]
        stored |= {"teacher": origin["source"], "revision": origin["revision"], "variant": origin["variant"]}
    if {"max_minutes", "max_train_steps"} & options.keys():
        stored |= {"max_minutes": None, "max_train_steps": None}
    stored = {name: tuple(each) if isinstance(each, list) else each for name, each in stored.items()}
    config = DistillConfig(**stored | options)
    if checkpoint is not None and "output_dir" not in options:
        config = dataclasses.replace(config, output_dir=str(checkpoint.absolute().parent))
    return config, checkpoint
