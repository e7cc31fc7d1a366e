import json
import shutil

import pytest
import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, EDMEulerScheduler, ScoreSdeVeScheduler
from safetensors.torch import save_file
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from hsivi_diffusers.teacher.adapter import load_teacher
from tests.models import QUICK, same, save_teacher, seeded, tiny_decoder, tiny_unet, weights

WEIGHTS = "diffusion_pytorch_model.safetensors"


@pytest.fixture
def copy(teacher, tmp_path):
    return shutil.copytree(teacher, tmp_path / "copy")


def edit(path, drop=(), **changes):
    config = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({key: value for key, value in config.items() if key not in drop}))


def test_every_source_gives_the_same_teacher(teacher, tmp_path, hub):
    flat = tmp_path / "flat"
    tiny_unet().save_pretrained(flat, safe_serialization=False)
    old = {"_class_name": "DDPMScheduler", "beta_schedule": "linear", "timesteps": 1000, "tensor_format": "pt"}
    (flat / "scheduler_config.json").write_text(json.dumps(old))
    hub.add("teachers/flat", flat)
    pipeline = DDPMPipeline.from_pretrained(teacher)
    sources = [teacher, str(flat), "teachers/flat", pipeline, (pipeline.unet, pipeline.scheduler)]
    assert len({load_teacher(source).fingerprint() for source in sources}) == 1
    assert all(weight.requires_grad for weight in pipeline.unet.parameters())


def test_only_the_weights_asked_for_are_downloaded(copy, hub):
    tiny_unet().half().save_pretrained(copy / "unet", variant="fp16")
    tiny_unet().save_pretrained(copy / "unet", safe_serialization=False)
    repo = hub.add("teachers/variants", copy)
    first = repo.head
    repo.commit({})
    loaded = load_teacher("teachers/variants", revision=first, variant="fp16")
    expected = {name: weight.half().float() for name, weight in tiny_unet().state_dict().items()}
    assert same(loaded.denoiser.network.state_dict(), expected) and loaded.origin.revision == first
    fetched = {name for name in hub.downloads if name.startswith("teachers/variants/unet/diffusion")}
    assert fetched == {"teachers/variants/unet/diffusion_pytorch_model.fp16.safetensors"}


@pytest.mark.parametrize("prediction_type", ["epsilon", "v_prediction", "sample"])
def test_each_prediction_type_yields_the_noise(prediction_type):
    scheduler = DDPMScheduler(beta_schedule="squaredcos_cap_v2", prediction_type=prediction_type)
    denoiser, timesteps = load_teacher((tiny_unet(out_channels=2), scheduler)).denoiser, torch.tensor([30, 900])
    clean, noise = torch.randn(2, 2, 1, 8, 8, generator=seeded())
    answers = {"epsilon": noise, "sample": clean, "v_prediction": scheduler.get_velocity(clean, noise, timesteps)}
    denoiser.network.forward = lambda *_, **__: (torch.cat([answers[prediction_type], 9 + clean], 1),)
    assert_close(denoiser(scheduler.add_noise(clean, noise, timesteps), timesteps), noise, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("unet", "schedule"),
    [
        ({"dropout": 0.5}, {"beta_schedule": "scaled_linear"}),
        ({"out_channels": 2}, {"beta_schedule": "squaredcos_cap_v2", "variance_type": "learned_range"}),
        ({"in_channels": 3, "out_channels": 3, "sample_size": (4, 8)}, {"beta_schedule": "sigmoid"}),
        ({"num_class_embeds": 3}, {"rescale_betas_zero_snr": True, "prediction_type": "v_prediction"}),
        ({}, {"num_train_timesteps": 12, "trained_betas": [0.3] * 12, "prediction_type": "sample"}),
    ],
)
def test_odd_teachers_are_distilled_and_judged(unet, schedule, tmp_path):
    folder = save_teacher(tmp_path / "teacher", DDPMScheduler(**schedule), **unet)
    pipe = distill(folder, output_dir=tmp_path / "out", num_validation_images=8, **QUICK | {"train_batch_size": 6})
    run = json.loads((tmp_path / "out" / "run.json").read_text())
    assert run["cost"]["dropped_gradients"] == 0
    assert all(row["distance"] > 0 for row in run["verdict"]["rows"].values())
    labels = 1 if "num_class_embeds" in unet else None
    a, b = (pipe(2, seeded(), class_labels=labels, output_type="pt").images for _ in range(2))
    assert torch.equal(a, b) and a.shape[1:] == load_teacher(folder).denoiser.shape


@pytest.mark.parametrize("scaling_factor", [None, 0.5])
def test_a_latent_teachers_decoder_travels_and_its_latents_are_not_clipped(copy, tmp_path, scaling_factor):
    decoder = tiny_decoder(scaling_factor=0.5).eval()
    decoder.save_pretrained(copy / "vqvae")
    edit(copy / "vqvae" / "config.json", drop=() if scaling_factor else ["scaling_factor"])
    assert load_teacher(copy).denoiser.clip is None
    distill(copy, output_dir=tmp_path / "out", **QUICK)
    shutil.rmtree(copy)
    seen = []
    pipe = HSIVIPipeline.from_pretrained(tmp_path / "out")
    images = pipe(output_type="pt", callback_on_step_end=lambda *step: seen.append(step[3]["latents"])).images
    assert seen[-1].abs().max() > 1 and pipe.vqvae.config.scaling_factor == (scaling_factor or 1)
    assert_close(images, (decoder.decode(seen[-1] / (scaling_factor or 1)).sample / 2 + 0.5).clamp(0, 1))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: tiny_unet(), r"Pass \(unet, scheduler\)"),
        (lambda: (tiny_unet(), ScoreSdeVeScheduler()), "ScoreSdeVeScheduler.*variance-exploding"),
        (lambda: (tiny_unet(), EDMEulerScheduler()), "EDMEulerScheduler"),
        (lambda: (tiny_unet(in_channels=3), DDIMScheduler()), "in_channels 3"),
        (lambda: (tiny_unet(class_embed_type="identity"), DDIMScheduler()), "class_embed_type"),
        (lambda: 5, "cannot be a int"),
    ],
)
def test_what_cannot_work_is_refused_by_name(source, message):
    with pytest.raises(HSIVIError, match=message):
        load_teacher(source())


class Payload:
    def __reduce__(self):
        return print, ("code ran",)


def as_bin(folder):
    torch.save({"weight": Payload()}, folder / "unet" / "diffusion_pytorch_model.bin")
    (folder / "unet" / WEIGHTS).unlink()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "There is no folder"),
        (lambda f: shutil.rmtree(f) or f.mkdir(), "has no config.json"),
        (lambda f: shutil.rmtree(f / "scheduler"), "no noise schedule"),
        (lambda f: (f / "unet" / WEIGHTS).unlink(), f"has no {WEIGHTS}"),
        (lambda f: (f / "unet" / WEIGHTS).write_bytes((f / "unet" / WEIGHTS).read_bytes()[:-9]), "is truncated"),
        (lambda f: (f / "unet" / WEIGHTS).write_text("version https://git-lfs.github.com/spec/v1"), "git lfs pull"),
        (lambda f: save_file(dict(list(weights(f).items())[1:]), f / "unet" / WEIGHTS), "does not fit"),
        (lambda f: (f / "unet" / "config.json").write_text("{"), "Cannot read"),
        (lambda f: edit(f / "unet" / "config.json", _class_name="UNet2DConditionModel"), "text-conditioned"),
        (as_bin, "holds more than weights"),
    ],
)
def test_a_bad_folder_is_explained_and_nothing_is_written(damage, message, copy, tmp_path, hsivi):
    damage(copy)
    output = hsivi("distill", "--teacher", copy, "--output_dir", tmp_path / "out", fails=True)
    assert message in output and "code ran" not in output and not (tmp_path / "out").exists()


def test_hub_failures_are_explained(teacher, hub, hsivi, monkeypatch):
    hub.add("teachers/gated", teacher, gated=True)
    assert "is gated" in hsivi("distill", "--teacher", "teachers/gated", fails=True)
    assert "Check the name" in hsivi("distill", "--teacher", "teachers/unknown", fails=True)
    assert "no revision v2" in hsivi("distill", "--teacher", "teachers/gated", "--revision", "v2", fails=True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert "Check the network" in hsivi("distill", "--teacher", "teachers/unknown", fails=True)
