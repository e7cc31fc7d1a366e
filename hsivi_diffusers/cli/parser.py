"""The commands' flags. Each is spelt with `_` or `-` alike."""

import argparse
from argparse import SUPPRESS
from collections.abc import Sequence
from dataclasses import Field
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.errors import HSIVIError, suggestion
from hsivi_diffusers.options.declaring import declared, option_type, takes_several
from hsivi_diffusers.options.demo import DEMO
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.options.evaluate import EvaluateConfig

__all__ = ["add_commands", "parse", "positive", "underscored"]

DEMO_FLAGS = "output_dir num_steps min_steps prior seed max_minutes overwrite_output_dir resume_from_checkpoint"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"cannot be {text!r}; set it to a whole number of at least 1")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"cannot be {text!r}; set it to a whole number from 0 to 2**63 - 1")
    return int(text)


def underscored(arguments: Sequence[str]) -> list[str]:
    """--num-steps=2 -> --num_steps=2"""
    parts = [argument.partition("=") for argument in arguments]
    return [
        "--" + name[2:].replace("-", "_") + sign + value if name.startswith("--") else name + sign + value
        for name, sign, value in parts
    ]


def _add_option(parser: Any, option: Field, default: object = None) -> None:
    """A flag for a declared option. Its value stays text, for `parse_options` to check as it does a file's."""
    name, (kind, choices), help = option.name, option_type(option), option.metadata["help"]
    if (default := default or option.default) is not None and kind is not bool:
        help = f"{help.partition(' Default:')[0]} Default: {default}."
    shape: dict[str, Any] = {"metavar": "|".join(choices) or kind.__name__.upper() + ",..." * takes_several(option)}
    if kind is bool:  # A resumed run, or one with a config file, may need to switch it off.
        shape = {"nargs": "?", "const": True, "metavar": "true|false"}
        parser.add_argument(f"--no_{name}", dest=name, action="store_false", default=SUPPRESS, help=SUPPRESS)
    parser.add_argument(f"--{name}", default=SUPPRESS, help=help, **shape)


def _add_options(parser: argparse.ArgumentParser, config: type) -> None:
    titles = dict.fromkeys(option.metadata["group"] for option in declared(config).values())
    groups = {title: parser.add_argument_group(title) for title in titles}
    for option in declared(config).values():
        _add_option(groups[option.metadata["group"]], option)


def add_commands(top: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, help: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=help, description=help, allow_abbrev=False)

    demo = command("demo", "Distil the built-in Fashion-MNIST teacher, in under ten minutes on two cores.")
    for name in DEMO_FLAGS.split():
        _add_option(demo, declared(DistillConfig)[name], DEMO.get(name))

    distill = command("distill", "Turn a pretrained UNet2DModel into a few-step sampler.")
    distill.add_argument("--config", metavar="FILE", help="A YAML or JSON file of these options. Flags override it.")
    _add_options(distill, DistillConfig)

    sample = command("sample", "Write PNGs, one grid, or arrays from a sampler.")
    sample.add_argument("sampler", metavar="DIR", help="A sampler's folder or repo id.")
    sample.add_argument("--num_samples", type=positive, default=64, help="Default: %(default)s.")
    sample.add_argument("--output_dir", type=Path, default=Path("samples"), help="Default: %(default)s.")
    sample.add_argument("--grid", action="store_true", help="Write grid.png in place of one file for each image.")
    sample.add_argument(
        "--output_type", choices=("pil", "latent"), default="pil", help="latent writes the raw values as .npy files."
    )
    sample.add_argument("--conditions", metavar="PATH", help="Images or an array, taken in turn, if it takes any.")
    sample.add_argument("--class_labels", type=int, nargs="+", metavar="N", help="Taken in turn. Default: all.")
    sample.add_argument("--overwrite_output_dir", action="store_true", help="Replace files of the same names.")
    sample.add_argument("--num_inference_steps", type=positive, help="Of those that it takes. Default: the most.")
    sample.add_argument("--batch_size", type=positive, default=32, help="Default: %(default)s.")
    sample.add_argument("--seed", type=_seed, default=0, help="Default: %(default)s.")

    evaluate = command("evaluate", "Measure a sampler beside the stock solvers, and put the table in its card.")
    evaluate.add_argument("sampler", metavar="DIR", type=Path, help="A sampler's folder.")
    _add_options(evaluate, EvaluateConfig)

    push = command("push", "Upload a sampler, its card and its pictures to the Hub.")
    push.add_argument("sampler", metavar="DIR", type=Path, help="A sampler's folder.")
    push.add_argument("repo_id", metavar="REPO_ID", help="Such as org/name.")
    push.add_argument("--private", action="store_true", help="Make a new repo private.")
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
