"""A teacher's measurements, on Gaussian data, for which they are known."""

import pytest
import torch
from diffusers import DDPMScheduler

from benchmarks.images.enlarged import enlarged_teacher
from hsivi_diffusers.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.calibration.reference import TeacherSamples
from hsivi_diffusers.calibration.shift import covariance_norm, measure_shift, schedule_note
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import Normal, mixture_teacher, seeded


@pytest.mark.parametrize("variances", [torch.ones(4000), 300 / torch.arange(1, 4001) ** 0.8], ids=["latents", "images"])
def test_few_samples_do_not_inflate_the_covariances_norm(variances):
    samples = 5 + torch.randn(20, 64, 4000, generator=seeded()) * variances.sqrt()
    estimates = torch.tensor([covariance_norm(each) for each in samples])
    assert float(estimates.mean()) == pytest.approx(float(variances.norm()), rel=0.1)


def test_data_on_a_larger_scale_shift_both_ends_by_its_square():
    teachers = [mixture_teacher([[0.0] * 16], std) for std in (1.0, 4.0)]
    small, large = (measure_shift(teacher, TeacherSamples(teacher), 64, BatchLimit(64))[0] for teacher in teachers)
    assert (large.coarse / small.coarse, large.fine / small.fine) == pytest.approx((16, 16), rel=0.25)


def test_a_schedule_is_too_short_only_for_samples_whose_layout_it_leaves():
    teacher = mixture_teacher([[0.0]], 1.0)
    assert torch.equal(teacher.abar, PAPER_ABAR.float()) and schedule_note(teacher, Shift(64, 64)) is None
    assert "ends too early" in schedule_note(teacher, Shift(1000, 64))


def test_an_enlarged_teachers_levels_are_shifted_by_its_area():
    """On the small teacher's levels its student collapses. The suite measures what it learns on its own."""
    teachers = [load_teacher(enlarged_teacher(k)).denoiser for k in (1, 4)]
    small, large = (measure_shift(each, TeacherSamples(each), 24, BatchLimit(24))[0] for each in teachers)
    assert (large.coarse / small.coarse, large.fine / small.fine) == pytest.approx((16, 16), rel=0.5)


def test_detail_is_measured_within_a_condition():
    """The conditions spread the samples as far in both cases, so only what they leave open differs."""

    def fine(std):
        usage = Usage({"c": torch.randn(200, 16, generator=seeded())}, sample_shape=(16,))
        teacher = load_teacher((Normal(16, lambda c: c, std), DDPMScheduler(clip_sample=False)), usage).denoiser
        return measure_shift(teacher, TeacherSamples(teacher), 64, BatchLimit(64))[0].fine

    assert fine(1.0) / fine(0.25) == pytest.approx(16, rel=0.3)
