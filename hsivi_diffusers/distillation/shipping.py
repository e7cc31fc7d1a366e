"""Keep the best sampler seen in the output folder, so that it is loadable from the first seconds to the last."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

from hsivi_diffusers import layout
from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.judge import Judge, Row
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.distillation.verdict import captions, make_verdict, verdict_text
from hsivi_diffusers.files import atomic, merge_into
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.sampling.pictures import grid, labelled_rows
from hsivi_diffusers.sampling.scheduler import HSIVIScheduler
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Shipper", "is_best"]


def is_best(distance: float, earlier: Sequence[float], chance: float) -> bool:
    """Whether a look beats the first, which is the untrained sampler's, and is not clearly worse than any other.

    `chance` is what a perfect sampler would score. Looks within twice that are a tie, and the longer training wins it:
    the lowest of them owes more to its luck with the few samples judged than to its weights.
    """
    start, lowest = (earlier[0], min(earlier)) if earlier else (math.inf, math.inf)
    return distance < min(start, lowest + 2 * chance)


class Shipper:
    """The best weights live on disk alone: a copy in memory would be a fifth network.

    Attributes:
        history: Each look at the student, as {"updates", "seconds", "distance"}.
        shipped: The look whose weights are in the folder. Its distance is None if it was not judged.
    """

    def __init__(self, folder: Path, teacher: Teacher, student: Student, cluster: Cluster) -> None:
        self.folder, self.teacher, self.student, self.cluster = folder, teacher, student, cluster
        self.history: list[dict[str, Any]] = []
        self.shipped: dict[str, Any] = {"updates": 0, "seconds": 0.0, "distance": None}

    def ship(self) -> None:
        if self.cluster.is_main:
            with merge_into(self.folder) as draft:
                pipeline = HSIVIPipeline(self.student.denoiser.network, self.student.scheduler(), self.teacher.decoder)
                pipeline.save_pretrained(draft)

    def look(self, judge: Judge | None, updates: int, seconds: float) -> None:
        """Ship the student if it is the best so far. With no judge, any finite weights are."""
        look: dict[str, Any] = {"updates": updates, "seconds": round(seconds, 1), "distance": None}
        better = all(weight.isfinite().all() for weight in self.student.parameters())
        if judge is not None:
            row = self._measure(judge, "look")
            earlier = [math.inf if each["distance"] is None else each["distance"] for each in self.history]
            better = better and is_best(row.distance, earlier, judge.rivals["teacher"].distance)
            look["distance"] = row.distance if math.isfinite(row.distance) else None
            self.history.append(look)
            self._log(row, updates)
        if better:
            self.ship()
            self.shipped = look

    def _measure(self, judge: Judge, purpose: str) -> Row:
        return judge.measure("HSIVI", self.student.descend, self.student.num_layers, purpose)

    def _log(self, row: Row, updates: int) -> None:
        if not self.cluster.is_main:
            return
        images = self.teacher.images(row.preview).cpu()
        with atomic(self.folder / layout.LOGS / f"samples-{updates:06}.png") as draft:
            grid(images, min(8, len(images))).save(draft, "PNG")
        self.cluster.log(updates, {"distance": row.distance}, grid(images, min(8, len(images))))

    def conclude(self, judge: Judge | None) -> tuple[dict[str, Any], str]:
        """The verdict on the shipped weights, as data and as text, and its pictures. This replaces the student."""
        trained = self.shipped["updates"] > 0
        if judge is None:
            verdict = make_verdict(None, 0, trained)
            return verdict, verdict_text(verdict)
        self._reload()
        # On fresh noise: the distance that picked these weights out of several flatters them.
        rows = judge.rivals | {"student": self._measure(judge, "verdict")}
        verdict = make_verdict(rows, judge.plan.samples, trained)
        if self.cluster.is_main:
            images = {role: self.teacher.images(row.preview) for role, row in rows.items()}
            with merge_into(self.folder) as draft:
                grid(images["student"], min(8, len(images["student"]))).save(draft / layout.SAMPLES)
                strips = {caption: images[role] for role, caption in captions(verdict).items()}
                labelled_rows(strips).save(draft / layout.COMPARISON)
        return verdict, verdict_text(verdict)

    @torch.no_grad()
    def _reload(self) -> None:
        if self.cluster.is_main:
            weights = load_file(self.folder / "unet" / "diffusion_pytorch_model.safetensors")
            self.student.denoiser.network.load_state_dict(weights)
            log_gamma = HSIVIScheduler.load_config(self.folder / "scheduler")["log_gamma"]
            self.student.log_gamma.weight.copy_(torch.tensor(log_gamma))
        self.cluster.broadcast_(self.student.parameters())
