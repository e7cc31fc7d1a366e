"""Subclassed and patched networks are never changed silently."""

import types

import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, DiffusionPipeline, LDMPipeline, UNet2DModel
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from tests.models import QUICK, same, seeded, tiny_decoder, tiny_unet, weights


class Halved(UNet2DModel):
    def forward(self, sample, timestep, class_labels=None, return_dict=True):
        return super().forward(sample / 2, timestep, class_labels, return_dict)


class Renamed(UNet2DModel):
    pass


def subclassed(unet, kind=Halved):
    unet.__class__ = kind
    return unet


def tiling(unet):
    for module in unet.modules():
        if isinstance(module, torch.nn.Conv2d):
            module.padding_mode = "circular"
    return unet


def bound(unet):
    unet.conv_in.forward = types.MethodType(lambda self, x: torch.nn.Conv2d.forward(self, x.flip(2)), unet.conv_in)
    return unet


def drawn(pipe):
    return pipe(2, seeded(), output_type="latent").images


@pytest.mark.parametrize("change", [subclassed, tiling, bound])
def test_a_custom_network_is_distilled_as_it_is_and_never_loads_as_a_stock_one(change, tmp_path):
    teacher = change(tiny_unet())
    pipe = distill((teacher, DDPMScheduler()), output_dir=tmp_path / "a", **QUICK)
    assert same(pipe.unet.state_dict(), weights(tmp_path / "a")) and not same(
        weights(tmp_path / "a"), teacher.state_dict()
    )
    pipe.save_pretrained(tmp_path / "b")
    for folder in (tmp_path / "a", tmp_path / "b"):
        with pytest.raises(HSIVIError, match="pass it as unet="):
            HSIVIPipeline.from_pretrained(folder)
        with pytest.raises(ValueError, match="pass it as unet="):
            DiffusionPipeline.from_pretrained(folder, trust_remote_code=True)
        unet = UNet2DModel.from_pretrained(folder, subfolder="unet")
        assert not torch.allclose(drawn(HSIVIPipeline.from_pretrained(folder, unet=unet)), drawn(pipe), atol=1e-3)
        assert_close(drawn(HSIVIPipeline.from_pretrained(folder, unet=change(unet))), drawn(pipe))


def test_a_patched_decoder_is_kept_too(tmp_path):
    teacher = LDMPipeline(tiling(tiny_decoder()), tiny_unet(), DDIMScheduler())
    assert distill(teacher, output_dir=tmp_path, **QUICK).vqvae.decoder.conv_in.padding_mode == "circular"
    with pytest.raises(HSIVIError, match="pass it as vqvae="):
        HSIVIPipeline.from_pretrained(tmp_path)


def test_a_subclass_that_changes_nothing_loads_unaided(tmp_path):
    pipe = distill((subclassed(tiny_unet(), Renamed), DDPMScheduler()), output_dir=tmp_path, **QUICK)
    assert_close(drawn(DiffusionPipeline.from_pretrained(tmp_path, trust_remote_code=True)), drawn(pipe))


def test_a_patch_that_would_keep_the_student_on_the_teachers_weights_is_refused(tmp_path):
    unet = tiny_unet()
    unet.conv_in.forward = lambda x: torch.nn.Conv2d.forward(unet.conv_in, x.flip(2))
    with pytest.raises(HSIVIError, match="MethodType"):
        distill((unet, DDPMScheduler()), output_dir=tmp_path, **QUICK)
