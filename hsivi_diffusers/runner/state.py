"""Everything that a run holds, and its record in `run.json`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hsivi_diffusers import __version__
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.hardware.devices import device_name
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.runner.best import BestWeights
from hsivi_diffusers.runner.budget import Budget
from hsivi_diffusers.runner.clock import Clock
from hsivi_diffusers.runner.cluster import Cluster
from hsivi_diffusers.runner.config import DistillConfig
from hsivi_diffusers.runner.console import Console
from hsivi_diffusers.runner.recipe import CHOSEN
from hsivi_diffusers.runner.validation import Validator
from hsivi_diffusers.runner.validation_plan import Plan
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import write_record
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Run"]


@dataclass
class Run:
    """
    Args:
        shift: The teacher's, as measured. Validation follows it even where the recipe does not.
        plan: The validation that the run can afford, if any.
        validated_at: The share of the budget that was spent when validation was last due.
    """

    config: DistillConfig
    cluster: Cluster
    clock: Clock
    console: Console
    teacher: Teacher
    precision: str
    training: JointTraining
    budget: Budget
    shift: Shift
    plan: Plan | None
    validator: Validator | None = None
    validated_at: float = 0.0
    overflowed: bool = False

    def __post_init__(self) -> None:
        self.folder = Path(self.config.output_dir).expanduser()
        self.best = BestWeights(self.folder, self.training.ema, self.teacher.decoder, self.cluster)

    @property
    def progress(self) -> float:
        return self.budget.progress(self.training.updates, self.clock.seconds)

    def leave_fp16(self) -> None:
        self.precision, self.overflowed = "no", True
        self.training.use_float32()

    def new_validator(self, plan: Plan) -> Validator:
        # Without a backward pass, twice the training batch fits in memory with room to spare.
        limit = BatchLimit(2 * self.training.recipe.batch_size, self.console.say)
        return Validator(self.teacher.denoiser, self.shift, plan, self.cluster, self.clock, limit, self.config.seed)

    def record(self, status: str) -> dict[str, Any]:
        training = self.training
        chosen = {option: getattr(training.recipe, field) for option, field in CHOSEN.items()}
        return {
            "status": status,
            "hsivi_diffusers": __version__,
            "config": dataclasses.asdict(self.config),
            "chosen": chosen | {"mixed_precision": self.precision},
            "recipe": dataclasses.asdict(training.recipe),
            "teacher": dataclasses.asdict(self.teacher.origin) | {"fingerprint": self.teacher.fingerprint},
            "cost": {
                "updates": training.updates,
                "dropped_gradients": sum(int(optimizer.dropped) for optimizer in training.optimizers.values()),
                "seconds": round(self.clock.seconds, 1),
                "judging_seconds": round(self.validator.seconds, 1) if self.validator else 0,
                "device": device_name(self.cluster.device),
                "processes": self.cluster.size,
            },
            "history": self.best.history,
            "shipped": self.best.saved,
        }

    def write_record(self, status: str, **more: Any) -> None:
        """And the card, which is made from it."""
        if self.cluster.is_main:
            write_record(self.folder / layout.RUN, self.record(status) | more)
            update_card(self.folder)
