"""Every command, the pipeline and `vi.fit` under a device's rules."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler, FlowMatchEulerDiscreteScheduler
from PIL import Image
from safetensors.torch import save_file
from torch.distributions import AffineTransform, Normal

from hsivi_diffusers import HSIVIPipeline, vi
from hsivi_diffusers.commands import demo as commands
from hsivi_diffusers.distillation.recipes import Paper
from hsivi_diffusers.metrics.solvers import candidates
from tests.models import flags, record, resnet18, save_teacher, tiny_decoder
from tests.pretend_device import pretend

# Regression, the critic alone, and then both. Each operation is slow here, so the runs are as short as can be.
SHORT = {"num_steps": 2, "max_train_steps": 5, "warmup_ratio": 0.35, "checkpointing_steps": 4}
OPTIONS = flags(SHORT | {"train_batch_size": 8})


@pytest.fixture(params=["cuda", "mps"])
def kind(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pretend(request.param):
        yield request.param


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_teacher("latent", DDPMScheduler(prediction_type="v_prediction"), num_class_embeds=3)
    tiny_decoder().save_pretrained("latent/vqvae")
    save_teacher("upscaler", FlowMatchEulerDiscreteScheduler(), in_channels=2)
    np.save("conditions.npy", np.random.default_rng(0).random((9, 1, 8, 8)))
    save_teacher("colour", in_channels=3, out_channels=3)
    Path("images").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (40, 8, 8, 3), np.uint8)):
        Image.fromarray(pixels).save(f"images/{number}.png")
    save_file(resnet18().state_dict(), "resnet.safetensors")
    demo = {"teacher": "colour", "train_batch_size": 8, "num_validation_images": 0}
    monkeypatch.setattr(commands, "DEMO", commands.DEMO | SHORT | demo)
    for name in ("distillation.calibration.sources.STEPS", "run.references.STEPS", "metrics.sliced.RESAMPLES"):
        monkeypatch.setattr(f"hsivi_diffusers.{name}", 2)
    for name in ("run.table", "run.validator"):
        monkeypatch.setattr(f"hsivi_diffusers.{name}.candidates", lambda *given: candidates(*given)[::7])
    monkeypatch.setattr(
        "hsivi_diffusers.distillation.calibration.pretrained.hf_hub_download", lambda *_: "resnet.safetensors"
    )


@pytest.mark.filterwarnings("ignore:CUDA is not available")  # Autocast is not fooled.
def test_every_command_runs(inputs, dinov2, logged_in, hsivi, kind):
    hsivi("demo", "--num_steps=1")
    guided = "--teacher=latent", "--guidance_scale=2", "--null_class=2"
    hsivi("distill", *guided, "--output_dir=a", "--num_validation_images=8", *OPTIONS)
    hsivi("distill", "--resume_from_checkpoint=a/checkpoint-4", "--output_dir=b")
    with mock.patch.object(Paper, "ROUND_LENGTH", 2):
        hsivi("distill", "--teacher=latent", "--output_dir=c", "--init_from=a", "--recipe=paper", *OPTIONS)
    # This one takes the device's own batch, which is large for so small a teacher.
    hsivi("distill", "--teacher=upscaler", "--output_dir=d", "--conditions=conditions.npy", *flags(SHORT))
    with_images = "--dataset=images", "--min_steps=1", "--num_validation_images=8"
    hsivi("distill", "--teacher=latent", "--output_dir=e", *with_images, *OPTIONS)
    image = torch.rand(3, 16, 16)
    for sampler, editing in (("a", {"strength": 0.5}), ("e", {"mask_image": image[0] > 0.5})):
        pipe = HSIVIPipeline.from_pretrained(sampler).to(kind)
        assert pipe(image=image, class_labels=0, output_type="pt", **editing).images.device.type == kind
    hsivi("sample", "a", "--num_samples=3")
    hsivi("sample", "d", "--num_samples=3", "--conditions=conditions.npy", "--output_type=latent")
    hsivi("evaluate", "a", "--features=dinov2", "--num_samples=8")
    hsivi("evaluate", "d", "--features=dinov2", "--num_samples=8", "--baselines=none", "--conditions=conditions.npy")
    hsivi("push", "a", f"org/pretend-{kind}")
    pipe = HSIVIPipeline.from_pretrained("d").to(kind)
    for generator in (None, torch.Generator(), torch.Generator(kind)):
        assert pipe(2, generator, condition=Image.new("L", (8, 8)), output_type="pt").images.device.type == kind
    assert pipe(condition=torch.zeros(1, 8, 8)).images[0].size == (8, 8)
    assert record(Path("a"))["cost"]["device"] in ("pretend", "mps")
    assert "pretrained" in record(Path("hsivi-demo"))["recipe"]["view_weights"] and record(Path("e"))["dataset"]


def test_a_posterior_is_fitted_and_stored(kind):
    def log_prob(x):
        assert x.device.type == kind
        return -(x - 1).square().sum(1) / 2

    ones = torch.ones(2, device=kind)
    on_device = {"base": Normal(0 * ones, 3 * ones), "transform": AffineTransform(ones, 2 * ones), "device": kind}
    posterior = vi.fit(log_prob, 2, steps=3, num_layers=2, progress=False, **on_device)
    posterior.save("posterior.safetensors")
    for fitted in (posterior, vi.Posterior.load("posterior.safetensors", device=kind)):
        draws = fitted.sample(500)
        assert draws.device.type == kind and abs(float(draws.mean()) - 1) < 0.3
