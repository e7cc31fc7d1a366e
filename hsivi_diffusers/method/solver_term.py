"""The pull toward the teacher's own sampler, where that is deterministic."""

import torch

from hsivi_diffusers.method.terms import Batch, Losses, Term
from hsivi_diffusers.scheduling_hsivi import per_sample

BLURRING_STEPS = 2  # So few steps cannot reach their twins, and would learn a blur.
# The size of its gradient where there is a twin, as a multiple of the critic's: for each further step, and at most.
WEIGHT, MOST_WEIGHT = 1.5, 4.5


class SolverTerm(Term):
    """It pulls each sample toward its twin in the store, and logs their distance as "solver".

    A deterministic sampler keeps a distribution as it is, and the critic's game does not: left to that alone, samples
    drift from their twins and lose variety.
    """

    name = "solver"

    @torch.no_grad()
    def forward(self, batch: Batch) -> Losses:
        if not batch.phase.trains_student or (twins := batch.inputs.twins) is None:
            return {}
        error = (batch.trainer.teacher.clipped(batch.layers.mean) - twins).nan_to_num(0)
        size, steps = error.flatten(1).norm(dim=1), batch.trainer.student.lengths[0] - batch.index
        weights = (WEIGHT * (steps - BLURRING_STEPS)).clamp(0, MOST_WEIGHT)
        if not batch.trainer.reference.follows_score:  # No critic is there to teach the shortest plans.
            weights = weights.clamp(min=WEIGHT)
        batch.push(error * per_sample(weights / size.clamp(min=1e-12), error))
        return {"solver": size.sum() / (size > 0).sum().clamp(min=1) / error[0].numel() ** 0.5}
