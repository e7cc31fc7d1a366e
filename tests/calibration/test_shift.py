"""A teacher's measurements, on Gaussian data, for which they are known."""

import pytest
import torch

from hsivi_diffusers.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.calibration.reference import TeacherSamples
from hsivi_diffusers.calibration.shift import covariance_norm, measure_shift, schedule_note
from hsivi_diffusers.hardware.devices import BatchLimit
from tests.models import mixture_teacher, seeded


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
