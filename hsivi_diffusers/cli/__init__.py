"""The `hsivi` command: parse, call the library, report. Nothing heavy is imported until a command needs it."""

import io
import sys
from collections.abc import Sequence

from hsivi_diffusers.cli.parser import parse
from hsivi_diffusers.errors import HSIVIError, Interrupted

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # As on stderr: a narrow locale must not cost a run.
    try:
        command, options = parse(sys.argv[1:] if arguments is None else arguments)
        from hsivi_diffusers.cli import commands

        getattr(commands, command)(**options)
    except (HSIVIError, OSError) as error:
        print(f"hsivi: {error}", file=sys.stderr)
        return 1
    except Interrupted as stop:
        print(f"hsivi: {stop}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    return 0
