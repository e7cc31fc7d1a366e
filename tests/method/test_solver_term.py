"""The pull toward a solver, and who decides a picture's brightness."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close

from hsivi_diffusers import Distiller, SolverTerm, Term
from tests.models import Normal, latents, seeded

SCHEDULER = DDPMScheduler(clip_sample=False)


class Watch(Term):
    def forward(self, batch):
        self.batch = batch
        return {"none": 0 * batch.samples.sum()}


@pytest.mark.parametrize(("conditions", "weights"), [(None, [0.5, 0.5, 0]), ({"c": torch.zeros(40, 4)}, [0.95] * 3)])
def test_it_pulls_a_layer_toward_the_end_of_the_exact_flow(conditions, weights):
    """The flow of N(0, I) leaves x as it is. A step of DDIM shrinks it, so the gradient points against x."""
    teacher = Normal(4, (lambda c: c) if conditions else 0.0), SCHEDULER
    options = {"sample_shape": (4,), "num_steps": 3, "prior": "noise", "conditions": conditions, "max_train_steps": 1}
    Distiller(teacher, terms=[SolverTerm(), watch := Watch()], **options).step(0.5)
    x, index = watch.batch.inputs.x, watch.batch.index
    expected = -torch.tensor(weights)[index, None] * x / x.norm(dim=1, keepdim=True)
    assert_close(watch.batch.pushed[0], expected, atol=0.05, rtol=0)


def test_with_data_a_teacher_that_is_too_bright_does_not_make_its_student_so(monkeypatch):
    """Training sees to that, even from a prior that is as bright as the teacher."""
    monkeypatch.setattr("hsivi_diffusers.training.distiller.tinted", lambda prior, *_: prior)
    rows = 0.25 * torch.randn(1000, 1, 2, 2, generator=seeded())
    options = {"sample_shape": (1, 2, 2), "num_steps": 2, "dataset": rows, "pictures": True, "train_batch_size": 64}
    distiller = Distiller((Normal(4, 0.15, 0.25), SCHEDULER), learning_rate=3e-3, max_train_steps=200, **options)
    assert float(latents(distiller.pipeline(), 2000).mean()) == pytest.approx(0.15, abs=0.02)
    for update in range(200):
        distiller.step(update / 200)
    assert float(latents(distiller.pipeline(), 2000).mean()) == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize(("channels", "min_steps", "is_smooth"), [(3, None, True), (3, 1, False), (1, None, False)])
def test_only_the_layout_of_a_colour_picture_is_pulled(channels, min_steps, is_smooth):
    """The error is white here, so its neighbouring values differ by √2 times its spread."""
    options = {"sample_shape": (channels, 32, 32), "num_steps": 2, "prior": "noise", "max_train_steps": 1}
    terms = [SolverTerm(), watch := Watch()]
    teacher = Normal(channels * 32**2), SCHEDULER
    Distiller(teacher, terms=terms, pictures=True, min_steps=min_steps, **options).step(0.5)
    pull = watch.batch.pushed[0][watch.batch.index == 0]
    assert_close(pull.flatten(1).norm(dim=1), torch.full((len(pull),), 0.5))
    roughness = float(pull.diff(dim=3).std() / pull.std())
    assert roughness < 0.5 if is_smooth else roughness == pytest.approx(2**0.5, abs=0.1)


@pytest.mark.parametrize(("channels", "has_data", "matched"), [(3, True, True), (3, False, False), (1, True, False)])
def test_the_brightness_of_colour_data_has_moments_of_its_own(channels, has_data, matched):
    rows = 0.25 * torch.randn(64, channels, 2, 2, generator=seeded()) if has_data else None
    options = {"sample_shape": (channels, 2, 2), "dataset": rows, "pictures": True, "pretrained_features": False}
    distiller = Distiller((Normal(4 * channels, 0.0, 0.25), SCHEDULER), num_steps=2, max_train_steps=1, **options)
    assert ("moments/brightness" in distiller.step(0.5)) is matched
