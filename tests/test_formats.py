"""Files in each released format must open in every later release. Add to `formats/`, and change nothing in it."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from hsivi_diffusers import HSIVIPipeline, distill, vi
from hsivi_diffusers.distillation.recipes import stored_recipe
from hsivi_diffusers.storage.upgrade import upgrade
from tests.models import record, seeded

V1 = Path(__file__).with_name("formats") / "v1"
V2, V3, V4 = (V1.with_name(f"v{version}") for version in (2, 3, 4))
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
    assert pipe.scheduler.config.levels == [0, 200, 550] and run["verdict"]["rows"]
    assert torch.isfinite(pipe(output_type="pt").images).all()


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"num_steps": 2}, {"top": 550, "power": 1.46, "renoise": True, "variance_boost": 100}),
        ({"num_steps": 5}, {"top": 800, "power": 2, "renoise": True, "betas": (0, 0.99)}),
        ({"recipe": "paper"}, {"top": 800, "power": 2, "renoise": False, "amsgrad": True}),
    ],
)
def test_a_checkpoint_that_holds_no_recipe_keeps_the_one_it_was_made_with(options, first):
    state = record(V1 / "checkpoint-3", "state.json")
    recipe = vars(stored_recipe(upgrade(state | {"config": state["config"] | options})))
    assert recipe == recipe | first | {"rate": 7e-5, "batch_size": 4, "orthogonal": 0, "critic_orthogonal": 0}


def test_a_version_2_sampler_draws_what_it_drew():
    images = HSIVIPipeline.from_pretrained(V2 / "sampler")(2, seeded(), class_labels=1, output_type="pt").images
    assert_close(images, load_file(V2 / "drawn.safetensors")["sampler"], atol=1e-3, rtol=0)


def test_a_version_2_checkpoint_resumes_to_the_same_distances(tmp_path):
    distill(V2 / "teacher", resume_from_checkpoint=V2 / "checkpoint-3", output_dir=tmp_path)
    now, then = ([entry["distance"] for entry in record(folder)["history"]] for folder in (tmp_path, V2 / "sampler"))
    assert now == pytest.approx(then, rel=0.02)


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


def test_a_prior_that_follows_the_class_draws_what_it_drew():
    pipe, drawn = HSIVIPipeline.from_pretrained(V4 / "dial"), load_file(V4 / "drawn.safetensors")
    for steps in (1, 2, 3):
        samples = pipe(2, seeded(), class_labels=1, num_inference_steps=steps, output_type="latent").images
        assert_close(samples, drawn[f"{steps} steps"], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("stored", [V3, V4], ids=["3", "4"])
def test_a_checkpoint_with_a_prior_resumes_to_the_same_distances(stored, tmp_path):
    distill(V2 / "teacher", resume_from_checkpoint=stored / "checkpoint-3", output_dir=tmp_path)
    now, then = ([entry["distance"] for entry in record(folder)["history"]] for folder in (tmp_path, stored / "dial"))
    assert now == pytest.approx(then, rel=0.02)
