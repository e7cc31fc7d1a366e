import pytest
import torch
from diffusers import DDPMScheduler
from torch.distributions import Normal
from torch.testing import assert_close

from hsivi_diffusers.bridge import PAPER_ABAR, Shift, geometric, place_levels
from hsivi_diffusers.scheduling_hsivi import Gaussian, diffuse
from tests.models import seeded


def test_pairwise_log_prob_is_the_normal_density():
    x, mean, log_std = torch.randn(3, 6, 4, generator=seeded(), dtype=torch.float64)
    expected = Normal(mean, log_std.exp()).log_prob(x[:2, None]).sum(2)
    assert_close(Gaussian(mean, log_std.exp()).pairwise_log_prob(x[:2]), expected)


def test_diffusing_a_rung_gives_the_higher_rung():
    def rung(abar):
        return Gaussian(3 * abar.sqrt(), (0.25 * abar + 1 - abar).sqrt())

    low, high = torch.tensor(0.9), torch.tensor(0.2)
    assert_close(diffuse(rung(low), low, high), rung(high))


def test_the_geometric_bridge_between_normals_mixes_their_precisions():
    x = torch.linspace(-2, 2, 5)
    assert_close(geometric(-x, -4 * (x - 1), 1 / 3), -2 * (x - 2 / 3))


@pytest.mark.parametrize("num_layers", [1, 2, 3, 5, 10, 15])
def test_levels_are_the_papers_on_its_schedule(num_layers):
    expected = torch.linspace(0, 800**0.5, num_layers + 1, dtype=torch.float64).square().round().long().tolist()
    assert place_levels(DDPMScheduler().alphas_cumprod, num_layers) == expected


@pytest.mark.parametrize("steps", [1000, 4000])
def test_levels_keep_their_noise_on_a_cosine_schedule(steps):
    abar = DDPMScheduler(steps, beta_schedule="squaredcos_cap_v2").alphas_cumprod
    levels = place_levels(abar, 5)
    assert levels[-1] == pytest.approx(0.974 * steps, rel=0.002)
    assert_close(abar[levels].double(), PAPER_ABAR[[0, 32, 128, 288, 512, 800]], rtol=0.04, atol=0)


def test_a_shift_divides_the_signal_to_noise_ratio_by_each_ends_own_factor():
    ratios = (PAPER_ABAR.logit() - Shift(coarse=64, fine=4).levels().logit()).exp()
    assert ratios[[0, 30, 500, 999]].tolist() == pytest.approx([4, 4, 64, 64])
    assert (ratios.diff() > -1e-6).all()


def test_standard_levels_undo_a_shift():
    shift, standard = Shift(20, 3), [10, 200, 600]
    assert shift.standard_timesteps(shift.levels()[standard]).tolist() == standard
    assert_close(shift.standard_abar(shift.levels()[standard]), PAPER_ABAR[standard].float())


def test_shifted_levels_stay_within_a_schedule_that_ends_first():
    levels = place_levels(PAPER_ABAR, 2, 550, 1.46, Shift(1e4, 1e4))
    assert levels[0] == 0 and 800 < levels[1] < levels[2] == 999


@pytest.mark.parametrize(("steps", "num_layers"), [(10, 9), (10, 4), (1000, 200)])
def test_levels_are_distinct_however_crowded(steps, num_layers):
    levels = place_levels(DDPMScheduler(steps).alphas_cumprod, num_layers)
    assert levels == sorted(set(levels)) and len(levels) == num_layers + 1 and levels[-1] == min(steps - 1, 800)
