"""`distill`: settle the options and check all that can be checked, and only then load torch and train."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.hardware.clock import now
from hsivi_diffusers.hub.push import check_write_access, push_folder
from hsivi_diffusers.messages import say, without_bars
from hsivi_diffusers.options.config_file import read_config
from hsivi_diffusers.options.data import IN_MEMORY
from hsivi_diffusers.options.declaring import parse_options, set_objects_aside
from hsivi_diffusers.options.distill import DistillConfig, conflicts
from hsivi_diffusers.run.output import STATE, check_output, find_checkpoint, holding
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import lasting_name
from hsivi_diffusers.storage.files import read_record
from hsivi_diffusers.teacher.source import TeacherFiles, locate

if TYPE_CHECKING:
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["command", "distill", "run"]

# What a resumed run does not take over from the stored one.
_PER_LAUNCH = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "quiet", "push_user_data")


def distill(
    teacher: Any = None,
    *,
    config: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **options: Any,
) -> "HSIVIPipeline":
    """Distil a teacher into a few-step sampler, save it in `output_dir`, and return it.

    Args:
        teacher: A folder, a Hub repo id, a loaded pipeline, or a `(network, scheduler)` pair. The network is one of
            Diffusers', or any module that is called as `network(x, timesteps, **conditions)`.
        config: A YAML or JSON file of options. Keywords override it.
        callback: Called after each update, with a dict of "updates", "seconds", "progress" and "history".
        options: Any flag of `hsivi distill`, such as `num_steps=2`, `quiet=True` or `output_dir="sampler"`. `dataset`
            may also be a tensor or a `Dataset`, and `conditions` and `null_condition` a dict of such, by name.

    Returns:
        The sampler, with the run's `verdict` and the `history` of its validations.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    from_file = read_config(config) if config is not None else {}
    if isinstance(teacher, str | os.PathLike):
        options["teacher"], teacher = teacher, None
    objects = set_objects_aside(DistillConfig, options, IN_MEMORY)
    folder, loaded = run(from_file | parse_options(DistillConfig, options), teacher, objects, callback)
    if not (folder / layout.CARD).exists():  # On a machine that shares no disk with the first.
        return None  # type: ignore[return-value]

    from diffusers.utils import logging

    from hsivi_diffusers.hardware.settings import standard_torch
    from hsivi_diffusers.pipeline import HSIVIPipeline

    with standard_torch(), without_bars(logging):
        return HSIVIPipeline.from_pretrained(folder, **loaded.custom_components).to("cpu")


def command(config: str | None, **flags: Any) -> None:
    run((read_config(config) if config is not None else {}) | parse_options(DistillConfig, flags))


def run(
    options: dict[str, Any], teacher: Any = None, objects: Mapping[str, Any] | None = None, callback: Any = None
) -> tuple[Path, "Teacher"]:
    """Train with parsed options, on a loaded teacher or else on the one that they name.

    Returns the output folder, and the teacher as it was loaded.
    """
    started = now()
    config, checkpoint = _resume(options) if "resume_from_checkpoint" in options else (DistillConfig(**options), None)
    paths: dict[str, Any] = {
        name: lasting_name(path)
        for name in ("conditions", "dataset", "null_condition")
        if (path := getattr(config, name))
    }
    config = dataclasses.replace(config, **paths)
    if teacher is None:
        if config.teacher is None:
            fresh = f"{config.folder} holds no checkpoint. " * bool(config.resume_from_checkpoint and not checkpoint)
            raise HSIVIError(f"{fresh}There is no teacher. Set --teacher to a folder or a Hub repo id.")
        teacher = locate(config.teacher, config.revision, config.variant)

    folder = config.folder
    inputs = [teacher.folder] if isinstance(teacher, TeacherFiles) else []
    inputs += [Path(config.init_from).expanduser()] if config.init_from else []
    is_own = checkpoint.resolve().parent == folder.resolve() if checkpoint else (folder / layout.RUN).is_file()
    may_write_over = config.overwrite_output_dir or bool(config.resume_from_checkpoint and is_own)
    is_main = int(os.environ.get("RANK", 0)) == 0
    check_output(folder, inputs, may_write_over)
    repo_id = None
    if config.push_to_hub and is_main:
        repo_id = check_write_access(config.hub_model_id or folder.resolve().name, config.hub_private_repo)

    with holding(folder) if is_main else nullcontext():
        check_output(folder, inputs, may_write_over)  # Another run may have ended there since.
        from hsivi_diffusers.run.loop import train

        loaded = train(config, teacher, checkpoint, started, objects or {}, callback)
    if repo_id is not None:
        tell = (lambda text: None) if config.quiet else say
        address = push_folder(folder, repo_id, config.hub_private_repo, user_data=config.push_user_data, say=tell)
        tell(f"Published at {address}")
    return folder, loaded


def _resume(options: dict[str, Any]) -> tuple[DistillConfig, Path | None]:
    """The stored run's options, with those given on top."""
    folder = Path(options.get("output_dir", DistillConfig.output_dir)).expanduser()
    checkpoint = find_checkpoint(options["resume_from_checkpoint"], folder)
    if checkpoint is None and not (folder / layout.RUN).is_file():  # One job script serves its first launch too.
        return DistillConfig(**options), None
    record = read_record(folder / layout.RUN if checkpoint is None else checkpoint / STATE)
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
