"""A loop of a user's own gives the pipeline's samples, or is told what to add."""

import pytest
import torch
from diffusers import DDPMScheduler, FlowMatchEulerDiscreteScheduler
from torch.testing import assert_close

from hsivi_diffusers import distill
from tests.models import QUICK, Normal, distilled, latents, seeded, tiny_unet


@torch.no_grad()
def loop(pipe, scales=True, conditions=True, **given):
    scheduler, generator = pipe.scheduler, seeded()
    x = torch.randn(2, 1, 8, 8, generator=generator)
    x = scheduler.condition_noise(x, **given) if conditions else x
    for t in scheduler.timesteps:
        output = pipe.unet(scheduler.scale_model_input(x, t) if scales else x, t, **given).sample
        x = scheduler.step(output, t, x, generator=generator).prev_sample
    return x


@pytest.mark.parametrize(
    ("scheduler", "options"), [(DDPMScheduler(), {}), (FlowMatchEulerDiscreteScheduler(), {"prior": "noise"})]
)
def test_one_without_scale_model_input_is_refused_also_after_a_right_one(scheduler, options, tmp_path):
    pipe = distill((tiny_unet(), scheduler), output_dir=tmp_path, **QUICK | options)
    assert_close(loop(pipe), latents(pipe, 2))
    with pytest.raises(ValueError, match=r"unet\(scheduler.scale_model_input\(x, t\), t\)"):
        loop(pipe, scales=False)


def test_one_without_condition_noise_is_refused_also_after_a_right_one(tmp_path):
    pipe = distill((tiny_unet(num_class_embeds=2), DDPMScheduler()), output_dir=tmp_path, **QUICK)
    labels = torch.tensor([0, 1])
    assert_close(loop(pipe, class_labels=labels), latents(pipe, class_labels=labels))
    with pytest.raises(ValueError, match=r"x = scheduler.condition_noise\(x"):
        loop(pipe, conditions=False, class_labels=labels)


def test_a_sampler_that_starts_from_pure_noise_needs_neither(teacher, tmp_path):
    pipe = distill(teacher, output_dir=tmp_path, prior="noise", **QUICK)
    assert_close(loop(pipe, scales=False, conditions=False), latents(pipe, 2))


def test_a_network_that_changes_its_arguments_in_place_changes_no_sample(tmp_path):
    class InPlace(Normal):
        def forward(self, x, timesteps, c):
            return super().forward(2 * x.mul_(0.5), timesteps.add_(1) - 1, c=-c.neg_())

    options = {"conditions": {"c": torch.randn(20, 4, generator=seeded())}, "prior": "noise"}
    pipes = [distilled(kind(4, lambda c: c), (4,), tmp_path / kind.__name__, **options) for kind in (Normal, InPlace)]
    assert_close(*(latents(pipe, condition=options["conditions"]) for pipe in pipes))
