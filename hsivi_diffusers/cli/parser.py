"""The commands' flags. Each is spelt with `_` or `-` alike."""

import argparse
from argparse import SUPPRESS
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.errors import HSIVIError, suggestion
from hsivi_diffusers.evaluation.report import BASELINES
from hsivi_diffusers.runner.config import OPTIONS, option_type

__all__ = ["add_commands", "parse", "positive", "underscored"]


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


def _add_option(parser: Any, name: str, default: object = None) -> None:
    """A flag for an option of a run. Its value stays text, for `parse_options` to check as it does a file's."""
    option, (kind, choices) = OPTIONS[name], option_type(name)
    default = default or option.default
    shape: dict[str, Any] = {"metavar": "|".join(choices) or kind.__name__.upper()}
    if kind is bool:  # A resumed run, or one with a config file, may need to switch it off.
        shape = {"nargs": "?", "const": True, "metavar": "true|false"}
        parser.add_argument(f"--no_{name}", dest=name, action="store_false", default=SUPPRESS, help=SUPPRESS)
    help = option.metadata["help"] + ("" if default is None or kind is bool else f" Default: {default}.")
    parser.add_argument(f"--{name}", default=SUPPRESS, help=help, **shape)


def add_commands(top: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, help: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=help, description=help, allow_abbrev=False)

    demo = command("demo", "Distil the built-in Fashion-MNIST teacher, in under ten minutes on two cores.")
    _add_option(demo, "output_dir", "hsivi-demo")
    for name in ("num_steps", "min_steps", "prior", "seed", "overwrite_output_dir", "resume_from_checkpoint"):
        _add_option(demo, name)
    demo.add_argument("--max_minutes", metavar="FLOAT", default=SUPPRESS, help="The time for the whole run.")

    distill = command("distill", "Turn a pretrained UNet2DModel into a few-step sampler.")
    distill.add_argument("--config", metavar="FILE", help="A YAML or JSON file of these options. Flags override it.")
    titles = dict.fromkeys(option.metadata["group"] for option in OPTIONS.values())
    groups = {title: distill.add_argument_group(title) for title in titles}
    for name, option in OPTIONS.items():
        _add_option(groups[option.metadata["group"]], name)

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

    evaluate = command("evaluate", "Measure a sampler beside the stock solvers, and put the table in its card.")
    evaluate.add_argument("sampler", metavar="DIR", type=Path, help="A sampler's folder.")
    evaluate.add_argument("--dataset", help="A Hub data set, a folder or a zip. Default: the teacher's own samples.")
    evaluate.add_argument("--split", help="A split of the data set, or a subfolder. Default on the Hub: train.")
    evaluate.add_argument(
        "--features", choices=("inception", "dinov2"), default="inception", help="Only inception, the default, is FID."
    )
    evaluate.add_argument(
        "--num_samples",
        type=positive,
        default=50_000,
        help="For its own row; rivals get up to 10,000. Default: 50,000.",
    )
    evaluate.add_argument(
        "--baselines", choices=BASELINES, default="best", help="How many stock solvers get a row. Default: the best."
    )
    evaluate.add_argument("--conditions", metavar="PATH", help="Default: those that the run held out from training.")
    evaluate.add_argument(
        "--mixed_precision", choices=option_type("mixed_precision")[1], help="Of the UNet. Default: as in training."
    )
    evaluate.add_argument("--teacher", help="A folder or repo id. Default: the one that the sampler came from.")

    for parser in (sample, evaluate):
        default = "the most" if parser is sample else "a row for each"
        parser.add_argument(
            "--num_inference_steps", type=positive, help=f"Of those that the sampler takes. Default: {default}."
        )
        parser.add_argument("--batch_size", type=positive, default=32, help="Default: %(default)s.")
        parser.add_argument("--seed", type=_seed, default=0, help="Default: %(default)s.")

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
