import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from accelerate import cpu_offload
from diffusers import (
    AutoencoderKL,
    CMStochasticIterativeScheduler,
    DDIMScheduler,
    DDPMPipeline,
    DDPMScheduler,
    EMAModel,
    LCMScheduler,
    LDMPipeline,
    UNet1DModel,
)
from huggingface_hub import constants
from PIL import Image
from safetensors.torch import save_file
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.source import locate
from tests.models import QUICK, flags, same, save_teacher, seeded, tiny_decoder, tiny_unet, weights

WEIGHTS = "diffusion_pytorch_model.safetensors"
TWO_BLOCKS = {
    "block_out_channels": (8, 8),
    "down_block_types": ["DownBlock2D"] * 2,
    "up_block_types": ["UpBlock2D"] * 2,
}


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
    assert len({load_teacher(source).fingerprint for source in sources}) == 1
    assert all(weight.requires_grad for weight in pipeline.unet.parameters())


def test_only_the_weights_asked_for_are_downloaded(copy, hub):
    tiny_unet().half().save_pretrained(copy / "unet", variant="fp16")
    tiny_unet().save_pretrained(copy / "unet", safe_serialization=False)
    repo = hub.add("teachers/variants", copy)
    first = repo.head
    repo.commit({})
    loaded = load_teacher(locate("teachers/variants", revision=first, variant="fp16"))
    expected = {name: weight.half().float() for name, weight in tiny_unet().state_dict().items()}
    assert same(loaded.denoiser.network.state_dict(), expected) and loaded.origin.revision == first
    fetched = {name for name in hub.downloads if name.startswith("teachers/variants/unet/diffusion")}
    assert fetched == {"teachers/variants/unet/diffusion_pytorch_model.fp16.safetensors"}


@pytest.mark.parametrize("listed", [True, False])
def test_a_teacher_that_diffusers_has_cached_loads_offline(listed, copy, hub, monkeypatch):
    (copy / "README.md").write_text("A card, which Diffusers does not download.")
    hub.add("teachers/cached", copy)
    expected = load_teacher(DDPMPipeline.from_pretrained("teachers/cached")).fingerprint
    if not listed:  # Older clients kept no list of a commit's files.
        shutil.rmtree(Path(constants.HF_HUB_CACHE, "models--teachers--cached", "trees"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert load_teacher("teachers/cached").fingerprint == expected


@pytest.mark.parametrize("inside", ["checkpoint-500", "checkpoint-500/unet_ema"])
def test_a_checkpoint_of_diffusers_trainer_gives_its_ema_and_the_schedule_above(inside, tmp_path):
    folder = save_teacher(tmp_path / "run", DDPMScheduler(prediction_type="sample"))
    unet = tiny_unet()
    unet.save_pretrained(folder / "checkpoint-500" / "unet")
    ema = EMAModel([2 * weight for weight in unet.parameters()], model_cls=type(unet), model_config=unet.config)
    ema.save_pretrained(folder / "checkpoint-500" / "unet_ema")
    loaded = load_teacher(folder / inside)
    assert torch.equal(loaded.denoiser.network.conv_in.weight, 2 * unet.conv_in.weight)
    assert loaded.denoiser.schedule.prediction_type == "sample" and str(folder / "scheduler") in loaded.notes[-1]
    assert inside.endswith("ema") or "unet_ema" in loaded.notes[0]


@pytest.mark.parametrize("prefix", ["_orig_mod.", "module.", "module._orig_mod."])
@pytest.mark.parametrize("save", [save_file, torch.save])
def test_keys_with_a_wrappers_prefix_load(prefix, save, teacher, copy):
    (copy / "unet" / WEIGHTS).unlink()
    path = (copy / "unet" / WEIGHTS).with_suffix(".bin" if save is torch.save else ".safetensors")
    save({prefix + name: weight for name, weight in weights(teacher).items()}, path)
    assert load_teacher(copy).fingerprint == load_teacher(teacher).fingerprint


def test_a_component_that_is_left_behind_is_named(copy, tmp_path, hsivi):
    edit(copy / "model_index.json", mel=["audio_diffusion", "Mel"], vqvae=[None, None])
    output = hsivi("distill", "--teacher", copy, "--output_dir", tmp_path / "out", *flags(QUICK))
    assert "`mel` is left behind" in output and "vqvae" not in output


def test_a_schedule_that_ends_too_early_is_told(teacher, tmp_path, hsivi):
    short = save_teacher(tmp_path / "short", DDPMScheduler(50))
    command = ["distill", "--output_dir", tmp_path / "out", "--overwrite_output_dir", *flags(QUICK), "--teacher"]
    assert "ends too early" in hsivi(*command, short) and "ends too early" not in hsivi(*command, teacher)


@pytest.mark.parametrize("override", [None, 2.0])
def test_latents_are_scaled_and_shifted_as_the_run_says(override, tmp_path, capsys):
    vae = AutoencoderKL(
        block_out_channels=(8,), norm_num_groups=4, latent_channels=1, scaling_factor=0.5, shift_factor=0.3
    )
    source = LDMPipeline(vae, tiny_unet(), DDIMScheduler())
    pipe, scale = distill(source, output_dir=tmp_path, latent_scale=override, **QUICK), override or 0.5
    latents, images = (pipe(2, seeded(), output_type=kind).images for kind in ("latent", "pt"))
    assert_close(images, (vae.decode(latents / scale + 0.3).sample / 2 + 0.5).clamp(0, 1))
    assert f"divided by {scale:g}" in capsys.readouterr().out and vae.config.scaling_factor == 0.5


@pytest.mark.parametrize("channels", [2, 8])
def test_data_that_are_no_pictures_distil_validate_and_sample(channels, tmp_path, hsivi):
    folder = save_teacher(
        tmp_path / "teacher", DDPMScheduler(clip_sample=False), in_channels=channels, out_channels=channels
    )
    distill(folder, output_dir=tmp_path / "out", num_validation_images=8, **QUICK)
    shown = np.asarray(Image.open(tmp_path / "out" / "samples.png"))
    assert ((shown > 0) & (shown < 255)).mean() > 0.8
    hsivi("sample", tmp_path / "out", "--num_samples=2", "--output_type=latent", "--output_dir", tmp_path)
    array = np.load(tmp_path / "00001.npy")
    assert array.shape == (channels, 8, 8) and np.abs(array).max() > 1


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
def test_odd_teachers_are_distilled_and_validated(unet, schedule, tmp_path):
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
        (
            lambda: (tiny_unet(), CMStochasticIterativeScheduler()),
            "CMStochasticIterativeScheduler belongs to a consistency",
        ),
        (lambda: (tiny_unet(), LCMScheduler()), "consistency model"),
        (lambda: (UNet1DModel(block_out_channels=(32, 32, 32)), DDIMScheduler()), "65,536.*Set --sample_shape"),
        (lambda: (tiny_unet(in_channels=3), DDIMScheduler()), "in_channels 3.*--conditions"),
        (lambda: (tiny_unet(out_channels=3), DDIMScheduler()), "out_channels 3"),
        (lambda: (tiny_unet(sample_size=7, **TWO_BLOCKS), DDIMScheduler()), "sample_size"),
        (lambda: (cpu_offload(tiny_unet()), DDIMScheduler()), "offloaded"),
        (lambda: tiny_unet().state_dict(), "unet.load_state_dict"),
        (lambda: __file__, "unet.load_state_dict"),
        (lambda: (tiny_unet(class_embed_type="identity"), DDIMScheduler()), "class_embed_type"),
        (lambda: 5, "cannot be a int"),
    ],
)
def test_what_cannot_work_is_refused_by_name_before_anything_is_written(source, message, tmp_path):
    with pytest.raises(HSIVIError, match=message):
        distill(source(), output_dir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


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
        (lambda f: edit(f / "unet" / "config.json", _class_name="FluxTransformer2DModel"), "Build any other in Python"),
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
