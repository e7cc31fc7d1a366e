"""What validation can see."""

import math

import pytest
import torch
from torch.testing import assert_close

from benchmarks.images.judges import gray_judge
from benchmarks.images.spoiling import spoiled
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.evaluation.diagnostics import variety
from hsivi_diffusers.evaluation.distances import SlicedDistance
from hsivi_diffusers.evaluation.views import describe, sketch
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.scoring.verdict import COLLAPSED
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import draw, reference_solver
from tests.models import mixture_teacher, seeded


def normal(count, seed):
    return torch.randn(count, 2, 16, generator=seeded(seed))


def test_the_distance_between_normals():
    reference = SlicedDistance(2 * normal(20_000, 0))
    # The squared Wasserstein distance is (m - m')² + (s - s')², here in per cent of a variance of 4.
    assert reference.value(1 + normal(20_000, 1)) == pytest.approx(100 * (1 + 1) / 4, rel=0.03)
    assert reference.value(math.nan * normal(9, 1)) == math.inf


def test_the_floor_is_what_fresh_samples_of_the_reference_score():
    reference = SlicedDistance(normal(200, 0))
    assert reference.floor(200).value == pytest.approx(
        sum(reference.value(normal(200, k)) for k in range(1, 31)) / 30, rel=0.25
    )


def test_the_error_finds_a_true_gain_and_seldom_a_false_one():
    def wins(offset):
        distances = [SlicedDistance(normal(64, k)) for k in range(20)]
        return [
            each(0.5 + normal(64, k + 200)).above(each(offset + normal(64, k + 100)))
            for k, each in enumerate(distances)
        ]

    assert all(wins(0)) and sum(wins(0.5)) <= 2


def test_every_way_of_spoiling_real_samples_is_seen():
    teacher = load_teacher("hsivi:fashion-mnist").denoiser
    sampler = reference_solver(teacher, 8, Shift()).on(teacher)
    (first, _), (own, _) = draw(sampler, teacher, range(256), 0, BatchLimit(128))
    reference, features = SlicedDistance(describe(first)), gray_judge().rows(own / 2 + 0.5)[:, :64]
    sets = spoiled(own, features, 1) | {"own": own}
    distances = {name: reference.value(describe(x)) for name, x in sets.items()}
    chance = distances.pop("own")
    assert {name for name, distance in distances.items() if distance < 1.5 * chance} == set()

    def varied(x):
        return variety(*({"values": sketch(each), "group": torch.zeros(len(each))} for each in (x, first))).value

    assert all(varied(x) < COLLAPSED for name, x in sets.items() if "Collapsed" in name) and varied(own) > 0.75


def test_a_fault_in_one_view_is_not_hidden_by_the_others():
    reference, rows = SlicedDistance(normal(20_000, 0)), normal(20_000, 1)
    rows[:, 1] += 2  # A distance of 2 in one of two views, and so of 1 on average.
    assert reference.value(rows) == pytest.approx(100 * 1**2, rel=0.04)


@pytest.mark.parametrize("batch", [1, 3, 8])
def test_a_samples_noise_is_its_own_whatever_the_batch(batch):
    teacher = mixture_teacher([[0.0] * 500], 1)

    def noise(numbers, batch):
        return torch.cat([x for x, _ in draw(lambda x, *_: x, teacher, numbers, 0, BatchLimit(batch))])

    whole = noise(range(8), 8)
    assert torch.equal(noise(range(3, 8), batch), whole[3:])
    assert_close(whole @ whole.T / 500, torch.eye(8), atol=0.2, rtol=0)
