"""What a run shows while it works: messages, progress bars, and any experiment trackers."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from PIL import Image
from tqdm.auto import tqdm

from hsivi_diffusers.distillation.recipes import Phase
from hsivi_diffusers.errors import first_line
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.messages import say

__all__ = ["Console", "TrainingBar"]

PHASES = {Phase.REGRESSION: "Warm start", Phase.CRITIC: "Critic", Phase.STUDENT: "Student", Phase.BOTH: "Training"}


class Console:
    """Only the first process speaks. If it is `quiet`, it gives only warnings, on stderr."""

    def __init__(self, cluster: Cluster, quiet: bool = False) -> None:
        self._accelerator, self._is_main, self._speaks = (
            cluster.accelerator,
            cluster.is_main,
            cluster.is_main and not quiet,
        )

    def say(self, text: str | None) -> None:
        if text and self._speaks:
            say(text)

    def warn(self, text: str | None) -> None:
        self.say(text and f"Warning: {text}")
        if text and self._is_main and not self._speaks:
            print(f"Warning: {text}", file=sys.stderr)

    def bar(self, **options: Any) -> tqdm:
        return tqdm(mininterval=1 if sys.stderr.isatty() else 10, disable=not self._speaks, **options)

    @contextmanager
    def _tracking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each tracker fails in its own way, and none is worth a run.
            self.say(f"The tracker of --report_to failed ({first_line(error)}). The run goes on; see run.json.")

    @contextmanager
    def trackers(self, settings: Mapping[str, Any]) -> Iterator[None]:
        with self._tracking():
            self._accelerator.init_trackers(
                "hsivi", {key: value for key, value in settings.items() if value is not None}
            )
        try:
            yield
        finally:
            with self._tracking():
                for tracker in self._accelerator.trackers:
                    tracker.finish()

    def log(self, updates: int, values: dict[str, float], picture: Image.Image) -> None:
        with self._tracking():
            self._accelerator.log(values, step=updates)
            for tracker in self._accelerator.trackers:
                if hasattr(tracker, "log_images"):
                    channels_first = np.array(picture.convert("RGB")).transpose(2, 0, 1)
                    pictures = channels_first[None] if tracker.name == "tensorboard" else [picture]
                    tracker.log_images({"samples": pictures}, step=updates)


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
