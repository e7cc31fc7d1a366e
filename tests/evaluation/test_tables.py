"""A figure belongs to one sampler, teacher, data set and measure."""

import math
import shutil

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from huggingface_hub import ModelCard

from hsivi_diffusers import HSIVIError, evaluate
from hsivi_diffusers.evaluation.features import features_of_statistics
from tests.models import Normal, distilled, record, rows_of, seeded

TEACHER = Normal(4), DDPMScheduler(clip_sample=False)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    distilled(Normal(4), (4,), folder := tmp_path_factory.mktemp("run"), min_steps=1)
    return folder


@pytest.fixture
def run(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "run")


def measured(folder, **options):
    return evaluate(folder, teacher=TEACHER, **{"num_samples": 32, "baselines": "none"} | options)


def students(evaluation, figure="distance"):
    return {(row["steps"], row["samples"]): row[figure] for row in evaluation["rows"] if row["role"] == "student"}


def test_an_evaluation_that_adds_nothing_changes_nothing(run):
    first = measured(run)
    second = measured(run, num_inference_steps=1)
    assert students(first, "distance_replicates") == students(second, "distance_replicates")
    assert first["verdict"]["recommended_steps"] == second["verdict"]["recommended_steps"]
    card = (run / "README.md").read_text()
    assert measured(run, num_inference_steps=1) == second and (run / "README.md").read_text() == card


def test_a_small_evaluation_adds_rows_and_decides_nothing(run):
    large = measured(run, num_samples=64)
    both = measured(run, num_samples=8, seed=1)
    assert students(both, "reference_samples") == {(1, 64): 64, (2, 64): 64, (1, 8): 8, (2, 8): 8}
    assert all(both[key] == large[key] for key in ("verdict", "reference", "num_samples"))

    other = measured(run, num_samples=8, features=lambda x: x)
    assert students(other).keys() == {(1, 8), (2, 8)} and record(run, "evaluation.json") == both


@pytest.mark.parametrize("option", ["metric", "features"])
def test_functions_of_one_name_share_a_column_only_if_they_are_one(option, run):
    def function(scale):
        if option == "metric":
            return {"metric": lambda draw: scale * draw(4).square().mean((1, 2))}
        return {"features": lambda x: scale * x}

    measured(run, num_inference_steps=2, **function(1))
    assert students(measured(run, num_inference_steps=1, **function(1))).keys() == {(1, 32), (2, 32)}
    assert students(measured(run, num_inference_steps=1, **function(2))).keys() == {(1, 32)}


def test_any_changed_row_is_read_anew(run, tmp_path):
    rows, figures = torch.randn(1100, 4, generator=seeded()).numpy(), []
    for value in (999, 0):
        rows[1] = value
        np.save(tmp_path / "rows.npy", rows)
        figures.append(students(measured(run, dataset=tmp_path / "rows.npy"), "frechet")[2, 32])
    assert figures[0] > 10 * figures[1]


def test_data_are_checked_as_a_run_checks_them(run, capsys):
    rows = torch.randn(64, 4, generator=seeded())
    assert not measured(run, dataset=rows)["warnings"]
    assert measured(run, dataset=rows / 10 + 5)["verdict"]["message"].startswith("Do not rely on these figures")
    assert "Warning: --dataset is unlike" in capsys.readouterr().err
    assert not ModelCard.load(run / "README.md").data.eval_results


def test_statistics_name_the_features_that_made_them(sampler, tmp_path):
    names = "cifar10_clean_train_32.npz", "cifar10_legacy_tensorflow_train_32.npz", "cifar10-32x32.npz"
    assert [*map(features_of_statistics, names)] == ["inception", "inception-legacy", None]
    with pytest.raises(HSIVIError, match="Set --features inception"):
        evaluate(sampler, statistics=tmp_path / names[0], features="inception-legacy")
    with pytest.raises(HSIVIError, match="legacy_pytorch features"):
        evaluate(sampler, statistics=tmp_path / "cifar10_legacy_pytorch_train_32.npz")


def test_a_metric_that_is_not_finite_is_named_before_training(tmp_path):
    def with_a_gap(draw):
        return draw(4).square().mean((1, 2)).index_fill(0, torch.tensor([0]), math.nan)

    options = {"conditions": {"c": rows_of(4)}, "num_validation_images": 8}
    with pytest.raises(HSIVIError, match="metric with a gap is not finite for 1 of"):
        distilled(Normal(4, lambda c: c), (4,), tmp_path, metric=with_a_gap, **options)


def test_a_metric_that_has_changed_is_no_divergence(tmp_path):
    def run(offset, **options):
        def metric(draw):
            return offset + draw(4).square().mean((1, 2))

        return distilled(Normal(4), (4,), tmp_path, metric=metric, num_validation_images=16, **options)

    run(0)
    pipe = run(100, resume_from_checkpoint="latest", max_train_steps=16)
    assert record(tmp_path)["cost"]["setbacks"] == 0 and all(entry["distance"] > 100 for entry in pipe.history)
