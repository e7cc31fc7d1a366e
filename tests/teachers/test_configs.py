"""A key that changes a scheduler's or a decoder's output is followed, or refused by name."""

import diffusers
import pytest
import torch
from diffusers import AutoencoderKL, DDPMPipeline, DDPMScheduler
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, Normal, latents, seeded, tiny_unet


def vae(channels=3, bias=0.0, **options):
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    sizes = {"block_out_channels": (8, 8), "norm_num_groups": 2, "scaling_factor": 0.5}
    decoder = AutoencoderKL(channels, channels, **blocks, **sizes | options).eval().requires_grad_(False)
    decoder.decoder.conv_out.bias.fill_(bias)
    return decoder


def sampler(decoder, **options):
    teacher = Normal(64, std=0.4), DDPMScheduler(clip_sample=False), decoder
    return Distiller(teacher, sample_shape=(4, 4, 4), prior="noise", **QUICK | options).pipeline()


def output(pipe, **given):
    return pipe(2, seeded(), output_type="pt", **given).images


def test_latents_get_their_mean_and_spread_back_also_if_those_are_set_as_attributes(tmp_path):
    mean, std = torch.tensor([[-1.5, 1.5, -2, 2.5], [8, 6, 7, 5]])[..., None, None]
    decoder = vae(latents_mean=mean.flatten().tolist())
    decoder.config.latents_std, decoder.config.scaling_factor = std.flatten().tolist(), 2.0
    pipe = sampler(decoder)
    right = (decoder.decode(latents(pipe, 2) * std / 2 + mean).sample / 2 + 0.5).clamp(0, 1)
    pipe.save_pretrained(tmp_path)
    for each in (pipe, HSIVIPipeline.from_pretrained(tmp_path, unet=pipe.unet)):
        assert_close(output(each), right)
    teacher = load_teacher((tiny_unet(in_channels=4, out_channels=4, sample_size=4), DDPMScheduler(), decoder))
    assert_close(teacher.samples(right), (decoder.encode(2 * right - 1)[0].mode() - mean) / std * 2)


@pytest.mark.checked
@pytest.mark.parametrize(("channels", "options"), [(1, {"pictures": False}), (1, {}), (2, {})])
def test_a_decoder_of_other_data_than_pictures_gives_its_own_values(channels, options):
    pipe = sampler(decoder := vae(channels, bias=-5), **options)
    right = decoder.decode(latents(pipe, 2) / 0.5).sample
    assert right.max() < -2
    assert_close(output(pipe), right)
    assert output(pipe, image=right, strength=0.5).max() < -2
    assert pipe.as_module()(torch.zeros(1, 2, 4, 4, 4)).max() < -2


def test_a_decoders_pictures_have_their_own_range():
    pipe = sampler(decoder := vae(bias=0.5), image_range=(0, 1))
    assert_close(output(pipe), decoder.decode(latents(pipe, 2) / 0.5).sample.clamp(0, 1))


def test_a_decoder_that_overflows_in_float16_stays_in_float32():
    decoder = vae(force_upcast=True)
    decoder.post_quant_conv.weight.mul_(1e3), decoder.decoder.conv_in.weight.mul_(1e3)
    teacher = tiny_unet(in_channels=4, out_channels=4, sample_size=4), DDPMScheduler(prediction_type="sample"), decoder
    right = output(pipe := HSIVIPipeline.from_teacher(teacher, 2))
    assert (output(pipe.to(torch.float16)) - right).abs().mean() < 0.01


def test_a_schedulers_attributes_count_as_they_do_for_its_own_step():
    scheduler = DDPMScheduler()
    scheduler.config.prediction_type, scheduler.config.clip_sample_range = "v_prediction", 2.0
    denoiser = load_teacher((tiny_unet(), scheduler)).denoiser
    assert (denoiser.schedule.prediction_type, denoiser.clip) == ("v_prediction", 2)


@pytest.mark.parametrize(
    ("name", "options"), [("HeunDiscreteScheduler", {"beta_schedule": "exp"}), ("CogVideoXDDIMScheduler", {})]
)
def test_a_stored_scheduler_has_the_levels_of_its_own_class(name, options, tmp_path):
    DDPMPipeline(tiny_unet(), scheduler := getattr(diffusers, name)(**options)).save_pretrained(tmp_path)
    assert_close(load_teacher(tmp_path).denoiser.abar, scheduler.alphas_cumprod.float(), rtol=1e-5, atol=1e-9)


def test_thresholding_is_followed_where_it_is_clipping_and_else_refused():
    assert load_teacher((tiny_unet(), DDPMScheduler(thresholding=True, clip_sample=False))).denoiser.clip == 1
    with pytest.raises(HSIVIError, match="Set thresholding to false"):
        load_teacher((tiny_unet(), DDPMScheduler(thresholding=True, sample_max_value=3)))


def test_a_network_that_casts_for_its_own_half_precision_is_told_so():
    class Halved(Normal):
        def forward(self, x, timesteps):
            return self.layers(torch.cat([x, x[:, :1]], 1).half())

    with pytest.raises(HSIVIError, match="casts to half precision"):
        HSIVIPipeline.from_teacher((Halved(4).half(), DDPMScheduler()), sample_shape=(4,))


def test_a_holder_that_calls_only_its_frozen_average_is_trained():
    class Holder(nn.Module):
        def __init__(self):
            super().__init__()
            self.online, self.average = Normal(4), Normal(4).requires_grad_(False)

        def forward(self, x, timesteps):
            return self.average(x, timesteps)

    distiller = Distiller((holder := Holder(), DDPMScheduler(clip_sample=False)), sample_shape=(4,), **QUICK)
    distiller.step(0.5), distiller.step(0.5)
    assert not torch.equal(distiller.pipeline().unet.average.layers[-1].weight, holder.average.layers[-1].weight)
