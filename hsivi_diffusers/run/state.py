"""The parts of a run, and its record in `run.json`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.recipes import CHOSEN
from hsivi_diffusers.hardware.clock import Clock
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import device_name
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.monitor import Monitor
from hsivi_diffusers.storage import layout
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Run"]


@dataclass(frozen=True)
class Run:
    """Each part owns its state: `training` the networks, and `monitor` validation and the best weights.

    Args:
        shift: The teacher's, as measured. Validation follows it even where the recipe does not.
        dataset: The record of the data set, if the run is matched to one.
    """

    config: DistillConfig
    cluster: Cluster
    clock: Clock
    console: Console
    teacher: Teacher
    shift: Shift
    dataset: dict[str, Any] | None
    inputs: dict[str, str]
    training: JointTraining
    monitor: Monitor

    @property
    def folder(self) -> Path:
        return self.config.folder

    def record(self, status: str) -> dict[str, Any]:
        training, best = self.training, self.monitor.best
        chosen = {option: getattr(training.recipe, field) for option, field in CHOSEN.items()}
        return {
            "status": status,
            "hsivi_diffusers": __version__,
            "config": dataclasses.asdict(self.config),
            "chosen": chosen | {"mixed_precision": self.teacher.denoiser.precision},
            "recipe": training.recipe.record(),
            "teacher": dataclasses.asdict(self.teacher.origin) | {"fingerprint": self.teacher.fingerprint},
            "dataset": self.dataset,
            "inputs": self.inputs,
            "prior_shows_rows": best.private == layout.OLD_PRIOR,
            "class_names": classes.names if (classes := self.teacher.denoiser.conditioning.classes) else [],
            "cost": {
                "updates": training.updates,
                "dropped_gradients": training.dropped_gradients,
                "setbacks": training.setbacks,
                "seconds": round(self.clock.seconds, 1),
                "judging_seconds": round(self.monitor.seconds, 1),
                "device": device_name(self.cluster.device),
                "processes": self.cluster.size,
            },
            "history": best.history,
            "shipped": best.saved,
        }
