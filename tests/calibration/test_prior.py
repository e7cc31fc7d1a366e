"""The prior, on Gaussian data, for which the top rung is known."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import Distiller, distill
from hsivi_diffusers.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.prior import PAIR_PASSES, fit_prior
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, Normal, distilled, latents, seeded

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
def test_the_first_layer_starts_at_the_rungs_mean(name, tmp_path):
    rows, mean_of = CONDITIONS[name]
    teacher = Exact(mean_of), DDPMScheduler(clip_sample=False)
    scheduler = distill(teacher, output_dir=tmp_path, sample_shape=(1, 4, 4), conditions={"c": rows}, **QUICK).scheduler
    t, noise = scheduler.timesteps[0], torch.zeros(len(rows), 1, 4, 4)
    starts = scheduler.scale_model_input(scheduler.condition_noise(noise, condition={"c": rows}), t)
    exact = PAPER_ABAR[t].float().sqrt() * mean_of(rows)
    assert_close(starts, exact, atol=0.2 * float(exact.abs().max()), rtol=0)
    assert (starts - exact).norm() < 0.2 * exact.norm()


@pytest.mark.parametrize("conditioned", [False, True])
def test_it_has_the_variance_that_the_conditions_leave_open(conditioned, tmp_path):
    network = Normal(4, (lambda c: 3 * c) if conditioned else 1.0, std=2.0)
    options = {"conditions": {"c": torch.randn(40, 4, generator=seeded())}} if conditioned else {}
    prior = distilled(network, (4,), tmp_path, **options).scheduler.config.prior
    assert prior["variances"] == pytest.approx([4] * 4, rel=0.2)
    assert conditioned or prior["mean"] == pytest.approx([1] * 4, abs=0.1)


class Correlated(nn.Module):
    """The exact denoiser of N(0, covariance)."""

    def __init__(self, covariance):
        super().__init__()
        self.one, (self.variances, self.axes) = nn.Parameter(torch.ones(())), torch.linalg.eigh(covariance)

    def forward(self, x, timesteps):
        abar = PAPER_ABAR.float()[timesteps, None]
        gains = (1 - abar).sqrt() / (abar * self.variances + 1 - abar)
        return self.one * ((x.flatten(1) @ self.axes * gains) @ self.axes.T).view_as(x)


def fitted_covariance(covariance, shape, pairs):
    teacher = load_teacher((Correlated(covariance), DDPMScheduler(clip_sample=False)), Usage(sample_shape=shape))
    cluster, allowance = Cluster(torch.device("cpu")), Allowance(pairs * PAIR_PASSES)
    prior, _ = fit_prior(teacher.denoiser, 350, Shift(), cluster, BatchLimit(64), allowance)
    axes = prior.axes.flatten(1)
    assert_close(axes @ axes.T, torch.eye(len(axes)), atol=1e-4, rtol=0)
    return axes.T @ prior.variances.diag() @ axes


def test_a_few_pairs_give_a_pictures_whole_covariance():
    """Neighbouring pixels go together, and so do the channels."""
    along = torch.exp(-(torch.arange(16) - torch.arange(16)[:, None]).abs() / 6)
    covariance = torch.kron(0.2 + 0.05 * torch.eye(3), torch.kron(along, along))
    fitted = fitted_covariance(covariance, (3, 16, 16), pairs=16)
    assert float(fitted.trace()) == pytest.approx(float(covariance.trace()), rel=0.2)
    assert (fitted - covariance).norm() < 0.2 * covariance.norm()


def test_many_pairs_give_axes_that_are_no_cosines():
    places = torch.arange(48.0)
    bumps = torch.stack([torch.exp(-(((places - centre) / 4) ** 2)) for centre in (10, 30)])
    covariance = bumps.T @ torch.tensor([4.0, 1.0]).diag() @ bumps
    assert (fitted_covariance(covariance, (1, 48), pairs=128) - covariance).norm() < 0.1 * covariance.norm()


def test_an_axis_that_is_no_principal_one_gets_its_own_variance_and_no_more(monkeypatch):
    monkeypatch.setattr("hsivi_diffusers.calibration.prior._principal_axes", lambda *_: torch.eye(16))
    assert float(fitted_covariance(torch.ones(16, 16), (16,), pairs=512).trace()) == pytest.approx(16, rel=0.15)


def test_it_takes_the_mean_colour_of_the_pictures_and_not_the_teachers():
    colour = torch.tensor([0.3, 0.0, -0.2])[:, None, None]
    rows = colour + 0.25 * torch.randn(400, 3, 4, 4, generator=seeded())
    options = {"sample_shape": (3, 4, 4), "dataset": rows, "pictures": True, "pretrained_features": False}
    distiller = Distiller((Normal(48, 0.15, 0.25), DDPMScheduler()), max_train_steps=5, **options)
    assert_close(distiller.student.prior.mean, colour.expand(3, 4, 4), atol=0.02, rtol=0)


def test_the_saved_sampler_follows_conditions_in_any_unit(tmp_path):
    def drawn(unit):
        rows = unit * torch.randn(40, 2, generator=seeded())
        pipe = distilled(Normal(2, lambda c: 2 * c / unit), (2,), tmp_path / str(unit), conditions={"c": rows})
        return latents(pipe, condition={"c": rows})

    assert_close(drawn(2.0**23), drawn(1.0), atol=1e-3, rtol=0)


def test_many_classes_and_large_whole_numbers_leave_the_config_small(tmp_path):
    for name, values in {"classes": torch.arange(40_000), "numbers": 65_000 + 3 * torch.arange(40)}.items():
        pipe = distilled(Normal(2, lambda c: c[:, None] / 65_000), (2,), tmp_path / name, conditions={"c": values})
        assert (tmp_path / name / "scheduler" / "scheduler_config.json").stat().st_size < 600_000
        assert latents(pipe, condition={"c": values[-2:]}).isfinite().all()
