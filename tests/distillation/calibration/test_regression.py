"""The prior's mean follows what the network is given, on Gaussian data, for which the top rung is known."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import distill
from hsivi_diffusers.core.bridge import PAPER_ABAR
from tests.models import QUICK, seeded

MEANS, MIXING = torch.randn(2, 40, 1, 4, 4, generator=seeded())
CONDITIONS = {
    "labels": (torch.arange(40), lambda rows: MEANS[rows]),
    "vectors": (torch.randn(60, 3, generator=seeded()), lambda rows: (rows[..., None, None, None] * MIXING[:3]).sum(1)),
    "maps": (torch.randn(60, 2, 4, 4, generator=seeded()), lambda rows: rows[:, :1] - rows[:, 1:] / 2),
}


class Exact(nn.Module):
    def __init__(self, mean_of):
        super().__init__()
        self.mean_of, self.one = mean_of, nn.Parameter(torch.ones(()))

    def forward(self, x, timesteps, c):
        abar = PAPER_ABAR.float()[timesteps, None, None, None]
        return self.one * (1 - abar).sqrt() * (x - abar.sqrt() * self.mean_of(c)) / (abar * 0.25 + 1 - abar)


@pytest.mark.parametrize("name", CONDITIONS)
def test_the_first_layer_starts_at_the_rungs_mean_also_for_what_the_reference_lacks(name, tmp_path):
    """There are 16 reference samples, in pairs."""
    rows, mean_of = CONDITIONS[name]
    teacher = Exact(mean_of), DDPMScheduler(clip_sample=False)
    scheduler = distill(teacher, output_dir=tmp_path, sample_shape=(1, 4, 4), conditions={"c": rows}, **QUICK).scheduler
    t, noise = scheduler.timesteps[0], torch.zeros(len(rows), 1, 4, 4)
    starts = scheduler.scale_model_input(scheduler.condition_noise(noise, condition={"c": rows}), t)
    exact = PAPER_ABAR[t].float().sqrt() * mean_of(rows)
    assert_close(starts, exact, atol=0.2 * float(exact.abs().max()), rtol=0)
    assert (starts - exact).norm() < 0.2 * exact.norm()


def test_a_loop_that_does_not_condition_its_noise_runs_and_is_told(tmp_path):
    teacher, options = (Exact(CONDITIONS["labels"][1]), DDPMScheduler()), {"sample_shape": (1, 4, 4), **QUICK}
    scheduler = distill(teacher, output_dir=tmp_path, conditions={"c": torch.arange(4)}, **options).scheduler
    x, t = torch.zeros(1, 1, 4, 4), scheduler.timesteps[0]
    with pytest.warns(UserWarning, match="condition_noise"):
        assert scheduler.step(scheduler.scale_model_input(x, t), t, x).prev_sample.isfinite().all()
