"""Every command, the pipeline and `vi.fit` under a pretend device's rules, and on any real accelerator."""

import contextlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler, FlowMatchEulerDiscreteScheduler
from PIL import Image
from safetensors.torch import save_file
from torch.distributions import AffineTransform, Normal
from torch.utils._pytree import tree_map

from hsivi_diffusers import HSIVIPipeline, distill, vi
from hsivi_diffusers.hardware.devices import device_name
from hsivi_diffusers.method.recipe import PaperRecipe
from hsivi_diffusers.options.commands import DEMO
from hsivi_diffusers.teachers.solvers import candidates
from tests.models import KINDS, flags, record, resnet18, save_teacher, teacher_of, tiny_decoder
from tests.pretend_device import pretend

# The warm start, the critic alone, and then both. Each operation is slow here, so the runs are as short as can be.
SHORT = {"num_steps": 2, "max_train_steps": 5, "warmup_ratio": 0.35, "checkpointing_steps": 4}
OPTIONS = flags(SHORT | {"train_batch_size": 8})


REAL = {"cuda": torch.cuda.is_available(), "mps": torch.mps.is_available()}
# A real device's name, and a precision, or else a pretend one's.
DEVICES = [f"real {kind} {precision}" for kind in REAL if REAL[kind] for precision in ("no", "fp16", "bf16")]
DEVICES += [f"pretend {kind} no" for kind in REAL]
# The rules of the pretend MPS include those of the pretend CUDA, so code that is the same for both needs only one.
strictest = pytest.mark.parametrize("kind", [each for each in DEVICES if each != "pretend cuda no"], indirect=True)


@pytest.fixture(params=DEVICES)
def kind(request, tmp_path, monkeypatch):
    nature, kind, precision = request.param.split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ACCELERATE_USE_CPU")
    monkeypatch.setenv("ACCELERATE_TORCH_DEVICE", kind)
    monkeypatch.setattr("hsivi_diffusers.teachers.loading.choose_precision", lambda *_: precision)
    with pretend(kind) if nature == "pretend" else contextlib.nullcontext():
        yield kind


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
    monkeypatch.setattr("hsivi_diffusers.cli.DEMO", DEMO | SHORT | demo)
    for name in (
        "calibration.reference.STEPS",
        "evaluation.evaluate.REFERENCE_STEPS",
        "evaluation.evaluate.TEACHER_STEPS",
    ):
        monkeypatch.setattr(f"hsivi_diffusers.{name}", 2)
    monkeypatch.setattr("hsivi_diffusers.calibration.inspection.FREE_FLOPS", 0)
    for name in ("evaluation.evaluate", "training.validation"):
        monkeypatch.setattr(f"hsivi_diffusers.{name}.candidates", lambda *given: candidates(*given)[::7])
    monkeypatch.setattr("hsivi_diffusers.calibration.reference.hf_hub_download", lambda *_: "resnet.safetensors")


@pytest.mark.filterwarnings("ignore:CUDA is not available")  # Autocast is not fooled.
def test_every_command_runs(inputs, dinov2, logged_in, hsivi, kind):
    guided = "--teacher=latent", "--guidance_scale=2", "--null_class=2"
    hsivi("distill", *guided, "--output_dir=a", "--num_validation_images=8", *OPTIONS)
    hsivi("distill", "--resume_from_checkpoint=a/checkpoint-4", "--output_dir=b")
    # This one takes the device's own batch, which is large for so small a teacher.
    hsivi("distill", "--teacher=upscaler", "--output_dir=d", "--conditions=conditions.npy", *flags(SHORT))
    hsivi("sample", "a", "--num_samples=3")
    hsivi("sample", "d", "--num_samples=3", "--conditions=conditions.npy", "--output_type=latent")
    hsivi("evaluate", "a", "--features=dinov2", "--num_samples=8")
    hsivi("push", "a", f"org/pretend-{kind}")
    pipe = HSIVIPipeline.from_pretrained("d").to(kind)
    for generator in (None, torch.Generator(), torch.Generator(kind)):
        assert pipe(2, generator, condition=Image.new("L", (8, 8)), output_type="pt").images.device.type == kind
    assert pipe(condition=torch.zeros(1, 8, 8)).images[0].size == (8, 8)
    assert record(Path("a"))["cost"]["device"] == device_name(torch.device(kind))


@strictest
def test_data_pretrained_features_the_papers_recipe_and_editing_run(inputs, dinov2, hsivi, kind):
    hsivi("demo", "--num_steps=1")
    with_images = "--dataset=images", "--min_steps=1", "--num_validation_images=8"
    hsivi("distill", "--teacher=latent", "--output_dir=a", *with_images, *OPTIONS)
    with mock.patch.object(PaperRecipe, "ROUND_LENGTH", 2):
        hsivi("distill", "--teacher=latent", "--output_dir=b", "--init_from=a", "--recipe=paper", *OPTIONS)
    image = torch.rand(3, 16, 16)
    for sampler, editing in (("b", {"strength": 0.5}), ("a", {"mask_image": image[0] > 0.5})):
        pipe = HSIVIPipeline.from_pretrained(sampler).to(kind)
        assert pipe(image=image, class_labels=0, output_type="pt", **editing).images.device.type == kind
    HSIVIPipeline.from_teacher("upscaler", 2).save_pretrained("c")
    conditioned = "--teacher=upscaler", "--conditions=conditions.npy"
    hsivi("evaluate", "c", "--features=dinov2", "--num_samples=8", "--baselines=none", *conditioned)
    assert "pretrained" in record(Path("hsivi-demo"))["encoders"] and record(Path("a"))["dataset"]


@strictest
@pytest.mark.parametrize("network", KINDS)
@pytest.mark.checked
def test_each_kind_of_network_is_distilled_and_sampled(network, inputs, kind):
    _, options, given = KINDS[network]
    judged = {"num_validation_images": 8 * (network in ("paths", "volumes")), "train_batch_size": 4}
    pipe = distill(teacher_of(network), output_dir="out", **SHORT | judged | options).to(kind)
    samples, module = pipe(2, output_type="latent", **given).images, pipe.as_module(output_type="latent")
    assert samples.device.type == kind and samples.isfinite().all() and record(Path("out"))["cost"]["updates"] == 5
    given = tree_map(lambda rows: rows.to(kind), given)
    assert module(torch.zeros(2, *module.noise_shape, device=kind), **given).device.type == kind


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
