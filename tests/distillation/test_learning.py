"""A real UNet learns, with the shipped defaults, by a judge that the run never sees."""

from unittest import mock

import pytest
import torch

from benchmarks.images.enlarged import enlarged_teacher
from benchmarks.images.judges import gray_judge
from hsivi_diffusers import distill
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.recipes import VIEW_WEIGHTS
from hsivi_diffusers.drawing.sets import draw, pipeline_sampler
from hsivi_diffusers.drawing.solvers import candidates, reference_solver
from hsivi_diffusers.fitting.shift import measure_shift
from hsivi_diffusers.fitting.sources import TeacherSamples
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.teacher.adapter import load_teacher
from tests.models import TRAINED, record


def test_the_defaults_beat_every_stock_solver_and_gain_recall_from_their_moments(tmp_path):
    teacher, judge = load_teacher(TRAINED), gray_judge()

    def rows(sampler, count, seed="test"):
        batches = draw(sampler, teacher.denoiser, range(count), seed, BatchLimit(128))
        return torch.cat([judge.rows(teacher.images(x)) for x, _ in batches])

    def distilled(name, **options):
        pipe = distill(TRAINED, output_dir=tmp_path / name, num_steps=2, max_train_steps=160, **options)
        return judge.scores(rows(pipeline_sampler(pipe), 1000), reference)

    reference = rows(reference_solver(teacher.denoiser, 8, Shift()).on(teacher.denoiser), 1000, "reference")
    ours = distilled("ours", num_validation_images=64)
    with mock.patch.dict(VIEW_WEIGHTS, clear=True):
        without = distilled("without", num_validation_images=0)
    solvers = [rows(solver.on(teacher.denoiser), 64) for solver in candidates(teacher.denoiser, 2)]
    print(ours, without, min(judge.distances(each, reference)["features"] for each in solvers))
    assert all(ours["features"] < 0.4 * judge.distances(each, reference)["features"] for each in solvers)
    assert ours["recall"] > without["recall"] + 0.05
    assert record(tmp_path / "ours")["verdict"]["outcome"] == "worked"


def test_an_enlarged_teachers_levels_are_shifted_by_its_area():
    """On the small teacher's levels its student collapses. The suite measures what it learns on its own."""
    teachers = [load_teacher(enlarged_teacher(k)).denoiser for k in (1, 4)]
    small, large = (measure_shift(each, TeacherSamples(each), 24, BatchLimit(24))[0] for each in teachers)
    assert (large.coarse / small.coarse, large.fine / small.fine) == pytest.approx((16, 16), rel=0.5)
