"""One sampler for several step counts, on a fitted prior."""

import json

import pytest
import torch
from diffusers import DiffusionPipeline
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from tests.models import RUN, as_trained, flags, record, same, seeded, student_pipeline, weights

DIAL = RUN | {"num_steps": 3, "min_steps": 1, "checkpointing_steps": 7}


@torch.no_grad()
def loop(pipe, steps, generator):
    scheduler = pipe.scheduler
    scheduler.set_timesteps(steps)
    x = torch.randn(2, 1, 8, 8, generator=generator) * scheduler.init_noise_sigma
    for t in scheduler.timesteps:
        x = scheduler.step(pipe.unet(scheduler.scale_model_input(x, t), t).sample, t, x, generator).prev_sample
    return x


@pytest.mark.parametrize("min_steps", [1, 2])
def test_every_count_is_the_same_in_training_the_pipeline_and_a_loop(min_steps, tmp_path):
    student, pipe = student_pipeline(min_steps)
    pipe.save_pretrained(tmp_path)
    stored = (
        HSIVIPipeline.from_pretrained(tmp_path),
        DiffusionPipeline.from_pretrained(tmp_path, trust_remote_code=True),
    )
    for steps in (3, min_steps, 4):
        generator = seeded()
        trained = as_trained(student, student.denoiser.noise(2, generator), generator, steps)
        drawn = [each(2, seeded(), num_inference_steps=steps, output_type="latent").images for each in stored]
        for x in (*drawn, loop(pipe, steps, seeded())):
            assert_close(x, trained, atol=1e-3, rtol=0)
    with pytest.raises(HSIVIError, match=f"{min_steps} to 4 steps"):
        pipe(num_inference_steps=min_steps - 1)


def test_two_loops_that_share_a_scheduler_are_told_to_copy_it():
    scheduler, x = student_pipeline(1)[1].scheduler, torch.zeros(1, 1, 8, 8)
    with pytest.raises(ValueError, match=r"copy\.copy of the scheduler"):
        for t in scheduler.timesteps.repeat_interleave(2):
            scheduler.step(scheduler.scale_model_input(x, t), t, x)


@pytest.fixture(scope="module")
def dial(teacher, tmp_path_factory):
    distill(teacher, output_dir=(folder := tmp_path_factory.mktemp("dial")), **DIAL)
    return folder


def test_the_verdict_and_the_card_have_a_row_for_each_count(dial):
    verdict, card = record(dial)["verdict"], (dial / "README.md").read_text()
    assert [row["steps"] for row in verdict["rows"].values() if row["sampler"] == "HSIVI"] == [1, 2, 3]
    assert verdict["text"] in card and "1 to 3 steps" in card
    assert f"num_inference_steps={verdict['recommended_steps'] or 3}" in card


def test_it_resumes_to_the_same_weights_and_prior(dial, tmp_path):
    distill(resume_from_checkpoint=dial / "checkpoint-7", output_dir=tmp_path)
    assert same(*(weights(folder / "checkpoint-14", "ema") for folder in (dial, tmp_path)))
    priors = [json.loads((each / "scheduler/scheduler_config.json").read_text())["prior"] for each in (dial, tmp_path)]
    assert priors[0] == priors[1] and priors[0]["variances"][0] > 0


def test_the_commands_take_a_count(dial, teacher, tmp_path, hsivi):
    for steps in (1, 3):
        hsivi(
            "sample", dial, "--num_samples=1", f"--num_inference_steps={steps}", "--output_dir", tmp_path / str(steps)
        )
    assert (tmp_path / "1/00000.png").read_bytes() != (tmp_path / "3/00000.png").read_bytes()
    for command in ("sample", "evaluate"):
        assert "one of [1, 2, 3]" in hsivi(command, dial, "--num_inference_steps=4", fails=True)
    command = "distill", "--teacher", teacher, "--output_dir", tmp_path / "out", *flags(DIAL)
    assert "cannot be above num_steps" in hsivi(*command, "--min_steps=4", fails=True)
    assert "one step count" in hsivi(*command, "--recipe=paper", fails=True)
