"""The prior, on Gaussian samples, whose moments are known."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import Distiller
from hsivi_diffusers.bridge import PAPER_ABAR
from hsivi_diffusers.calibration.prior import fit_prior
from hsivi_diffusers.scheduling_hsivi import Prior
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import latents, seeded


class Light(nn.Module):
    """The exact noise predictor of N(0, 0.4²), for any shape and any label."""

    def __init__(self):
        super().__init__()
        self.one = nn.Parameter(torch.ones(()))

    def forward(self, x, timesteps, y=None):
        abar = PAPER_ABAR.float()[timesteps].view(-1, *[1] * (x.ndim - 1))
        return self.one * (1 - abar).sqrt() * x / (1 - 0.84 * abar)


def fitted(samples, labels=None):
    shape, conditions = samples.shape[1:], {} if labels is None else {"y": labels}
    teacher = load_teacher((Light(), DDPMScheduler()), Usage(conditions or None, sample_shape=shape)).denoiser
    config = fit_prior(teacher, samples, conditions)
    return config and Prior(shape, **config)


def covariance_of(prior):
    identity = torch.eye(torch.Size(prior.shape).numel())
    return prior.scaled(identity.unflatten(1, prior.shape), prior.variances, 0.0).flatten(1)


def drawn(covariance, count, shape):
    values, vectors = torch.linalg.eigh(covariance)
    z = torch.randn(count, len(covariance), generator=seeded())
    return (z * values.clamp(min=0).sqrt() @ vectors.T).unflatten(1, shape)


def test_its_mean_follows_the_class_and_its_variance_is_what_that_leaves_open():
    means, labels = 3 * torch.randn(10, 1, 4, 4, generator=seeded()), torch.arange(4000) % 10
    prior = fitted(means[labels] + 0.5 * torch.randn(4000, 1, 4, 4, generator=seeded(1)), labels)
    assert_close(prior.mean({"y": torch.arange(10)}), means, atol=0.1, rtol=0)
    assert_close(covariance_of(prior), 0.25 * torch.eye(16), atol=0.03, rtol=0)
    assert fitted(means[labels[:20]], labels[:20]) is None


def test_a_few_samples_give_a_pictures_covariance_better_than_their_own():
    """Neighbouring pixels go together, and so do the channels."""
    along = torch.exp(-(torch.arange(16) - torch.arange(16)[:, None]).abs() / 6)
    covariance = torch.kron(0.2 + 0.05 * torch.eye(3), torch.kron(along, along))
    samples = drawn(covariance, 64, (3, 16, 16))
    ours = covariance_of(fitted(samples))
    assert float(ours.trace()) == pytest.approx(float(covariance.trace()), rel=0.2)
    assert (ours - covariance).norm() < 0.8 * (samples.flatten(1).T.cov() - covariance).norm()


def test_many_samples_give_axes_that_are_no_cosines():
    places = torch.arange(48.0)
    bumps = torch.stack([torch.exp(-(((places - centre) / 4) ** 2)) for centre in (10, 30)])
    covariance = bumps.T @ torch.tensor([4.0, 1.0]).diag() @ bumps
    assert (covariance_of(fitted(drawn(covariance, 2000, (1, 48)))) - covariance).norm() < 0.1 * covariance.norm()


@pytest.mark.parametrize(("shape", "classes"), [((3, 218, 178), 0), ((1, 16, 16), 255), ((4, 8, 8), 40_000)])
def test_a_config_is_under_a_megabyte(shape, classes, tmp_path):
    options = (
        {"conditions": {"y": torch.arange(classes)}, "max_train_steps": 600} if classes else {"max_train_steps": 1}
    )
    options |= {"sample_shape": shape, "weights": "frozen", "teacher_steps": 1, "min_steps": 1}
    pipe = Distiller((Light(), DDPMScheduler()), **options).pipeline()
    pipe.save_pretrained(tmp_path)
    assert bool(pipe.scheduler.config.prior) == (classes < 256)
    assert (tmp_path / "scheduler" / "scheduler_config.json").stat().st_size < 1e6
    assert latents(pipe, **{"class_labels": classes - 1} if classes else {}).isfinite().all()
