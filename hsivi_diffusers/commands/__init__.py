"""The `hsivi` command, with a module for each subcommand. None imports torch before its input has been checked."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from hsivi_diffusers.commands.parser import parse
from hsivi_diffusers.errors import HSIVIError, Interrupted

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # As on stderr: a narrow locale must not cost a run.
    try:
        command, options = parse(sys.argv[1:] if arguments is None else arguments)
        import_module(f"{__name__}.{command}").command(**options)
    except (HSIVIError, OSError) as error:
        print(f"hsivi: {error}", file=sys.stderr)
        return 1
    except Interrupted as stop:
        print(f"hsivi: {stop}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    return 0
