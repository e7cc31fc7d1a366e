"""Data that are no pictures stay what they are, and real bounds hold."""

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler, EDMEulerScheduler
from PIL import Image

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from tests.models import TRAINED, MixtureNetwork, Normal, Plain, distilled, seeded, teacher_of

pytestmark = pytest.mark.checked


@torch.no_grad()
def every_output(pipe):
    drawn = [torch.as_tensor(pipe(256, seeded(), output_type=kind).images) for kind in ("latent", "pt", "np")]
    modules = [pipe.as_module(output_type=kind) for kind in (None, "pt", "latent")]
    return drawn + [each(torch.randn(256, *each.noise_shape, generator=seeded())) for each in modules]


@pytest.mark.parametrize(
    ("shape", "mean", "std"), [((2,), 2, 1), ((2, 4, 4), 5, 2), ((1, 8, 8), 5, 2), ((3, 4, 4), 0, 1.5)], ids=str
)
def test_data_beyond_the_default_clipping_keep_their_values(shape, mean, std, tmp_path, capsys, hsivi):
    pipe = distilled(Normal(torch.Size(shape).numel(), mean, std), shape, tmp_path, DDPMScheduler())
    assert "clip_sample is ignored" in capsys.readouterr().out
    for x in every_output(pipe):
        assert x.shape[1:] == shape and float(x.mean()) == pytest.approx(mean, abs=0.1 + mean / 10) and x.max() > 1.5
    with pytest.raises(HSIVIError, match='no pictures: pass output_type="latent"'):
        pipe()
    assert 'output_type="latent"' in (tmp_path / "README.md").read_text()


def test_a_bound_that_the_teacher_really_has_holds_in_every_output(tmp_path):
    pipe = distilled(MixtureNetwork([[-1.0], [1.0]], 0.05), (1,), tmp_path, DDPMScheduler())
    assert [(float(x.min()), float(x.max())) for x in every_output(pipe)] == [(-1, 1)] * 6


@pytest.mark.parametrize("name", ["width-32", "flow", "edm", "dit", "upscaler"])
def test_the_suites_teachers_draw_pictures(name):
    assert HSIVIPipeline.from_teacher(TRAINED.with_name(name)).scheduler.config.pictures


@pytest.mark.parametrize(("mean", "said"), [(0.0, False), (5.0, True)])
def test_the_user_has_the_last_word(mean, said, tmp_path):
    pipe = distilled(Normal(16, mean, 0.3), (1, 4, 4), tmp_path, pictures=said)
    x = pipe(8, output_type="np").images
    assert x.shape == ((8, 4, 4, 1) if said else (8, 1, 4, 4)) and (np.min(x) >= 0) == said


def test_the_command_plots_what_it_cannot_write_as_pictures(tmp_path, hsivi):
    HSIVIPipeline.from_teacher(teacher_of("series")).save_pretrained(tmp_path)
    assert "--output_type latent" in hsivi("sample", tmp_path, "--output_dir", tmp_path / "out", fails=True)
    hsivi("sample", tmp_path, "--output_dir", tmp_path / "out", "--grid", "--num_samples=4")
    assert len(Image.open(tmp_path / "out" / "grid.png").getcolors()) > 2


def test_noise_too_small_for_float32_is_raised_or_refused(tmp_path):
    pipe = distilled(Plain((4,)), (4,), tmp_path / "a", EDMEulerScheduler(sigma_min=1e-4), num_validation_images=8)
    assert all(x.isfinite().all() for x in every_output(pipe))
    with pytest.raises(HSIVIError, match="larger scale"):
        distilled(Plain((4,)), (4,), tmp_path / "b", EDMEulerScheduler(sigma_min=1e-5, sigma_data=1e-3))
