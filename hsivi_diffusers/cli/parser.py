"""The commands' flags. Each is spelt with `_` or `-` alike."""

import argparse
import re
from argparse import SUPPRESS
from collections.abc import Sequence
from dataclasses import Field
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.errors import HSIVIError, suggestion
from hsivi_diffusers.options.commands import DEMO, DistillConfig, EvaluateConfig, SampleConfig
from hsivi_diffusers.options.declaring import declared, option_type, takes_several

DEMO_FLAGS = "output_dir num_steps min_steps prior seed max_minutes overwrite_output_dir resume_from_checkpoint"


def underscored(arguments: Sequence[str]) -> list[str]:
    """--num-steps=2 -> --num_steps=2. A value such as -1,1 is joined to its flag, or it would pass for another."""
    joined: list[str] = []
    for argument in arguments:
        is_value = joined and joined[-1].startswith("--") and re.fullmatch(r"-[\d.]+,.*", argument)
        joined.append(f"{joined.pop()}={argument}" if is_value else argument)
    parts = [argument.partition("=") for argument in joined]
    return [
        "--" + name[2:].replace("-", "_") + sign + value if name.startswith("--") else name + sign + value
        for name, sign, value in parts
    ]


def _add_option(parser: Any, option: Field, default: object = None, worded: bool = True) -> None:
    """A flag for a declared option. Its value stays text, for `parse_options` to check as it does a file's.

    A `worded` switch may be followed by true or false, and so would swallow a folder's name that came after it.
    """
    name, (kind, choices), help = option.name, option_type(option), option.metadata["help"]
    if (default := default or option.default) is not None and kind is not bool:
        help = f"{help.partition(' Default:')[0]} Default: {default}."
    several = ",..." if takes_several(option) else ""
    shape: dict[str, Any] = {"metavar": "|".join(choices) or kind.__name__.upper() + several}
    if name == "class_labels":
        shape = {"nargs": "+", "metavar": "LABEL"}
    if kind is bool:  # A resumed run, or one with a config file, may need to switch it off.
        shape = {"nargs": "?", "const": True, "metavar": "true|false"} if worded else {"action": "store_true"}
        parser.add_argument(f"--no_{name}", dest=name, action="store_false", default=SUPPRESS, help=SUPPRESS)
    flags = [f"--{each}" for each in (name, *option.metadata["aliases"])]
    parser.add_argument(*flags, default=SUPPRESS, help=help, **shape)


def _add_options(parser: argparse.ArgumentParser, config: type) -> None:
    titles = dict.fromkeys(option.metadata["group"] for option in declared(config).values())
    groups = {title: parser.add_argument_group(title) for title in titles}
    for option in declared(config).values():
        _add_option(groups[option.metadata["group"]], option, worded=config is DistillConfig)


def add_commands(top: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, help: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=help, description=help, allow_abbrev=False)

    demo = command("demo", "Distil the built-in Fashion-MNIST teacher, in under ten minutes on two cores.")
    for name in DEMO_FLAGS.split():
        _add_option(demo, declared(DistillConfig)[name], DEMO.get(name))

    distill = command("distill", "Turn a pretrained diffusion model into a few-step sampler.")
    distill.add_argument("--config", metavar="FILE", help="A YAML or JSON file of these options. Flags override it.")
    _add_options(distill, DistillConfig)

    sample = command("sample", "Write PNGs, one grid, or arrays from a sampler.")
    sample.add_argument("sampler", metavar="DIR", help="A sampler's folder or repo id.")
    _add_options(sample, SampleConfig)

    evaluate = command("evaluate", "Measure a sampler beside the stock solvers, and put the table in its card.")
    evaluate.add_argument("sampler", metavar="DIR", type=Path, help="A sampler's folder.")
    _add_options(evaluate, EvaluateConfig)

    push = command("push", "Upload a sampler, its card and its pictures to the Hub.")
    push.add_argument("sampler", metavar="DIR", type=Path, help="A sampler's folder.")
    push.add_argument("repo_id", metavar="REPO_ID", help="Such as org/name.")
    access = push.add_mutually_exclusive_group()
    access.add_argument(
        "--private", action="store_const", const=True, help="Make a new repo private. Default: if the run had data."
    )
    access.add_argument("--public", action="store_const", const=False, dest="private", help="Make a new repo public.")
    push.add_argument("--dry_run", action="store_true", help="List what would be sent, and send nothing.")
    _add_option(push, declared(DistillConfig)["push_user_data"], worded=False)
    return subparsers.choices


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name and its options."""
    top = argparse.ArgumentParser("hsivi", description="Few-step samplers for Diffusers models.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=__version__)
    commands = add_commands(top)
    namespace, unknown = top.parse_known_args(underscored(arguments))
    options = vars(namespace)
    command = options.pop("command")
    if unknown:
        flag, flags = unknown[0].partition("=")[0], commands[command]._option_string_actions
        advice = suggestion(flag, flags) if flag.startswith("-") else f"See hsivi {command} --help."
        raise HSIVIError(f"Unknown argument {flag}. {advice}")
    return command, options
