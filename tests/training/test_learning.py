"""A real UNet learns, by a judge that the run never sees."""

import pytest
import torch

from benchmarks.images.enlarged import enlarged_teacher
from benchmarks.images.judges import gray_judge
from benchmarks.images.runs import sampler_of
from hsivi_diffusers import distill
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.calibration.reference import TeacherSamples
from hsivi_diffusers.calibration.shift import measure_shift
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import candidates, draw, reference_solver
from tests.models import TRAINED, record


@pytest.fixture(scope="module")
def teacher():
    return load_teacher(TRAINED)


def drawn(teacher, sampler, count, seed):
    return torch.cat([x for x, _ in draw(sampler, teacher.denoiser, range(count), seed, BatchLimit(128))])


def own_samples(teacher, count, seed):
    return drawn(teacher, reference_solver(teacher.denoiser, 6, Shift()).on(teacher.denoiser), count, seed)


@pytest.fixture(scope="module")
def scores(teacher):
    judge = gray_judge()
    reference = judge.rows(teacher.images(own_samples(teacher, 1000, "judge")))
    return lambda sampler, count: judge.scores(judge.rows(teacher.images(drawn(teacher, sampler, count, 0))), reference)


def test_the_defaults_beat_every_stock_solver(teacher, scores, tmp_path):
    pipe = distill(TRAINED, output_dir=tmp_path, num_steps=2, max_train_steps=100, num_validation_images=64)
    best = min(scores(solver.on(teacher.denoiser), 64)["features"] for solver in candidates(teacher.denoiser, 2))
    assert scores(sampler_of(pipe), 200)["features"] < 0.4 * best
    assert record(tmp_path)["verdict"]["outcome"] == "worked"


def test_an_enlarged_teachers_levels_are_shifted_by_its_area():
    """On the small teacher's levels its student collapses. The suite measures what it learns on its own."""
    teachers = [load_teacher(enlarged_teacher(k)).denoiser for k in (1, 4)]
    small, large = (measure_shift(each, TeacherSamples(each), 24, BatchLimit(24))[0] for each in teachers)
    assert (large.coarse / small.coarse, large.fine / small.fine) == pytest.approx((16, 16), rel=0.5)
