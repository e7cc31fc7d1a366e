"""A user's rows as the reference."""

import os
import shutil

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, LDMPipeline
from PIL import Image
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, distill
from hsivi_diffusers.batches import joined
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.calibration.reference import DataSamples, quick_sampler
from hsivi_diffusers.data import dataset
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.folders import Folder
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, RUN, record, same, seeded, tiny_decoder, tiny_unet, weights


@pytest.fixture
def images(tmp_path):
    """A hundred even grays, whose level is 100 more than their number: 75 in one class, and 25 in another."""
    for i in range(100):
        (folder := tmp_path / "shoes" / "train" / str(i // 75)).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), 100 + i).save(folder / f"{i:02}.png")
    return tmp_path / "shoes"


def opened(source, usage=Usage(), teacher=None, **unet):
    teacher = teacher or load_teacher((tiny_unet(**unet), DDPMScheduler()), usage)
    conditioning, rows = teacher.denoiser.conditioning, open_rows(source)
    data = Dataset(rows, teacher.space, None, pytest.fail, bool(conditioning.turns), conditioning.examples)
    return DataSamples(teacher.denoiser, data, dict(enumerate(map(int, rows.labels))) if conditioning.turns else {})


def trained_on(data, count):
    batches = [*data.batches(range(count), quick_sampler(data.teacher, Shift()), "", BatchLimit(16))]
    return torch.cat([x for x, _ in batches]), joined([given for _, given in batches])


def numbers(x):
    return ((x.mean((1, 2, 3)) + 1) * 127.5 - 100).round().int().tolist()


def test_validation_gets_images_that_training_never_sees(images):
    data = opened(images)
    held_out, trained = numbers(data.held_out(range(data.held_out_count))[0]), numbers(trained_on(data, 200)[0])
    assert len(held_out) == 20 and sorted({*trained}) == sorted({*range(100)} - {*held_out})


def test_classes_get_equal_shares_in_pairs_and_the_teacher_stands_in_for_a_missing_one(images):
    x, given = trained_on(opened(images, num_class_embeds=3), 60)
    labels, is_real = given["class_labels"], x.std((1, 2, 3)) < 1e-6
    assert labels.bincount().tolist() == [20] * 3 and torch.equal(labels[::2], labels[1::2])
    assert torch.equal(is_real, labels < 2) and torch.equal(torch.tensor(numbers(x[is_real])) // 75, labels[is_real])


@pytest.mark.parametrize("names", ["{}_mask.png", "small{}.png"], ids=["by name", "by order"])
def test_a_row_goes_with_its_condition_and_is_held_out_with_it(names, images, tmp_path):
    (tmp_path / "conditions").mkdir()
    for i in range(100):
        Image.new("L", (4, 4), 100 + i).save(
            tmp_path / "conditions" / names.format(f"{i:02}" if "mask" in names else i)
        )
    data = opened(images, Usage(str(tmp_path / "conditions")), in_channels=2)
    (x, given), unseen = trained_on(data, 90), data.teacher.conditioning.numbered(range(10), "cpu")["condition"]
    assert numbers(x) == numbers(given["condition"]) and sorted(numbers(x) + numbers(unseen)) == [*range(100)]


def test_an_array_is_taken_as_it_is_bytes_are_pictures_and_a_latent_teacher_encodes_them(images):
    assert (trained_on(opened(np.full((40, 2, 8, 8), 0.25), in_channels=2, out_channels=2), 4)[0] == 0.25).all()
    assert numbers(trained_on(opened(np.full((40, 20, 20, 3), 107, np.uint8)), 2)[0]) == [7, 7]
    teacher = load_teacher(LDMPipeline(decoder := tiny_decoder(scaling_factor=0.5), tiny_unet(), DDIMScheduler()))
    pictures = trained_on(opened(images, in_channels=3, out_channels=3, sample_size=16), 4)[0]
    assert_close(trained_on(opened(images, teacher=teacher), 4)[0], 0.5 * decoder.encode(pictures).latents.detach())


def test_pictures_take_the_teachers_range(images):
    assert_close(
        *(
            trained_on(opened(images, Usage(image_range=(low, 1))), 4)[0] * k + b
            for low, k, b in [(0, 2, -1), (-1, 1, 0)]
        )
    )


def test_no_more_of_a_large_set_is_read_than_of_a_small_one(images, monkeypatch):
    seen, read = set(), Folder.read
    monkeypatch.setattr(Folder, "read", lambda self, name: seen.add(name) or read(self, name))
    monkeypatch.setattr(dataset, "MOST_TRAINED", 16)
    trained_on(opened(images), 64)
    assert len(seen) == 16


def test_what_cannot_serve_is_explained(teacher, images, tmp_path):
    with pytest.raises(HSIVIError, match="Scale the array"):
        trained_on(opened(np.full((40, 1, 8, 8), 255.0)), 4)
    with pytest.raises(HSIVIError, match="only 25 rows"):
        distill(teacher, dataset=images / "train" / "1", output_dir=tmp_path / "out")
    with pytest.raises(HSIVIError, match="no gray or RGB"):
        opened(images, in_channels=2, out_channels=2)
    with pytest.raises(HSIVIError, match="Add --dataset"):
        distill("nowhere", split="train")


def test_a_run_survives_a_broken_image_names_the_set_and_resumes_only_with_it(teacher, images, tmp_path, capsys):
    for path in sorted(images.rglob("*.png"))[::10]:
        path.write_bytes(b"damaged")
    options = RUN | {"checkpointing_steps": 7, "dataset": images, "split": "train"}
    distill(teacher, output_dir=(first := tmp_path / "first"), **options)
    output = capsys.readouterr().out
    assert "The run goes on without it" in output and "100 images in shoes, under train/0/, train/1/, cropped" in output
    card, rows = (first / "README.md").read_text(), record(first)["verdict"]["rows"]
    assert "data set shoes, split train" in card and str(tmp_path) not in card
    assert rows["data"]["sampler"] == "Real data" and rows["teacher"]["distance"] > rows["data"]["distance"]

    resumed = {"resume_from_checkpoint": first / "checkpoint-7", "dataset": shutil.move(images, tmp_path / "moved")}
    distill(output_dir=tmp_path / "second", **resumed)
    assert same(*(weights(tmp_path / name / "checkpoint-14", "ema") for name in ("first", "second")))
    Image.new("L", (8, 8)).save(tmp_path / "moved" / "train" / "0" / "01.png")
    with pytest.raises(HSIVIError, match="Cannot resume: --dataset"):
        distill(output_dir=tmp_path / "third", **resumed)


@pytest.mark.parametrize(("name", "shown"), [("train.npy", "train.npy"), (os.fsdecode(b"caf\xe9.npy"), "caf?.npy")])
def test_a_link_keeps_its_name_whatever_that_is_and_its_run_resumes(name, shown, teacher, tmp_path):
    np.save(tmp_path / "3fa9c0.npy", np.zeros((40, 1, 8, 8)))
    try:
        (tmp_path / name).symlink_to(tmp_path / "3fa9c0.npy")
    except OSError:
        pytest.skip("This file system has no links, or only names in UTF-8.")
    distill(teacher, output_dir=tmp_path / "out", dataset=tmp_path / name, **QUICK)
    distill(output_dir=tmp_path / "out", resume_from_checkpoint="latest", max_train_steps=5)
    assert record(tmp_path / "out")["dataset"]["name"] == shown


def test_rare_classes_and_repeated_rows_do_not_pass_for_a_collapse(tmp_path):
    teacher = tiny_unet(num_class_embeds=3), DDPMScheduler()
    rows = torch.randn(45, 1, 8, 8, generator=seeded()).sign().repeat_interleave(4, 0)
    data = {"x": rows, "label": torch.tensor([0] * 160 + [1, 2] * 10)}
    verdict = distill(teacher, output_dir=tmp_path, dataset=data, num_validation_images=16, **QUICK).verdict
    assert verdict["rows"]["student"]["variety"] > 0.5 and "collapsed" not in verdict["message"]
