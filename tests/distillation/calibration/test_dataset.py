"""A user's images as the reference."""

import shutil

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, LDMPipeline
from hsivi_diffusers.data.images import ImageSet
from hsivi_diffusers.distillation.calibration.dataset import open_dataset
from PIL import Image
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, distill
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.calibration import dataset
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.solvers import Solver
from hsivi_diffusers.teacher.adapter import Usage, load_teacher
from tests.models import QUICK, RUN, record, same, tiny_decoder, tiny_unet, weights


@pytest.fixture
def images(tmp_path):
    """A hundred even grays, whose level is 100 more than their number: 75 in one class, and 25 in another."""
    for i in range(100):
        (folder := tmp_path / "shoes" / "train" / str(i // 75)).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), 100 + i).save(folder / f"{i:02}.png")
    return tmp_path / "shoes"


def opened(source, usage=Usage(), say=pytest.fail, **unet):
    return open_dataset(str(source), None, load_teacher((tiny_unet(**unet), DDPMScheduler()), usage), say)


def trained_on(data, count):
    return torch.cat([x for x, _ in data.batches(range(count), Shift(), "", BatchLimit(16))])


def numbers(x):
    return ((x.mean((1, 2, 3)) + 1) * 127.5 - 100).round().int().tolist()


def test_validation_gets_images_that_training_never_sees(images):
    data = opened(images)
    held_out = numbers(torch.cat([*data.held_out(range(data.held_out_count), BatchLimit(16))]))
    trained = numbers(trained_on(data, 200))
    assert len(held_out) == 20 and sorted({*trained}) == sorted({*range(100)} - {*held_out})


def test_a_class_conditional_teacher_gets_equal_shares_in_pairs_of_one_class(images):
    classes = torch.tensor(numbers(trained_on(opened(images, num_class_embeds=2), 40))) // 75
    assert classes.sum() == 20 and torch.equal(classes[::2], classes[1::2])


def test_an_array_is_taken_as_it_is_and_a_latent_teacher_encodes_pictures(images, tmp_path):
    np.save(tmp_path / "fields.npy", np.full((40, 2, 8, 8), 0.25))
    assert (trained_on(opened(tmp_path / "fields.npy", in_channels=2, out_channels=2), 4) == 0.25).all()
    teacher = load_teacher(LDMPipeline(decoder := tiny_decoder(scaling_factor=0.5), tiny_unet(), DDIMScheduler()))
    pictures = trained_on(opened(images, in_channels=3, out_channels=3, sample_size=16), 4)
    latents = trained_on(open_dataset(str(images), None, teacher, pytest.fail), 4)
    assert_close(latents, 0.5 * decoder.encode(pictures).latents.detach())


@pytest.mark.parametrize(
    ("usage", "classes", "reason"),
    [(Usage(guidance_scale=2.0, null_class=2), 3, "undo the guidance"), (Usage(), 5, "it has 2 classes")],
)
def test_images_that_would_fight_the_teacher_are_left_out_with_a_word(usage, classes, reason, images):
    said = []
    assert opened(images, usage, said.append, num_class_embeds=classes) is None and reason in said[0]


def test_no_more_of_a_large_set_is_read_than_of_a_small_one(images, monkeypatch):
    read, content = set(), ImageSet.content
    monkeypatch.setattr(ImageSet, "content", lambda self, index: read.add(index) or content(self, index))
    monkeypatch.setattr(dataset, "MOST_TRAINED", 16)
    monkeypatch.setattr(dataset, "MOST_HELD_OUT", 8)
    trained_on(opened(images), 64)
    assert len(read) == 24


def test_what_cannot_serve_is_explained(images, tmp_path):
    np.save(tmp_path / "bytes.npy", np.full((40, 1, 8, 8), 255.0))
    with pytest.raises(HSIVIError, match="Scale the array"):
        trained_on(opened(tmp_path / "bytes.npy"), 4)
    with pytest.raises(HSIVIError, match="only 25 rows"):
        opened(images / "train" / "1")
    with pytest.raises(HSIVIError, match="no gray or RGB"):
        opened(images, in_channels=2, out_channels=2)
    with pytest.raises(HSIVIError, match="Add --dataset"):
        distill("nowhere", split="train")


def test_the_shift_and_the_prior_come_from_the_images_at_no_cost_in_passes(teacher, images, tmp_path, monkeypatch):
    monkeypatch.setattr(Solver, "on", lambda *_: pytest.fail("It sampled the teacher."))
    options = QUICK | {"train_batch_size": 16, "num_validation_images": 0}
    pipe = distill(teacher, output_dir=tmp_path / "out", dataset=images, min_steps=1, **options)
    prior = pipe.scheduler.config.prior
    assert float(torch.tensor(prior["mean"]).mean()) == pytest.approx(149.5 / 127.5 - 1, abs=0.05)
    assert prior["variances"][0] == pytest.approx(64 * (100 / 127.5) ** 2 / 12, rel=0.25)


def test_a_run_survives_a_broken_image_names_the_set_and_resumes_only_with_it(teacher, images, tmp_path, capsys):
    for path in sorted(images.rglob("*.png"))[::10]:
        path.write_bytes(b"damaged")
    options = RUN | {"checkpointing_steps": 7, "dataset": images, "split": "train"}
    distill(teacher, output_dir=(first := tmp_path / "first"), **options)
    assert "The run goes on without it" in capsys.readouterr().out
    card, rows = (first / "README.md").read_text(), record(first)["verdict"]["rows"]
    assert "data set shoes, split train" in card and str(tmp_path) not in card
    assert rows["data"]["name"] == "Held-out images" and rows["teacher"]["distance"] > rows["data"]["distance"]

    resumed = {"resume_from_checkpoint": first / "checkpoint-7", "dataset": shutil.move(images, tmp_path / "moved")}
    distill(output_dir=tmp_path / "second", **resumed)
    assert same(*(weights(tmp_path / name / "checkpoint-14", "ema") for name in ("first", "second")))
    Image.new("L", (8, 8)).save(tmp_path / "moved" / "train" / "0" / "01.png")
    with pytest.raises(HSIVIError, match="Cannot resume with other images"):
        distill(output_dir=tmp_path / "third", **resumed)
