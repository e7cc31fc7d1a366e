"""Files in each released format must open in every later release. Add to `formats/`, and change nothing in it."""

import json
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from hsivi_diffusers import HSIVIPipeline, distill, vi
from tests.models import seeded

V1 = Path(__file__).with_name("formats") / "v1"
DRAWN = load_file(V1 / "drawn.safetensors")


def test_a_version_1_sampler_draws_what_it_drew():
    images = HSIVIPipeline.from_pretrained(V1 / "sampler")(2, seeded(), output_type="pt").images
    assert_close(images, DRAWN["sampler"], atol=1e-3, rtol=0)


def test_a_version_1_posterior_draws_what_it_drew():
    draws = vi.Posterior.load(V1 / "posterior.safetensors").sample(16, seeded())
    assert_close(draws, DRAWN["posterior"], atol=1e-4, rtol=1e-4)


def test_a_version_1_checkpoint_resumes(tmp_path):
    pipe = distill(V1 / "teacher", resume_from_checkpoint=V1 / "checkpoint-3", output_dir=tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["cost"]["updates"], [look["updates"] for look in run["history"]]) == (4, [0, 2, 4])
    assert torch.isfinite(pipe(output_type="pt").images).all()
