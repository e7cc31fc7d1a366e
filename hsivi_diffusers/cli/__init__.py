"""The `hsivi` command. No subcommand that trains or samples imports torch before its input has been checked."""

import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hsivi_diffusers.cli.parser import parse
from hsivi_diffusers.cli.sampling import sample
from hsivi_diffusers.errors import HSIVIError, Interrupted, say
from hsivi_diffusers.hub.push import contents, push_folder
from hsivi_diffusers.options.commands import DEMO
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import read_record, write_text
from hsivi_diffusers.training.request import make_request


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""

    def work() -> None:
        command, flags = parse(sys.argv[1:] if arguments is None else arguments)
        _COMMANDS[command](**flags)

    return exit_status(work)


def exit_status(work: Callable[[], object]) -> int:
    """Do the work, and show an error that a user can put right without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # As on stderr: a narrow locale must not cost a run.
    try:
        work()
    except (HSIVIError, OSError) as error:
        print(f"hsivi: {error}", file=sys.stderr)
        return 1
    except Interrupted as stop:
        print(f"hsivi: {stop}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    return 0


def _distill(**flags: Any) -> Path:
    request = make_request(**flags)
    request.check_output()
    from hsivi_diffusers.training.run import run

    run(request)
    return request.config.folder


def _demo(**flags: Any) -> None:
    resumed, folder = flags.get("resume_from_checkpoint"), flags.get("output_dir", DEMO["output_dir"])
    is_new = resumed is None or (resumed == "latest" and not (Path(folder) / layout.RUN).is_file())
    defaults = DEMO if is_new else {"output_dir": folder}  # A resumed run has its own teacher and budget.
    folder = _distill(**defaults | flags)
    write_text(folder / layout.TABLE, read_record(folder / layout.RUN)["verdict"]["text"] + "\n")
    if (folder / layout.COMPARISON).is_file():
        say(f"Look at {folder / layout.COMPARISON}. The table is in {folder / layout.TABLE}.")


def _evaluate(**flags: Any) -> None:
    from hsivi_diffusers.evaluation.evaluate import evaluate

    evaluate(**flags)


def _push(sampler: Path, repo_id: str, private: bool | None, dry_run: bool, push_user_data: bool = False) -> None:
    if dry_run:
        say(f"{contents(sampler, push_user_data)}\nNothing was sent to {repo_id}.")
    else:
        say(f"Published at {push_folder(sampler, repo_id, private, user_data=push_user_data)}")


_COMMANDS: dict[str, Callable[..., object]] = {
    "demo": _demo,
    "distill": _distill,
    "evaluate": _evaluate,
    "push": _push,
    "sample": sample,
}
