"""Each kind of teacher, held against its own scheduler."""

import pytest
import torch
from diffusers import (
    DDPMScheduler,
    DPMSolverMultistepScheduler,
    EDMEulerScheduler,
    EulerDiscreteScheduler,
    FlowMatchEulerDiscreteScheduler,
    ScoreSdeVeScheduler,
)
from torch.testing import assert_close

from hsivi_diffusers import HSIVIPipeline, distill
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, as_trained, record, save_teacher, seeded, student_of, tiny_unet

Z = torch.randn(2, 1, 8, 8, generator=seeded())
pytestmark = pytest.mark.usefixtures("no_grad")


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


def our_noise(unet, scheduler, timestep, norm):
    """Our estimate of the noise in Z, which is `norm` times a variance-preserving sample."""
    return load_teacher((unet, scheduler)).denoiser(Z / norm, torch.tensor([timestep] * 2), {})


@pytest.mark.parametrize("prediction_type", ["epsilon", "v_prediction", "sample"])
def test_a_beta_schedule_with_a_learned_variance(prediction_type):
    options = {"beta_schedule": "squaredcos_cap_v2", "variance_type": "learned_range", "clip_sample": False}
    unet, scheduler = tiny_unet(out_channels=2), DDPMScheduler(prediction_type=prediction_type, **options)
    abar, clean = scheduler.alphas_cumprod[600], scheduler.step(unet(Z, 600).sample, 600, Z).pred_original_sample
    assert_close(abar.sqrt() * clean + (1 - abar).sqrt() * our_noise(unet, scheduler, 600, 1), Z)


@pytest.mark.parametrize("shift", [1.0, 3.0])
def test_flow_matching(shift):
    unet, scheduler = tiny_unet(), FlowMatchEulerDiscreteScheduler(shift=shift)
    scheduler.set_timesteps(sigmas=[0.7, 0.2])
    sigma, following, timestep = *scheduler.sigmas[:2], scheduler.timesteps[0]
    eps = our_noise(unet, scheduler, 699, torch.hypot(1 - sigma, sigma))
    ours = (1 - following) * (Z - sigma * eps) / (1 - sigma) + following * eps
    assert_close(ours, scheduler.step(unet(Z, timestep).sample, timestep, Z).prev_sample, atol=1e-4, rtol=0)


def test_a_solver_with_flow_sigmas_is_flow_matching():
    solver = DPMSolverMultistepScheduler(use_flow_sigmas=True, flow_shift=3.0, prediction_type="flow_prediction")
    assert_close(*(our_noise(tiny_unet(), each, 400, 1) for each in (solver, FlowMatchEulerDiscreteScheduler(shift=3))))


@pytest.mark.parametrize(
    "scheduler",
    [
        EDMEulerScheduler(),
        EDMEulerScheduler(sigma_data=2.0, sigma_max=20.0, rho=3.0, prediction_type="v_prediction"),
        EulerDiscreteScheduler(),
        EulerDiscreteScheduler(timestep_type="continuous", prediction_type="v_prediction"),
    ],
    ids=["edm", "edm v", "euler", "continuous euler"],
)
def test_schedulers_that_add_noise_to_an_unscaled_sample(scheduler):
    unet = tiny_unet()
    scheduler.set_timesteps(1000)
    scheduler.set_begin_index(500)
    sigma, following, timestep = *scheduler.sigmas[500:502], scheduler.timesteps[500]
    step = scheduler.step(unet(scheduler.scale_model_input(Z, timestep), timestep).sample, timestep, Z)
    eps = our_noise(unet, scheduler, 499, (1 + sigma**2).sqrt())
    assert_close(
        (Z - sigma * eps, Z + (following - sigma) * eps),
        (step.pred_original_sample, step.prev_sample),
        atol=2e-4,
        rtol=0,
    )


def test_variance_exploding():
    unet, scheduler = tiny_unet(time_embedding_type="fourier"), ScoreSdeVeScheduler(1000, sigma_max=50.0)
    sigma, following = scheduler.discrete_sigmas[[599, 598]]
    step = scheduler.step_pred(unet(Z, sigma.expand(2)).sample, torch.tensor(599.5 / 999), Z)
    eps = our_noise(unet, scheduler, 599, (1 + sigma**2).sqrt())
    assert_close(step.prev_sample_mean - Z, -(sigma**2 - following**2) * eps / sigma, atol=1e-6, rtol=1e-3)
    pipe = HSIVIPipeline.from_teacher((unet, scheduler))
    latents, images = (pipe(2, seeded(), output_type=kind).images for kind in ("latent", "pt"))
    assert_close(images, latents.clamp(0, 1))  # As `ScoreSdeVePipeline` has them.


def test_a_scheduler_objects_own_levels_count():
    scheduler, cosine = DDPMScheduler(), DDPMScheduler(beta_schedule="squaredcos_cap_v2")
    scheduler.alphas_cumprod = cosine.alphas_cumprod
    assert torch.equal(load_teacher((tiny_unet(), scheduler)).denoiser.abar, cosine.alphas_cumprod)


@pytest.mark.parametrize(
    ("scheduler", "embedding"),
    [
        (FlowMatchEulerDiscreteScheduler(), "positional"),
        (EDMEulerScheduler(), "positional"),
        (ScoreSdeVeScheduler(), "fourier"),
        (DDPMScheduler(), "fourier"),
    ],
    ids=["flow", "edm", "ve", "fourier ddpm"],
)
def test_each_kind_distils_and_its_stored_sampler_is_what_was_trained(scheduler, embedding, tmp_path):
    folder = save_teacher(tmp_path / "teacher", scheduler, time_embedding_type=embedding)
    pipe = distill(folder, output_dir=tmp_path / "out", num_validation_images=8, prior="noise", **QUICK)
    run = record(tmp_path / "out")
    assert run["cost"]["dropped_gradients"] == 0 and run["verdict"]["rows"]["solver"]["distance"] > 0
    student = student_of(load_teacher(folder).denoiser, [2], 500, 0.2, "isotropic")
    student.denoiser.network.load_state_dict(pipe.unet.state_dict())
    student.plans[0].start_from(pipe.scheduler.layers().plan)
    stored = pipe(latents=Z, generator=seeded(), output_type="latent").images
    assert_close(stored, student.denoiser.clipped(as_trained(student, Z, seeded())), atol=1e-4, rtol=1e-4)
