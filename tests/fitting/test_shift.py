"""A teacher's measurements, on Gaussian data, for which they are known."""

import pytest
import torch

from hsivi_diffusers.core.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.fitting.shift import channel_covariance, covariance_norm, measure_shift, schedule_note
from hsivi_diffusers.hardware.memory import BatchLimit
from tests.models import mixture_teacher, seeded


@pytest.mark.parametrize("variances", [torch.ones(4000), 300 / torch.arange(1, 4001) ** 0.8], ids=["latents", "images"])
def test_few_samples_do_not_inflate_the_covariances_norm(variances):
    samples = 5 + torch.randn(20, 64, 4000, generator=seeded()) * variances.sqrt()
    estimates = torch.tensor([covariance_norm(each) for each in samples])
    assert float(estimates.mean()) == pytest.approx(float(variances.norm()), rel=0.1)


def test_colours_that_a_condition_settles_do_not_count_as_variance():
    settled, free = (
        torch.randn(1000, 1, 1, 1, generator=seeded()),
        0.1 * torch.randn(2, 1000, 1, 1, 1, generator=seeded(1)),
    )
    halves = (settled + free).expand(-1, -1, -1, 4, 4)
    assert channel_covariance([(x, {}) for x in halves]) == [[pytest.approx(16 * 1.01, rel=0.1)]]
    assert channel_covariance([(x, {"condition": settled}) for x in halves]) == [[pytest.approx(16 * 0.01, rel=0.1)]]


def test_objects_on_a_fixed_background_get_no_tint():
    objects = torch.nn.functional.pad(torch.randn(64, 1, 1, 1, generator=seeded()).expand(-1, -1, 4, 4), [2] * 4)
    assert channel_covariance([(objects, {})]) == [[0]]


def test_data_on_a_larger_scale_shift_both_ends_by_its_square():
    small, large = (measure_shift(mixture_teacher([[0.0] * 16], std), 64, BatchLimit(64))[0] for std in (1.0, 4.0))
    assert (large.coarse / small.coarse, large.fine / small.fine) == pytest.approx((16, 16), rel=0.25)


def test_a_schedule_is_too_short_only_for_samples_whose_layout_it_leaves():
    teacher = mixture_teacher([[0.0]], 1.0)
    assert torch.equal(teacher.abar, PAPER_ABAR.float()) and schedule_note(teacher, Shift(64, 64)) is None
    assert "ends too early" in schedule_note(teacher, Shift(1000, 64))
