"""A plan's step against closed forms, and the fitting of plans on teachers whose flow is known."""

import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, EulerDiscreteScheduler, FlowMatchEulerDiscreteScheduler
from torch.testing import assert_close

from hsivi_diffusers import Distiller, HSIVIError, HSIVIScheduler, distill, evaluate
from hsivi_diffusers.method.plan_fitting import energy_distance
from hsivi_diffusers.method.plans import LearnedPlan, first_plan
from hsivi_diffusers.scheduling_hsivi import Chain, filtered
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import (
    QUICK,
    TRAINED,
    Normal,
    distilled,
    latents,
    mixture_teacher,
    record,
    same,
    seeded,
    tiny_unet,
    weights,
)

FITTED = {"weights": "frozen", "max_train_steps": 150, "train_batch_size": 32, "num_validation_images": 0}


def ddim(abar, **settings):
    return HSIVIScheduler(list(range(len(abar))), abar, **settings).layers().plan


def test_with_the_true_noise_and_eta_one_a_step_is_the_ddpm_posterior():
    (clean, eps), (abar, abar_next) = torch.randn(2, 5, 3, generator=seeded()), torch.tensor([0.3, 0.8])
    x, alpha = abar.sqrt() * clean + (1 - abar).sqrt() * eps, abar / abar_next
    layer, chain = ddim([0.8, 0.3], eta=1, log_gamma=[[0.6931472]]).step(0, x, eps, Chain())
    assert_close(layer.mean, (abar_next.sqrt() * (1 - alpha) * clean + alpha.sqrt() * (1 - abar_next) * x) / (1 - abar))
    assert_close(layer.std[0], 2 * ((1 - alpha) * (1 - abar_next) / (1 - abar)).sqrt())
    assert_close(chain.history[0], clean)


def test_each_band_multiplies_a_wave_by_its_blurs_response():
    """A blur of reach r keeps cos²(r ω / 2) of the frequency ω."""
    wave, multiples = torch.cos(0.5 * torch.arange(64.0)).view(1, 1, 64), torch.tensor([[1.0, 2, 3, 0]])
    first, second = torch.tensor([0.25, 0.5]).cos().square()
    assert_close(filtered([wave], multiples)[..., 4:-4], (1 + 2 * first + 3 * first * second) * wave[..., 4:-4])
    assert_close(filtered([wave], torch.tensor([[0.0, 0, 0, 2]])), 2 * wave.mean().expand_as(wave))


def test_a_plan_starts_nearer_to_the_exact_flow_than_ddim():
    teacher, z, errors = mixture_teacher([[0.0]], 0.5), torch.ones(1, 1), []
    for is_ddim in (True, False):
        plan = first_plan(teacher, [0, *range(20, 900, 110)], 0, "isotropic", True, is_ddim)
        x, chain = z, Chain()
        for i in range(plan.steps):
            (x, _), chain = plan.step(i, x, teacher.call(x, plan.timesteps[i, None], {}), chain)
        errors.append(abs(float(x) - 0.5))
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize(
    "scheduler", [DDPMScheduler(prediction_type="v_prediction"), FlowMatchEulerDiscreteScheduler()]
)
def test_a_learned_level_has_the_teachers_own_time_and_scales(scheduler):
    teacher = load_teacher((tiny_unet(), scheduler)).denoiser
    given, wanted = (first_plan(teacher, [0, 100, top], 0.5, "isotropic", True) for top in (500, 600))
    learned = LearnedPlan(teacher, given, 0, None, teacher.takes_any_time, False)
    assert_close(learned()._replace(timesteps=given.timesteps), given)
    with torch.no_grad():
        shift = (given.abar[0].logit() - wanted.abar[0].logit()) / 2
        learned.changes["falls"].copy_(torch.stack([shift, -shift]))
    for name in ("abar", "timesteps", "input_scales", "noise_maps"):
        assert_close(getattr(learned(), name), getattr(wanted, name).float(), atol=1e-3, rtol=1e-3)
    assert not mixture_teacher([[0.0]], 1).takes_any_time


@pytest.mark.parametrize(("variance", "free"), [("shared", 64), ("per_layer", 256), ("isotropic", 4)])
def test_each_variance_option_shares_what_it_says(variance, free):
    teacher = load_teacher((tiny_unet(), DDPMScheduler())).denoiser
    assert first_plan(teacher, range(5), 0.2, variance, True).log_gamma.numel() == free


def test_the_energy_distance_is_that_of_two_normals_and_least_at_the_twins():
    """E|a - b| is 2 / √π for two standard normals, and for one of them and a shifted one it tends to the shift."""
    a, b = torch.randn(2, 1, 2000, 1, generator=seeded())
    assert float(energy_distance(a + 10, b, False)) == pytest.approx(20 - 2 / torch.pi**0.5, rel=0.01)
    twins = a[:, :8].clone().requires_grad_()
    assert torch.autograd.grad(energy_distance(twins, a[:, :8], True), twins)[0].abs().max() < 1e-4


def test_frozen_weights_draw_the_twins_of_a_deterministic_sampler(tmp_path):
    scheduler, z = DDIMScheduler(clip_sample=False), torch.randn(200, 4, generator=seeded(1))
    pipe = distilled(network := Normal(4, 1.0, 0.5), (4,), tmp_path, teacher_sampler="DDIM", teacher_steps=20, **FITTED)
    scheduler.set_timesteps(20)
    x = z
    for t in scheduler.timesteps:
        x = scheduler.step(network(x, t.expand(200)), t, x).prev_sample.detach()
    assert_close(pipe(latents=z, output_type="latent").images, x, atol=0.03, rtol=0)
    assert same(weights(tmp_path), network.state_dict())
    assert (
        record(tmp_path)["teacher_sampler"]["name"] == "DDIM" and "`DDIM` at 20" in (tmp_path / "README.md").read_text()
    )


def test_a_function_is_what_a_run_learns_and_what_evaluate_calls_the_teacher(tmp_path):
    def narrow(noise, c):
        return c + 0.2 * noise

    network, rows = Normal(4, lambda c: c, 0.5), torch.randn(100, 4, generator=seeded())
    pipe = distilled(network, (4,), tmp_path, teacher_sampler=narrow, conditions={"c": rows}, **FITTED)
    z = torch.randn(100, 4, generator=seeded(1))
    assert_close(
        pipe(latents=z, condition=3 * rows, output_type="latent").images, narrow(z, 3 * rows), atol=0.1, rtol=0
    )
    options = {"teacher": (network, DDPMScheduler(clip_sample=False)), "conditions": {"c": rows}, "num_samples": 16}
    with pytest.raises(HSIVIError, match="Pass teacher_sampler="):
        evaluate(tmp_path, **options)
    result = evaluate(tmp_path, teacher_sampler=narrow, baselines="none", **options)
    assert [row["settings"] for row in result["rows"] if row["role"] == "teacher"] == ["narrow"]


def test_a_stochastic_samplers_distribution_is_matched_however_far_its_mean(tmp_path):
    """So few steps of DDPM draw a third too narrow, and that is what must be learned."""
    network, scheduler = Normal(4, 5.0, 0.1), DDPMScheduler(clip_sample=False)
    x = latents(distilled(network, (4,), tmp_path, teacher_sampler="DDPM", **FITTED), 2000)
    scheduler.set_timesteps(50)
    own = torch.randn(2000, 4, generator=(generator := seeded(1)))
    for t in scheduler.timesteps:
        own = scheduler.step(network(own, t.expand(2000)), t, own, generator).prev_sample.detach()
    assert (float(x.mean()), float(x.std())) == pytest.approx((5, float(own.std())), abs=0.01) and own.std() < 0.08


@pytest.mark.parametrize(("steps", "updates", "has_twins"), [(2, 600, False), (3, 600, True), (2, 4, True)])
def test_the_default_teacher_is_stochastic_only_in_a_long_run_that_needs_no_twins(steps, updates, has_twins):
    teacher = Normal(2), DDPMScheduler(clip_sample=False)
    distiller = Distiller(teacher, sample_shape=(2,), num_steps=steps, max_train_steps=updates, train_batch_size=16)
    assert distiller.store.has_twins == has_twins


def test_a_function_alone_trains_the_weights_without_the_critic():
    teacher = Normal(2), DDPMScheduler(clip_sample=False)
    distiller = Distiller(teacher, sample_shape=(2,), teacher_sampler=lambda noise: noise.abs(), **QUICK)
    losses = distiller.step(0.9)
    assert "solver" in losses and "critic" not in losses and distiller.optimizer.gradient.any()


@pytest.mark.parametrize("sampler", ["euler", "UniPC", "DPM-Solver", EulerDiscreteScheduler(), "ode", "sde"], ids=str)
def test_each_way_to_name_a_sampler_draws_the_teachers_distribution(sampler):
    teacher = Normal(4, 1.0, 0.5), DDPMScheduler(clip_sample=False)
    store = Distiller(teacher, sample_shape=(4,), teacher_sampler=sampler, teacher_steps=30, weights="frozen").store
    assert store.has_twins == (sampler != "sde")
    assert (float(store.samples.mean()), float(store.samples.std())) == pytest.approx((1, 0.5), abs=0.07)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        ("Eulr", "Did you mean Euler"),
        ("FlowMatchEuler", "another kind of noise schedule"),
        (DDIMScheduler, "cannot be a"),
        (lambda noise, steps: noise, r"called as function\(noise\)"),
        (lambda noise: noise[0], "its noise's shape"),
        (lambda noise: noise / 0, "not finite"),
    ],
)
def test_a_sampler_that_cannot_work_is_refused_in_words(sampler, message, teacher):
    with pytest.raises(HSIVIError, match=message):
        Distiller(teacher, teacher_sampler=sampler, **QUICK)


def test_a_run_that_stopped_after_its_plans_goes_on_to_the_weights(tmp_path):
    distill(TRAINED, output_dir=tmp_path, weights="frozen", **QUICK)
    frozen, store = weights(tmp_path, "checkpoint-4/ema"), weights(tmp_path, "checkpoint-4/store")
    assert not (tmp_path / "checkpoint-4" / "critic.safetensors").exists()
    distill(output_dir=tmp_path, resume_from_checkpoint="latest", weights="all", max_train_steps=8)
    trained = weights(tmp_path, "checkpoint-8/ema")
    assert not torch.equal(*(each["denoiser.network.conv_out.weight"] for each in (frozen, trained)))
    assert torch.equal(weights(tmp_path, "checkpoint-8/store")["samples"][: len(store["samples"])], store["samples"])
