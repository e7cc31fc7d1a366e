"""Files in each released format must open in every later release. Add to `formats/`, and change nothing in it."""

import shutil
from pathlib import Path

import pytest
import torch
from diffusers import DiffusionPipeline
from safetensors.torch import load_file
from torch.testing import assert_close

from hsivi_diffusers import Distiller, HSIVIPipeline, HSIVIScheduler, distill, scheduling_hsivi, vi
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.samplers import sampler_fingerprint, scheduler_config
from tests.models import latents, record, same, seeded, weights

V1 = Path(__file__).with_name("formats") / "v1"
V2, V3, V4, V5, V6 = (V1.with_name(f"v{version}") for version in range(2, 7))
SAMPLERS = sorted(path.parent for path in V1.parent.glob("*/*/pipeline_hsivi*.py"))
DRAWN = load_file(V1 / "drawn.safetensors")


def test_a_version_1_sampler_draws_what_it_drew():
    images = HSIVIPipeline.from_pretrained(V1 / "sampler")(2, seeded(), output_type="pt").images
    assert_close(images, DRAWN["sampler"], atol=1e-3, rtol=0)


def test_a_version_1_posterior_draws_what_it_drew():
    draws = vi.Posterior.load(V1 / "posterior.safetensors").sample(16, seeded())
    assert_close(draws, DRAWN["posterior"], atol=1e-4, rtol=1e-4)


def test_a_version_1_checkpoint_resumes(tmp_path):
    pipe = distill(V1 / "teacher", resume_from_checkpoint=V1 / "checkpoint-3", output_dir=tmp_path)
    run = record(tmp_path)
    assert (run["cost"]["updates"], [entry["updates"] for entry in run["history"]]) == (4, [0, 2, 4])
    assert pipe.scheduler.timesteps.tolist() == pytest.approx([550, 200], abs=5) and run["verdict"]["rows"]
    assert torch.isfinite(pipe(output_type="pt").images).all()


def test_a_version_2_sampler_draws_what_it_drew():
    images = HSIVIPipeline.from_pretrained(V2 / "sampler")(2, seeded(), class_labels=1, output_type="pt").images
    assert_close(images, load_file(V2 / "drawn.safetensors")["sampler"], atol=1e-3, rtol=0)


@pytest.mark.parametrize("folder", [V2, V3], ids=["2", "3"])
def test_a_range_of_steps_from_a_fitted_prior_draws_what_it_drew(folder):
    pipe, drawn = HSIVIPipeline.from_pretrained(folder / "dial"), load_file(folder / "dial_and_posterior.safetensors")
    for steps in (1, 2, 3):
        samples = pipe(2, seeded(), class_labels=1, num_inference_steps=steps, output_type="latent").images
        assert_close(samples, drawn[f"{steps} steps"], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("folder", [V2, V3], ids=["2", "3"])
def test_the_default_posterior_draws_what_it_drew(folder):
    posterior = vi.Posterior.load(folder / "posterior.safetensors")
    drawn = load_file(folder / "dial_and_posterior.safetensors")["posterior"]
    assert_close(posterior.sample(16, seeded()), drawn, atol=1e-4, rtol=1e-4)
    assert posterior.method == "likelihood"


@pytest.mark.parametrize("folder", [V4, V5, V6], ids=["4", "5", "6"])
def test_a_prior_that_follows_the_class_draws_what_it_drew(folder):
    pipe, drawn = HSIVIPipeline.from_pretrained(folder / "dial"), load_file(folder / "drawn.safetensors")
    for steps in (1, 2, 3):
        samples = pipe(2, seeded(), class_labels=1, num_inference_steps=steps, output_type="latent").images
        assert_close(samples, drawn[f"{steps} steps"], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("stored", [V1, V2, V3, V4, V5, V6], ids=lambda folder: folder.name)
def test_a_checkpoint_keeps_its_weights_and_its_progress_and_goes_on(stored, tmp_path):
    teacher, checkpoint = (V1 if stored is V1 else V2) / "teacher", stored / "checkpoint-3"
    distiller = Distiller(teacher, resume_from_checkpoint=checkpoint)
    assert distiller.updates == 3 and same(
        distiller.terms[0].denoiser.network.state_dict(), network_of(checkpoint, "critic")
    )
    for name in ("student", "ema"):
        assert same(getattr(distiller, name).denoiser.network.state_dict(), network_of(checkpoint, name))
    best = record(checkpoint, "best/scheduler/scheduler_config.json")
    pipe = distill(teacher, resume_from_checkpoint=checkpoint, output_dir=tmp_path)
    assert pipe.scheduler.config.prior == best.get("prior")
    ours, given = distiller.pipeline(), {"class_labels": 1} if pipe.scheduler.config.classes else {}
    settings = scheduler_config(checkpoint / "best")
    if "plans" not in settings:  # Its layers have become plans, with the checkpoint's own variances.
        settings["log_gamma"] = weights(checkpoint, "ema")["log_gamma.weight"].tolist()
        older = HSIVIPipeline(ours.unet, HSIVIScheduler.from_config(settings, clip=ours.scheduler.config.clip))
        assert_close(latents(ours, 2, **given), latents(older, 2, **given), atol=2e-3, rtol=1e-3)
    assert record(tmp_path)["cost"]["updates"] == record(checkpoint, "state.json")["config"]["max_train_steps"]
    assert pipe.verdict["rows"]


def network_of(checkpoint, part):
    return {
        name.partition("network.")[2]: weight
        for name, weight in weights(checkpoint, part).items()
        if "network." in name
    }


@pytest.mark.parametrize("stored", SAMPLERS, ids=lambda folder: f"{folder.parent.name} {folder.name}")
def test_a_sampler_draws_the_same_by_its_own_code_by_ours_and_once_saved_again(stored, tmp_path):
    ours = HSIVIPipeline.from_pretrained(stored)
    ours.save_pretrained(shutil.copytree(stored, tmp_path / "again"))
    call = {"output_type": "pt"} | ({"class_labels": 1} if ours.scheduler.config.classes else {})
    for folder in (stored, tmp_path / "again"):
        pipe = DiffusionPipeline.from_pretrained(folder, trust_remote_code=True)
        assert_close(pipe(2, seeded(), **call).images, ours(2, seeded(), **call).images, atol=1e-4, rtol=0)


def test_a_stored_samplers_figures_are_still_of_its_weights():
    assert sampler_fingerprint(V5 / "dial") == record(V5 / "dial")["weights"]


def test_the_scheduler_ships_with_the_present_version():
    stored = record(V6 / "dial", "scheduler/scheduler_config.json")["format_version"]
    assert scheduling_hsivi.FORMAT_VERSION == layout.FORMAT_VERSION == stored


@pytest.mark.parametrize("folder", [V4, V5, V6], ids=["4", "5", "6"])
def test_a_later_posterior_draws_what_it_drew(folder):
    draws = vi.Posterior.load(folder / "posterior.safetensors").sample(16, seeded())
    assert_close(draws, load_file(folder / "posterior_draws.safetensors")["posterior"], atol=1e-4, rtol=1e-4)
