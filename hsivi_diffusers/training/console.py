"""What a run shows while it works: messages, progress bars, and any experiment trackers."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from accelerate.tracking import get_available_trackers
from PIL import Image
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers.errors import HSIVIError, first_line, say
from hsivi_diffusers.hardware.cluster import own_accelerator
from hsivi_diffusers.method.recipe import Phase

PHASES = {Phase.PLANS: "Plans", Phase.CRITIC: "Critic", Phase.STUDENT: "Student", Phase.BOTH: "Training"}


class Console:
    """Only the first process speaks. If it is `quiet`, it gives only warnings, on stderr."""

    def __init__(self, is_main: bool, quiet: bool = False, report_to: str | None = None) -> None:
        self._is_main, self._speaks = is_main, is_main and not quiet
        self._names = [name.strip() for name in (report_to or "none").split(",") if name.strip() != "none"]
        self._trackers: list[Any] = []
        installed = [str(name) for name in get_available_trackers()] if self._names else []
        if missing := [name for name in self._names if name not in (*installed, "all")]:
            raise HSIVIError(
                f"--report_to names {missing[0]}, which is not an installed tracker. Install it with pip, or choose "
                f"from: {', '.join([*installed, 'none'])}."
            )

    def say(self, text: str | None) -> None:
        if text and self._speaks:
            say(text)

    def warn(self, text: str | None) -> None:
        if text and self._speaks:
            say(f"Warning: {text}")
        elif text and self._is_main:
            print(f"Warning: {text}", file=sys.stderr)

    def bar(self, **options: Any) -> tqdm:
        return tqdm(mininterval=1 if sys.stderr.isatty() else 10, disable=not self._speaks, **options)

    @contextmanager
    def _tracking(self, tracker: Any = None) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each tracker fails in its own way, and none may end the run or stop another.
            name = f"tracker {tracker.name}" if tracker else "tracker"
            self.say(f"The {name} of --report_to failed ({first_line(error)}). The run goes on without it.")
            self._trackers = [other for other in self._trackers if other is not tracker]

    @contextmanager
    def trackers(self, settings: Mapping[str, Any], logs: Path) -> Iterator[None]:
        if not self._names:
            yield
            return
        with own_accelerator(log_with=self._names, project_dir=str(logs)) as accelerator:
            with self._tracking():
                accelerator.init_trackers("hsivi")
            self._trackers = accelerator.trackers
            given = {name: value for name, value in settings.items() if value is not None}
            plain = {name: str(value) if isinstance(value, tuple) else value for name, value in given.items()}
            for tracker in self._trackers:
                with self._tracking(tracker):
                    tracker.store_init_configuration(plain)
            try:
                yield
            finally:
                for tracker in accelerator.trackers:
                    with self._tracking(tracker):
                        tracker.finish()

    def log(self, updates: int, values: Mapping[str, Tensor | float], picture: Image.Image | None = None) -> None:
        """Without trackers, it does not wait for the device."""
        for tracker in self._trackers:
            with self._tracking(tracker):
                tracker.log({name: float(value) for name, value in values.items()}, step=updates)
                if picture is not None and hasattr(tracker, "log_images"):
                    channels_first = np.array(picture.convert("RGB")).transpose(2, 0, 1)
                    forms = {"tensorboard": channels_first[None], "clearml": picture, "aim": picture}
                    tracker.log_images({"samples": forms.get(tracker.name, [picture])}, step=updates)


class TrainingBar:
    def __init__(self, console: Console, progress: float, updates: int) -> None:
        style = "{desc}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self._bar, self._first = console.bar(total=1, initial=progress, bar_format=style), updates

    def show(self, phase: Phase, progress: float, updates: int, standing: str) -> None:
        if self._bar.disable:
            return
        speed = (updates - self._first) / max(self._bar.format_dict["elapsed"], 1e-9)
        self._bar.set_description(PHASES[phase], refresh=False)
        self._bar.set_postfix_str(f"{updates} updates, {speed:.2f} updates/s{standing}", refresh=False)
        self._bar.update(max(progress - self._bar.n, 0))

    def close(self) -> None:
        self._bar.close()
