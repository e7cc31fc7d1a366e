"""A real UNet learns, with the shipped defaults, by a judge that the run never sees."""

import pytest
import torch

from benchmarks.images.enlarged import enlarged_teacher
from benchmarks.images.judges import fashion_distances
from hsivi_diffusers import distill
from hsivi_diffusers.drawing.sets import draw, pipeline_sampler
from hsivi_diffusers.drawing.solvers import candidates
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.source import DEMO_TEACHER
from tests.models import record

UPDATES = {"num_steps": 2, "max_train_steps": 120}
pytestmark = pytest.mark.xdist_group("learning")


def distances(sampler, teacher, count=384):
    batches = draw(sampler, teacher.denoiser, range(count), "test", BatchLimit(64))
    return fashion_distances(torch.cat([teacher.images(x) for x, _ in batches]))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    pipe = distill(DEMO_TEACHER, output_dir=folder, num_validation_images=64, **UPDATES)
    return distances(pipeline_sampler(pipe), load_teacher(DEMO_TEACHER)), record(folder)["verdict"]


def test_the_defaults_beat_regression_alone_and_every_stock_solver(small, tmp_path):
    (ours, verdict), teacher = small, load_teacher(DEMO_TEACHER)
    regression = distill(DEMO_TEACHER, output_dir=tmp_path, warmup_ratio=1, num_validation_images=0, **UPDATES)
    solvers = [distances(solver.on(teacher.denoiser), teacher, 96) for solver in candidates(teacher.denoiser, 2)]
    assert ours["features"] < 0.6 * distances(pipeline_sampler(regression), teacher)["features"]
    assert all(ours[view] < 0.4 * solver[view] for view in ours for solver in solvers)
    assert verdict["outcome"] == "worked"


def test_an_enlarged_teacher_does_not_collapse(small, tmp_path):
    large = enlarged_teacher(4)
    pipe = distill(large, output_dir=tmp_path, train_batch_size=16, num_validation_images=0, **UPDATES)
    ours = distances(pipeline_sampler(pipe), load_teacher(large))
    assert all(ours[view] < 2 * small[0][view] for view in ours)  # On the small teacher's levels it is ten times.
