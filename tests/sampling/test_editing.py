"""Variations and inpainting."""

import numpy as np
import pytest
import torch
from diffusers import AutoencoderKL, DDPMScheduler
from PIL import Image
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from hsivi_diffusers.pipeline_hsivi import read_images, read_mask
from hsivi_diffusers.scheduling_hsivi import Preparation
from tests.models import seeded, student_pipeline, tiny_decoder

IMAGE = torch.rand(2, 1, 8, 8, generator=seeded(5)).mul(255).round() / 255
MASK = (torch.arange(8) >= 5).float().expand(1, 1, 8, 8)


@pytest.fixture(params=[None, 1], ids=["one count", "dial"])
def pipe(request):
    return student_pipeline(request.param)[1]


def test_add_noise_gives_the_network_what_the_teachers_scheduler_would(pipe):
    scheduler, noise = pipe.scheduler, torch.randn(2, 1, 8, 8, generator=seeded())
    timesteps = scheduler.timesteps[[0, 2]]
    noised = scheduler.add_noise(IMAGE, noise, timesteps)
    seen = torch.cat([scheduler.scale_model_input(x[None], t) for x, t in zip(noised, timesteps, strict=True)])
    teachers = DDPMScheduler()
    if timesteps.is_floating_point():  # Learned levels lie between the teacher's.
        teachers.alphas_cumprod, timesteps = scheduler.layers().plan.abar, torch.tensor([0, 2])
    assert_close(seen, teachers.add_noise(IMAGE, noise, timesteps), atol=1e-4, rtol=0)


def test_the_true_noise_gives_the_original_back():
    scheduler, noise = student_pipeline(None)[1].scheduler, torch.randn(2, 1, 8, 8, generator=seeded())
    t = scheduler.timesteps[1]
    velocity = DDPMScheduler().get_velocity(IMAGE, noise, t[None])
    assert_close(scheduler.step(velocity, t, scheduler.add_noise(IMAGE, noise, t)).pred_original_sample, IMAGE)


def test_strength_sets_how_many_steps_are_taken_and_how_much_is_left(pipe):
    taken, gaps = [], []
    for strength in (0.25, 0.5, 0.8):
        options = {"callback_on_step_end": lambda pipe, step, t, tensors: taken.append(step), "output_type": "pt"}
        gaps.append(float((pipe(generator=seeded(), image=IMAGE, strength=strength, **options).images - IMAGE).std()))
    assert taken == [0, 0, 1, 0, 1, 2] and gaps == sorted(gaps)
    afresh = (pipe(2, seeded(), output_type="pt", **more).images for more in ({}, {"image": IMAGE, "strength": 1}))
    assert torch.equal(*afresh)


def test_a_mask_keeps_the_black_part_and_paints_the_white_in_its_light(pipe):
    def painted(image):
        return pipe(generator=seeded(), image=image, mask_image=MASK, output_type="pt").images

    ours = painted(IMAGE)
    assert_close(ours[..., :5], IMAGE[..., :5])
    assert torch.equal(ours, painted(IMAGE.where(MASK == 0, 0)))
    assert not torch.equal(ours[..., 5:], painted(IMAGE.where(MASK == 1, 0))[..., 5:])


def test_every_form_of_image_and_mask_agrees(pipe):
    array, mask = IMAGE.permute(0, 2, 3, 1).numpy(), MASK[0, 0].numpy()
    pil = [Image.fromarray((each[..., 0] * 255).round().astype(np.uint8)) for each in array]
    forms = [(IMAGE, MASK), (array, mask), (pil, Image.fromarray(mask > 0).convert("RGB")), (list(IMAGE), MASK[0] > 0)]
    first, *others = (pipe(generator=seeded(), image=x, mask_image=m, output_type="pt").images for x, m in forms)
    for other in others:
        assert_close(other, first)


STROKES = (MASK[0, 0] > 0).numpy()
ALPHA = STROKES * np.uint8(255)


def strokes(*colour):
    return np.dstack([*(np.full((8, 8), value, np.uint8) for value in colour), ALPHA])


def on_a_palette():
    image = Image.fromarray(STROKES.astype(np.uint8)).convert("P")
    image.putpalette([255, 255, 255, 200, 0, 0])
    image.info["transparency"] = 0
    return image


MASKS = {
    "white strokes": Image.fromarray(strokes(255, 255, 255)),
    "black strokes": Image.fromarray(strokes(0, 0, 0)),
    "LA": Image.fromarray(strokes(90)),
    "palette": on_a_palette(),
    "RGBA array": strokes(255, 0, 0),
    "RGB array": np.dstack([ALPHA] * 3),
    "0 and 1": STROKES.astype(np.uint8),
    "0 and 1 in an image": Image.fromarray(STROKES.astype(np.uint8)),
    "floats": Image.fromarray(STROKES.astype(np.float32)),
    "32 bits": Image.fromarray(STROKES.astype(np.int32)),
}


@pytest.mark.parametrize("name", MASKS)
def test_masks_as_people_have_them(name):
    assert torch.equal(read_mask(MASKS[name], (8, 8), (8, 8), Preparation().mask_pixels), MASK.bool())


@pytest.mark.parametrize(("fill", "kept"), [(0, "everything"), (255, "nothing")])
def test_a_mask_of_one_colour_gets_a_word(fill, kept):
    with pytest.warns(UserWarning, match=f"keeps {kept}"):
        read_mask(Image.new("L", (8, 8), fill), (8, 8), (8, 8), Preparation().mask_pixels)


@pytest.mark.parametrize(("dtype", "white"), [("float32", 1), ("float32", 255), ("int32", 255), ("int32", 65535)])
def test_float_and_deep_images_keep_their_brightness(dtype, white):
    image = Image.fromarray((IMAGE[0, 0].double().numpy() * white + 0.01 * (dtype == "int32")).astype(dtype))
    assert_close(read_images(image, (1, 8, 8), "image", Preparation().pixels), IMAGE[:1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["vq", "kl"])
@pytest.mark.filterwarnings("ignore:A mask_image keeps")
@torch.no_grad()
def test_latents_are_encoded_as_they_are_decoded(pipe, kind):
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    kl = AutoencoderKL(**blocks, block_out_channels=(8, 8), latent_channels=1, norm_num_groups=4, shift_factor=0.3)
    vqvae, image = tiny_decoder() if kind == "vq" else kl, torch.rand(1, 3, 16, 16, generator=seeded())
    pipe = HSIVIPipeline(pipe.unet, pipe.scheduler, vqvae)
    code = vqvae.encode(2 * image - 1)
    round_trip = vqvae.decode(code.latents if kind == "vq" else code.latent_dist.mode()).sample
    kept = pipe(image=image, mask_image=torch.zeros(16, 16), output_type="pt").images
    assert_close(kept, (round_trip / 2 + 0.5).clamp(0, 1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask_image": MASK}, "pass image too"),
        ({"image": IMAGE, "strength": 0.1}, "from 1/4 to 1"),
        ({"image": IMAGE, "strength": 1.5}, "from 1/4 to 1"),
        ({"image": 2 * IMAGE - 1}, r"Scale them to \[0, 1\]"),
        ({"image": IMAGE[..., :4]}, "resize it"),
        ({"image": Image.fromarray(np.full((8, 8), -1000, np.int32))}, "values from -1000"),
        ({"image": "cat.png"}, "must be a PIL image"),
        ({"image": IMAGE, "batch_size": 3}, "same number of images"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(HSIVIError, match=message):
        student_pipeline(1)[1](**options)
