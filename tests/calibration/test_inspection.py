"""What trained teachers say of a data set. Their own samples stand for the data that they were trained on."""

import functools

import datasets
import pytest
import torch
from huggingface_hub import ModelCard
from PIL import Image, ImageOps

from hsivi_diffusers import distill
from hsivi_diffusers.budget import Allowance
from hsivi_diffusers.calibration.inspection import inspect_dataset
from hsivi_diffusers.calibration.reference import TeacherSamples, quick_sampler
from hsivi_diffusers.calibration.shift import measure_shift
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.pictures import to_pil
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, TRAINED

pytestmark = [pytest.mark.xdist_group("inspection"), pytest.mark.checked]
DIGITS, UPSCALER = TRAINED.with_name("digits"), TRAINED.with_name("upscaler")
WORDS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


@functools.cache
def own(source, count):
    teacher, limit = load_teacher(source).denoiser, BatchLimit(count)
    shift = measure_shift(teacher, TeacherSamples(teacher), 8, limit)[0]
    ((x, given),) = TeacherSamples(teacher).batches(range(count), quick_sampler(teacher, shift), "data", limit)
    return x.clamp(-1, 1), given


def pictures(x):
    return [to_pil(each / 2 + 0.5) for each in x]


def findings(source, rows, usage=Usage()):
    teacher = load_teacher(source, usage)
    conditioning = teacher.denoiser.conditioning
    data = Dataset(open_rows(rows), teacher.space, None, pytest.fail, bool(conditioning.turns), conditioning.examples)
    return inspect_dataset(teacher.denoiser, data, BatchLimit(64), Allowance(0))


def sprite(image):
    return Image.merge(
        "LA", [image.point(lambda level: level if level > 30 else 200), image.point(lambda level: 255 * (level > 30))]
    )


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        (lambda x: x, None),
        (pictures, None),
        (lambda x: x / 2 + 0.5, "--dataset_range=0,1"),
        (lambda x: [*map(sprite, pictures(x))], "--background black"),
        (lambda x: [*map(ImageOps.invert, pictures(x))], "--dataset_range=255,0"),
        (lambda x: [Image.fromarray((2047 * (each[0] + 1)).int().numpy().astype("uint16")) for each in x], "=0,4095"),
        (lambda x: [each.resize((24, 8)) for each in pictures(x)], "--no_center_crop"),
        (lambda x: x.flatten(1)[:, torch.arange(64) * 27 % 64].view_as(x), "not the data that it was trained on"),
    ],
    ids=["array", "pictures", "range", "background", "negative", "12 bits", "stretched", "other data"],
)
def test_wrong_data_are_named_with_the_flag_that_corrects_them_and_right_data_are_not(spoil, remedy):
    warnings = findings(TRAINED, spoil(own(TRAINED, 128)[0])).warnings
    assert remedy in warnings[0] if remedy else not warnings, warnings


def test_a_teacher_of_another_range_is_told_and_its_run_never_ends_in_it_worked(tmp_path, capsys):
    options = {"dataset": pictures(own(TRAINED, 128)[0]), "image_range": (0, 1), "num_validation_images": 8}
    verdict = distill(TRAINED, output_dir=tmp_path, **QUICK | options).verdict
    assert "--image_range=-1,1" in capsys.readouterr().out.partition("Validation is on")[0]
    assert verdict["outcome"] == "doubtful" and verdict["recommended_steps"] is None


def test_the_teacher_tells_each_folders_label_and_the_names_reach_the_sampler(tmp_path, hsivi):
    x, given = own(DIGITS, 160)
    for number, (image, label) in enumerate(zip(pictures(x), given["class_labels"], strict=True)):
        (tmp_path / "data" / WORDS[label]).mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / "data" / WORDS[label] / f"{number}.png")
    pipe = distill(DIGITS, output_dir=(sampler := tmp_path / "sampler"), dataset=tmp_path / "data", **QUICK)
    card = ModelCard.load(sampler / "README.md")
    assert pipe.scheduler.config.classes["names"] == WORDS and "seven (7)" in card.text
    assert "class-conditional" in card.data.tags and card.data.pipeline_tag != "unconditional-image-generation"
    assert torch.equal(
        *(
            pipe(latents=x[:1], generator=torch.Generator(), class_labels=each, output_type="pt")[0]
            for each in ("seven", 7)
        )
    )

    hsivi("sample", sampler, "--num_samples=3", "--class_labels", "two", "5", "--output_dir", tmp_path / "drawn")
    drawn = datasets.load_dataset("imagefolder", data_dir=str(tmp_path / "drawn"), split="train")
    assert list(drawn["label"]) == ["two", "five", "two"]


def test_the_teacher_labels_rows_that_have_no_labels():
    x, given = own(DIGITS, 160)
    labels = findings(DIGITS, x[:64]).labels
    assert len(labels) == 64 and sum(label == given["class_labels"][row] for row, label in labels.items()) > 0.7 * 64


def test_real_rows_are_left_out_under_guidance():
    usage = Usage(guidance_scale=2, null_class=10)
    assert "undo the guidance" in findings(TRAINED.with_name("guided"), own(DIGITS, 160)[0][:40], usage).unusable


def test_the_teacher_tells_whether_rows_are_paired():
    from training.train_teacher import downscaled

    x = own(TRAINED.with_name("flow"), 48)[0]
    usage = Usage({"condition": downscaled(x, 4)})
    assert (
        findings(UPSCALER, x, usage)[::4] == (None, [])
        and "not paired" in findings(UPSCALER, x.roll(1, 0), usage).unusable
    )
    assert "cannot be those of the 48 conditions" in findings(UPSCALER, x[:44], usage).unusable


@torch.no_grad()
def test_the_teacher_tells_the_order_of_its_channels():
    from diffusers import DDPMScheduler

    unet = load_teacher(UPSCALER).denoiser.network
    for first in (False, True):
        assert load_teacher((unet, DDPMScheduler()), Usage(condition_first=None)).denoiser.conditioning.first is first
        assert (
            "Set --condition_first"
            in load_teacher((unet, DDPMScheduler()), Usage(condition_first=not first)).warnings[0]
        )
        unet.conv_in.weight.copy_(unet.conv_in.weight.flip(1))
