"""A condition gets the range, the depth and the rank that its examples had, or an error."""

import math

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from PIL import Image
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice
from tests.models import Normal, latents, rows_of, seeded, tiny_conditioned_unet, tiny_decoder, tiny_unet

BYTES = torch.randint(256, (20, 1, 8, 8), generator=seeded(), dtype=torch.uint8)
PICTURES = [Image.fromarray(row[0].numpy()) for row in BYTES]


def sampler(examples, network=None, *decoder, **options):
    teacher = network or tiny_unet(in_channels=2), DDPMScheduler(clip_sample=False), *decoder
    return HSIVIPipeline.from_teacher(teacher, 2, conditions=examples, **options)


def read(pipe, condition, name="condition"):
    return pipe.scheduler.read_conditions(condition=condition)[name]


@pytest.mark.parametrize("examples", [BYTES / 255, BYTES / 127.5 - 1, BYTES.float()], ids=["0,1", "-1,1", "0,255"])
def test_a_picture_gives_what_its_tensor_does(examples):
    assert_close(read(sampler(examples), PICTURES[0]), examples[:1])


def test_pictures_among_a_folder_of_conditions_do_too(hsivi, tmp_path):
    (pipe := sampler(BYTES / 255)).save_pretrained(tmp_path / "sampler")
    (tmp_path / "hints").mkdir()
    PICTURES[0].save(tmp_path / "hints" / "0.png")
    np.save(tmp_path / "hints.npy", BYTES[:1].numpy() / 255)
    for name in ("hints", "hints.npy"):
        flags = "--conditions", tmp_path / name, "--output_dir", tmp_path / f"of {name}", "--output_type", "latent"
        hsivi("sample", tmp_path / "sampler", "--num_samples", 1, *flags)
    first, second = (np.load(tmp_path / f"of {name}" / "00000.npy") for name in ("hints", "hints.npy"))
    assert first.shape == pipe.sample_shape and np.allclose(first, second, atol=1e-3)


@pytest.mark.parametrize(
    ("examples", "given", "message"),
    [
        (3 * rows_of(1, 8, 8), PICTURES[0], "is no picture"),
        (PICTURES, BYTES[:1], r"examples had the range \[-1, 1\]"),
        (BYTES / 255, BYTES[:1] / 127.5 - 1, r"examples had the range \[0, 1\]"),
        (BYTES / 255, BYTES[:1] * math.nan, "not finite"),
    ],
    ids=["no pictures", "bytes", "signed", "not finite"],
)
def test_a_condition_that_is_unlike_its_examples_is_refused(examples, given, message):
    with pytest.raises(HSIVIError, match=message):
        latents(sampler(examples), condition=given)


def test_deep_pictures_keep_their_depth_and_the_white_of_their_examples():
    depths = np.random.default_rng(0).integers(500, 4000, (20, 8, 8)).astype(np.uint16)
    near = np.arange(64, dtype=np.uint16).reshape(8, 8)
    seen = read(sampler([*map(Image.fromarray, depths)]), Image.fromarray(near))
    assert_close(seen[0, 0], torch.arange(64.0).view(8, 8) / 32767.5 - 1, atol=1e-6, rtol=0)


def test_photos_are_no_latents():
    photos = [picture.convert("RGB") for picture in PICTURES]
    with pytest.raises(HSIVIError, match="holds latents"):
        sampler(photos, tiny_unet(in_channels=5, sample_size=4), tiny_decoder())


def test_rows_of_one_token_are_not_taken_for_tokens_of_one_row():
    pipe = sampler(rows_of(1, 6), tiny_conditioned_unet())
    with pytest.raises(HSIVIError, match="could be one row or 4"):
        latents(pipe, 4, condition=rows_of(6)[:4])
    assert read(pipe, rows_of(6)[:4, None], "encoder_hidden_states").shape == (4, 1, 6)


@pytest.mark.parametrize("as_pictures", [False, True])
def test_given_entries_hold_in_the_pipeline_in_a_loop_and_in_the_module(as_pictures):
    mask, values = (torch.arange(8) < 4).expand(20, 1, 8, 8), BYTES / 127.5 - 1
    examples = {"known_mask": mask, "known_values": values.masked_fill(~mask, math.nan)}
    if as_pictures:
        examples = {"known_mask": [Image.fromarray(mask[0, 0].numpy())] * 20, "known_values": PICTURES}
    pipe = sampler(examples, Normal(64), sample_shape=(1, 8, 8))
    given, scheduler, generator = {name: rows[:2] for name, rows in examples.items()}, pipe.scheduler, seeded()
    right = latents(pipe, condition=given)
    assert_close(right[mask[:2]], values[:2][mask[:2]])
    assert not torch.isclose(right, values[:2])[~mask[:2]].any()

    def loop(x):
        for t in scheduler.timesteps:
            x = scheduler.step(pipe.unet(scheduler.scale_model_input(x, t), t.expand(2)), t, x, generator).prev_sample
        return x

    noise = torch.randn(2, 1, 8, 8, generator=generator)
    assert_close(loop(scheduler.condition_noise(noise, condition=given)), right)
    with pytest.raises(ValueError, match="condition_noise"):
        loop(noise)
    exported = pipe.as_module(output_type="latent")(
        noise.expand(2, -1, -1, -1, -1), None, scheduler.read_conditions(None, given)
    )
    assert_close(exported[mask[:2]], values[:2][mask[:2]])


def test_a_mask_called_label_holds_no_classes():
    items = [{"image": row, "label": row > 127} for row in BYTES]
    for source in (items, {"image": BYTES, "label": BYTES > 127}):
        assert open_rows(source).labels is None
        with pytest.raises(HSIVIError, match="no column label that holds classes"):
            open_rows(source, Choice(label_column="label"))
