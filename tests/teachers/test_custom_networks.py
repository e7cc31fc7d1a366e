"""Subclassed and patched networks are never changed silently."""

import types

import pytest
import torch
from diffusers import ConfigMixin, DDIMScheduler, DDPMScheduler, DiffusionPipeline, LDMPipeline, ModelMixin, UNet2DModel
from diffusers.configuration_utils import register_to_config
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from tests.models import QUICK, Normal, distilled, same, seeded, tiny_decoder, tiny_unet, weights

pytestmark = pytest.mark.checked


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
    pipe = distill((teacher, DDPMScheduler(clip_sample=False)), output_dir=tmp_path / "a", **QUICK)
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
        with pytest.raises(HSIVIError, match="unet differs"):
            HSIVIPipeline.from_pretrained(folder, unet=unet)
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


class Mixin(ModelMixin, ConfigMixin):
    @register_to_config
    def __init__(self, width=8):
        super().__init__()
        self.layers = torch.nn.Sequential(*(torch.nn.Linear(*sizes) for sizes in ((3, width), (width, 2))))

    def forward(self, x, timesteps):
        return self.layers(torch.cat([x, timesteps[:, None] / 1000], 1))


def tied():
    network = Normal(2)
    network.layers.insert(3, torch.nn.Linear(16, 16))
    network.layers[3].weight = network.layers[2].weight
    return network


@pytest.mark.parametrize("build", [Mixin, tied])
def test_a_fresh_module_gets_the_stored_weights(build, tmp_path):
    pipe, fresh = distilled(build(), (2,), tmp_path), build()
    assert_close(drawn(HSIVIPipeline.from_pretrained(tmp_path, unet=fresh)), drawn(pipe))
    assert not same(fresh.state_dict(), pipe.unet.state_dict())


@pytest.mark.parametrize("whole", [False, True])
def test_weights_that_their_owner_froze_stay_frozen_unless_all_were(whole, tmp_path):
    unet = tiny_unet(time_embedding_type="fourier")
    distill((unet.requires_grad_(False) if whole else unet, DDPMScheduler()), output_dir=tmp_path, **QUICK)
    moved = {name for name, weight in unet.state_dict().items() if not weight.equal(weights(tmp_path)[name])}
    assert "conv_in.weight" in moved and ("time_proj.weight" in moved) == whole


class Complex(Normal):
    def __init__(self):
        super().__init__(2)
        self.modes = torch.nn.Parameter(torch.ones(2, dtype=torch.cfloat))


class ExtraState(Normal):
    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        pass


class NoGradient(Normal):
    def forward(self, x, timesteps):
        return super().forward(x, timesteps).sigmoid().add_(1)


@pytest.mark.parametrize(
    ("network", "message"),
    [(Complex(), "view_as_real"), (ExtraState(2), "only tensors"), (NoGradient(2), "cannot be trained")],
)
def test_what_would_fail_later_fails_before_anything_is_measured_or_written(network, message, tmp_path, capsys):
    with pytest.raises(HSIVIError, match=message):
        distilled(network, (2,), tmp_path / "out")
    assert "The budget allows" not in capsys.readouterr().out and not (tmp_path / "out").exists()
