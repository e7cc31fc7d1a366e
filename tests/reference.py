"""Writes docs/reference.md from the code: python -m tests.reference"""

import argparse
import inspect
from pathlib import Path

import hsivi_diffusers
from hsivi_diffusers import vi
from hsivi_diffusers.cli.parser import add_commands

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
METHODS = {
    "Batch": ("real", "balanced"),
    "Distiller": ("step", "pipeline", "save_checkpoint", "make_optimizer"),
    "Draw": ("__call__",),
    "Term": ("setup", "fit", "forward", "finish_update", "reset"),
    "HSIVIPipeline": ("from_pretrained", "from_teacher", "__call__", "as_module", "save_pretrained", "push_to_hub"),
    "HSIVIScheduler": ("set_timesteps", "condition_noise", "scale_model_input", "step"),
    "Posterior": ("sample", "sample_layers", "save", "load"),
}
HEAD = """# Reference

This page is generated from the code by `python -m tests.reference`. All that it lists keeps working in later releases.

## Python

`help()` on a name describes its arguments.

| Name | Purpose |
|---|---|"""


def entry(name, thing):
    if not inspect.isclass(thing):
        bare = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
        name += str(inspect.Signature([each for each in bare if each.name != "self"]))
    summary = inspect.getdoc(thing).partition("\n\n")[0]
    return f"| `{name}` | {' '.join(summary.split())} |"


def python_rows():
    for module, prefix in ((hsivi_diffusers, ""), (vi, "vi.")):
        for name in module.__all__:
            yield entry(prefix + name, thing := getattr(module, name))
            yield from (entry(f"{prefix}{name}.{method}", getattr(thing, method)) for method in METHODS.get(name, ()))


def command_rows():
    yield "\n## Commands\n"
    yield "Flags are spelt with `_` or `-` alike. Those of `distill` and `evaluate` are also keywords in Python."
    yield "A switch of `distill` is turned off by its `--no_` form, such as `--no_push_to_hub`, or by `=false`."
    for name, parser in add_commands(argparse.ArgumentParser()).items():
        yield f"\n### `hsivi {name}`\n\n{parser.description}\n\n| Option | Meaning |\n|---|---|"
        for action in parser._actions[1:]:
            if action.help != argparse.SUPPRESS:
                value = "|".join(action.choices or ()) or action.metavar or "" if action.nargs not in (0, "?") else ""
                usage = " ".join([*action.option_strings, value]).strip().replace("|", "\\|")
                yield f"| `{usage}` | {action.help % {'default': action.default}} |"


def reference():
    return "\n".join([HEAD, *python_rows(), *command_rows()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
