"""Teachers that take a condition as extra channels, and guided ones."""

import functools
import shutil

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from PIL import Image
from safetensors.torch import save_file
from torch.testing import assert_close

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline, distill
from hsivi_diffusers.data.conditions import open_conditions
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, RUN, same, save_teacher, seeded, tiny_unet, weights

LEVELS = torch.arange(20) * 10 / 127.5 - 1
ARRAY = LEVELS.view(-1, 1, 1, 1).expand(-1, 1, 8, 8).contiguous()


@pytest.fixture
def pictures(tmp_path):
    """Twenty even grays, larger than the teacher's samples."""
    (tmp_path / "pictures").mkdir()
    for i in range(20):
        Image.new("RGB", (12, 20), (10 * i,) * 3).save(tmp_path / "pictures" / f"{i:02}.png")
    return tmp_path / "pictures"


def test_every_source_gives_the_same_conditions(pictures, tmp_path):
    np.save(tmp_path / "a.npy", ARRAY[:, 0].double().numpy())
    save_file({"any name": ARRAY}, tmp_path / "a.safetensors")
    sources = [pictures, shutil.make_archive(pictures, "zip", pictures), tmp_path / "a.npy", tmp_path / "a.safetensors"]
    for source in sources:
        conditions = open_conditions(source, {"condition": {"shape": [1, 8, 8], "dtype": "float32"}}, (8, 8))
        assert_close(conditions.read([19, 3])["condition"], ARRAY[[19, 3]])


@pytest.mark.parametrize("first", [False, True])
def test_the_network_gets_the_condition_in_its_place_and_validation_gets_unseen_ones(
    first, pictures, tmp_path, monkeypatch
):
    seen, output = {False: set(), True: set()}, Denoiser.output

    def noting(self, x, timesteps, given, guided=True):
        if (condition := given["condition"]).std((1, 2, 3)).max() < 1e-6:  # Not the trial's noise.
            seen[torch.is_grad_enabled() and len(x) == 4] |= {round(float(each.mean()), 3) for each in condition}
        return output(self, x, timesteps, given, guided)

    monkeypatch.setattr(Denoiser, "output", noting)
    folder = save_teacher(tmp_path / "teacher", in_channels=2)
    options = RUN | {"checkpointing_steps": 9}
    pipe = distill(folder, output_dir=tmp_path / "out", conditions=pictures, condition_first=first, **options)
    held_out = load_teacher(folder, Usage(str(pictures))).denoiser.conditioning.numbered(range(8), "cpu")["condition"]
    held_out = {round(float(each.mean()), 3) for each in held_out}
    assert len(held_out) == 2 and held_out <= seen[False] and len(seen[True]) > 8 and not held_out & seen[True]

    inputs = []
    pipe.unet.register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0]))
    pipe(condition=ARRAY[3])
    assert_close(inputs[0][0, 0 if first else 1], ARRAY[3, 0])
    distill(resume_from_checkpoint=tmp_path / "out" / "checkpoint-9", output_dir=tmp_path / "resumed")
    assert same(
        weights(tmp_path / "resumed", "checkpoint-14/student"), weights(tmp_path / "out", "checkpoint-14/student")
    )


def test_the_pipeline_and_the_command_take_conditions_in_every_form(pictures, tmp_path, hsivi):
    pipe = HSIVIPipeline.from_teacher((tiny_unet(in_channels=2), DDPMScheduler(prediction_type="v_prediction")))
    images = [Image.open(pictures / name).copy() for name in ("03.png", "19.png")]

    def drawn(condition):
        return pipe(generator=[seeded(), seeded()], condition=condition, output_type="latent").images

    assert_close(drawn(images), drawn(ARRAY[[3, 19]]))
    assert_close(drawn(images[1])[0], drawn(images)[1])
    assert not torch.allclose(*drawn(images), atol=1e-3)
    for wrong, message in [(None, "pass condition"), (ARRAY[:, :, :4], "must have shape"), ("a.png", "PIL image")]:
        with pytest.raises(HSIVIError, match=message):
            pipe(condition=wrong)

    pipe.save_pretrained(tmp_path / "sampler")
    command = ["sample", tmp_path / "sampler", "--output_dir", tmp_path / "out", "--num_samples=3"]
    assert "Set --conditions" in hsivi(*command, fails=True)
    hsivi(*command, "--conditions", pictures)
    assert len(list((tmp_path / "out").iterdir())) == 3


@pytest.mark.parametrize("during_training", [False, True])
def test_a_condition_that_cannot_be_read_costs_no_training(during_training, pictures, tmp_path, monkeypatch):
    damage, update = functools.partial((pictures / "11.png").write_bytes, b"damaged"), Distiller.step
    monkeypatch.setattr(Distiller, "step", lambda *arguments: damage() and update(*arguments))
    if not during_training:
        damage()
    teacher, options = save_teacher(tmp_path / "teacher", in_channels=2), QUICK | {"max_train_steps": 60}
    with pytest.raises(HSIVIError, match=r"11\.png"):
        distill(teacher, output_dir=tmp_path / "out", conditions=pictures, num_validation_images=0, **options)
    assert any(tmp_path.glob("out/checkpoint-*")) == (tmp_path / "out").exists() == during_training


def test_guidance_is_the_teachers_to_apply_and_the_students_to_learn(tmp_path):
    folder = save_teacher(tmp_path / "teacher", num_class_embeds=4)
    guided = load_teacher(folder, Usage(guidance_scale=3.0, null_class=1)).denoiser
    x, timesteps, labels = guided.noise(2, seeded()), torch.tensor([100, 700]), torch.tensor([0, 3])
    conditional, null = (guided.network(x, timesteps, each).sample for each in (labels, torch.tensor([1, 1])))
    assert_close(guided(x, timesteps, {"class_labels": labels}), null + 3 * (conditional - null))
    assert_close(guided.trainable_copy()(x, timesteps, {"class_labels": labels}), conditional)
    assert set(guided.conditioning.random(99, seeded(), None)["class_labels"].tolist()) == {0, 2, 3}

    pipe, passes = distill(folder, output_dir=tmp_path / "out", guidance_scale=3, null_class=1, **QUICK), []
    pipe.unet.register_forward_pre_hook(lambda _, arguments: passes.append(len(arguments[0])))
    pipe(class_labels=2)
    assert passes == [1, 1]
    with pytest.raises(HSIVIError, match="null class"):
        pipe(class_labels=1)


@pytest.mark.parametrize(
    ("unet", "options", "message"),
    [
        ({}, {"conditions": "right.npy"}, "no channels for a condition"),
        ({"in_channels": 3}, {"conditions": "right.npy"}, r"shape \(N, 2, 8, 8\)"),
        ({"in_channels": 3}, {"conditions": "."}, "no gray or RGB image"),
        ({"in_channels": 2}, {"conditions": "./nowhere"}, "no folder or file ./nowhere. Set --conditions"),
        ({"in_channels": 2}, {"conditions": "pickled.npy"}, "Cannot read"),
        ({"num_class_embeds": 3}, {"guidance_scale": 2}, "Set --null_class"),
        ({"num_class_embeds": 3}, {"null_class": 3}, "from 0 to 2"),
        ({}, {"latent_scale": 2}, "no decoder"),
    ],
)
def test_options_that_do_not_fit_the_teacher_are_refused(unet, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("right.npy", ARRAY.numpy())
    Image.new("L", (8, 8)).save("a.png")
    np.save("pickled.npy", np.array([{}]))
    with pytest.raises(HSIVIError, match=message):
        distill((tiny_unet(**unet), DDPMScheduler()), output_dir="out", **options)
    assert not (tmp_path / "out").exists()
