import math

import pytest
import torch
from diffusers import DDPMScheduler, UniPCMultistepScheduler

from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import Solver, candidates, ranked_solvers, reference_solver, search_cost
from tests.models import mixture_teacher, seeded, tiny_unet


@pytest.mark.parametrize("clipped", [False, True])
@torch.no_grad()
def test_a_solver_is_the_stock_scheduler(clipped):
    unet, schedule = tiny_unet(), DDPMScheduler(prediction_type="v_prediction")
    stock = UniPCMultistepScheduler.from_config(schedule.config, timestep_spacing="trailing", thresholding=clipped)
    stock.set_timesteps(5)
    x = start = torch.randn(2, 1, 8, 8, generator=seeded())
    for t in stock.timesteps:
        x = stock.step(unet(x, t).sample, t, x).prev_sample
    sample = Solver("UniPC", 5, "trailing", clipped).on(load_teacher((unet, schedule)).denoiser)
    torch.testing.assert_close(sample(start, {}, seeded()), x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("steps", [1, 5, 10])
def test_every_setting_runs_on_a_cosine_schedule(steps):
    teacher = load_teacher((tiny_unet(), DDPMScheduler(beta_schedule="squaredcos_cap_v2"))).denoiser
    solvers = candidates(teacher, steps)
    ends = [solver.on(teacher)(teacher.noise(1, seeded()), {}, seeded()) for solver in solvers]
    assert len(solvers) == 28 and sum(bool(x.isfinite().all()) for x in ends) >= 26


def test_the_reference_draws_from_the_teachers_distribution():
    teacher = mixture_teacher([[1.5]], 0.5)
    x = reference_solver(teacher, 50, Shift()).on(teacher)(teacher.noise(20_000, seeded(1)), {}, seeded())
    assert (float(x.mean()), float(x.std())) == pytest.approx((1.5, 0.5), abs=0.03)


def test_the_reference_clips_where_the_teachers_scheduler_does(teacher):
    denoiser = load_teacher(teacher).denoiser
    for clip, bounded in ((1.0, True), (None, False)):
        denoiser.clip = clip
        x = reference_solver(denoiser, 20, Shift()).on(denoiser)(denoiser.noise(4, seeded(1)), {}, seeded())
        assert (x.abs().max() <= 1.001) == bounded


def test_the_search_finds_the_best_at_the_cost_it_states():
    solvers, drawn = [Solver("DDIM", k, "leading", False) for k in range(28)], {}

    def distance(solver, count):
        drawn[solver] = count
        return abs(solver.steps - 17.0) if solver.steps else math.nan

    assert ranked_solvers(solvers, distance, 4)[0].steps == 17
    assert sum(drawn.values()) == search_cost(28, 4)


def test_a_sharp_reference_keeps_more_of_a_fine_details_spread(monkeypatch):
    teacher = mixture_teacher([[0.0]], 0.1)
    monkeypatch.setattr(type(teacher), "in_colour", True)
    solvers = [reference_solver(teacher, 10, Shift(), sharp) for sharp in (False, True)]
    soft, sharp = (float(each.on(teacher)(teacher.noise(5000, seeded(1)), {}, seeded()).std()) for each in solvers)
    assert abs(sharp - 0.1) < abs(soft - 0.1) / 2
