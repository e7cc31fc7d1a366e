"""Keep the best weights seen in the output folder, so that it is loadable from the first seconds to the last."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from diffusers.utils import logging

from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.precision import choose_layout
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.messages import without_bars
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.sampling.network import stock_name
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import merge_into, write_text
from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.teacher.adapter import Teacher
from hsivi_diffusers.teacher.models import load_stored_unet

__all__ = ["BestWeights", "is_best"]


def is_best(distance: float, earlier: Sequence[float], floor: float) -> bool:
    """Whether weights beat the first, which are the untrained student's, and are not clearly worse than any others.

    `floor` is what chance alone adds to a distance. Two that differ by less than twice that count as equal, and
    the later weights are kept: the lowest owes more to its luck with the few samples drawn than to its weights.
    """
    start, lowest = (earlier[0], min(earlier)) if earlier else (math.inf, math.inf)
    return distance < min(start, lowest + 2 * floor)


class BestWeights:
    """They live on disk alone: a copy in memory would be a fifth network.

    Attributes:
        history: Each validation of the student, as {"updates", "seconds", "distance", "distance_error"}.
        saved: The entry whose weights are in the folder. Its distance is None if it was not validated.
    """

    def __init__(
        self, folder: Path, student: Student, teacher: Teacher, cluster: Cluster, private: str | None, has_data: bool
    ) -> None:
        self.folder, self.student, self.teacher, self.cluster = folder, student, teacher, cluster
        self.private, self.has_data = private, has_data
        self.history: list[dict[str, Any]] = []
        self.saved: dict[str, Any] = {"updates": 0, "seconds": 0.0, "distance": None}

    def save(self) -> None:
        if self.cluster.is_main:
            with merge_into(self.folder) as draft:
                private = self.private or (layout.UNCHECKED if self.has_data else None)
                scheduler = self.student.scheduler(outcome="unfinished", private=private)
                HSIVIPipeline(self.student.denoiser.network, scheduler, self.teacher.decoder).save_pretrained(draft)

    def mark(self, outcome: str, copies: bool) -> None:
        """Put the verdict into the sampler itself, so that every copy of it knows."""
        if self.cluster.is_main:
            status = {"outcome": outcome, "private": layout.COPIES if copies else self.private}
            config = json.dumps(scheduler_config(self.folder) | status, indent=2, sort_keys=True)
            write_text(self.folder / "scheduler" / "scheduler_config.json", config + "\n")

    def pipeline(self) -> HSIVIPipeline:
        """The sampler as it loads from its files. Only the first process reads those."""
        device, denoiser = self.cluster.device, self.teacher.denoiser
        config = self.cluster.decide(lambda: scheduler_config(self.folder))
        if self.cluster.is_main:
            with without_bars(logging):
                pipeline = HSIVIPipeline.from_pretrained(self.folder, **self.teacher.custom_components).to(device)
        else:
            network = denoiser.trainable_copy().network
            pipeline = HSIVIPipeline(network, HSIVIScheduler.from_config(config), self.teacher.decoder)
        self.cluster.broadcast_(pipeline.unet.state_dict().values())
        if stock_name(pipeline.unet):
            choose_layout(pipeline.unet, device, denoiser.precision)
        return pipeline

    def offer(self, updates: int, seconds: float, distance: Estimate | None = None, floor: float = 0) -> None:
        """Save the student if its `distance` is the best so far. Without one, any finite weights are."""
        entry: dict[str, Any] = {"updates": updates, "seconds": round(seconds, 1), "distance": None}
        better = all(weight.isfinite().all() for weight in self.student.parameters())
        if distance is not None:
            known = [*self.history[:1], *(each for each in self.history[1:] if each["distance"] is not None)]
            earlier = [Estimate.of(each, "distance") for each in known]
            chance = max(floor, min(earlier).error) if earlier else floor
            better = better and is_best(distance.value, [each.value for each in earlier], chance)
            entry |= distance.named("distance")
            self.history.append(entry)
        if better:
            self.save()
            if self.cluster.is_main and (self.folder / layout.CARD).exists():
                update_card(self.folder)  # Its figures are of the weights that were there.
            self.saved = entry

    def start_again(self, distance: Estimate) -> None:
        """A resumed run's earlier distances, if it has any, are of another kind. This is the saved weights' new one."""
        self.saved |= distance.named("distance")
        earlier = [entry | {"distance": None} for entry in self.history if entry["updates"] != self.saved["updates"]]
        self.history = sorted([*earlier, self.saved], key=lambda entry: entry["updates"])

    @contextmanager
    def loaded(self) -> Iterator[Student]:
        """The student, with the saved weights in place of its own for the length of the block."""
        own = {name: weight.to("cpu", copy=True) for name, weight in self.student.state_dict().items()}
        if self.cluster.is_main:
            load_stored_unet(self.student.denoiser.network, self.folder)
            log_gamma = HSIVIScheduler.load_config(self.folder / "scheduler")["log_gamma"]
            self.student.log_gamma.load_state_dict({"weight": torch.tensor(log_gamma)})
        self.cluster.broadcast_(self.student.parameters())
        try:
            yield self.student
        finally:
            self.student.load_state_dict(own)
