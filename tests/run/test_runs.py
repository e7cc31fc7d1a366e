import re
from unittest.mock import Mock

import pytest
import torch
from diffusers import DDPMPipeline
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hsivi_diffusers import HSIVIError, distill
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.run.budget import Budget, Forecast
from tests.models import QUICK, RUN, flags, record, same, save_teacher, weights


def test_flags_override_a_config_file_and_match_keywords(teacher, tmp_path, hsivi):
    (tmp_path / "run.yaml").write_text(f"teacher: {teacher}\nseed: 7\nlearning_rate: 1e-4\n")
    output = hsivi(
        "distill", "--config", tmp_path / "run.yaml", "--output-dir", tmp_path / "a", "--seed=3", *flags(QUICK)
    )
    distill(teacher, output_dir=tmp_path / "b", seed=3, learning_rate=1e-4, **QUICK)
    distill(config=tmp_path / "run.yaml", output_dir=tmp_path / "c", **QUICK)
    assert same(weights(tmp_path / "a"), weights(tmp_path / "b"))
    assert not same(weights(tmp_path / "a"), weights(tmp_path / "c"))
    assert "updates/s" in output and "Not judged" in output and record(tmp_path / "a")["cost"]["updates"] == 4


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "sm", "variance": "per_layer", "gradient_checkpointing": True},
        {"recipe": "paper", "max_train_steps": 21},
        {"recipe": "paper", "objective": "lb", "max_train_steps": 21, "variance": "isotropic"},
        {"mixed_precision": "bf16", "num_steps": 1},
        {"mixed_precision": "fp16", "gradient_accumulation_steps": 2, "max_train_steps": 8},
    ],
    ids=str,
)
def test_each_option_trains(options, teacher, tmp_path):
    pipe = distill(teacher, output_dir=tmp_path, **QUICK | options)
    assert not same(weights(tmp_path), weights(teacher))
    assert all(weight.dtype == torch.float32 and weight.isfinite().all() for weight in weights(tmp_path).values())
    assert pipe().images[0].size == (8, 8)


def test_gradient_checkpointing_changes_nothing_else(teacher, tmp_path):
    for saving in (False, True):
        distill(teacher, output_dir=tmp_path / str(saving), gradient_checkpointing=saving, **QUICK)
    torch.testing.assert_close(weights(tmp_path / "True"), weights(tmp_path / "False"))


def test_the_variance_is_learnt(teacher, tmp_path):
    log_gamma = distill(teacher, output_dir=tmp_path, **QUICK | {"train_batch_size": 16}).scheduler.config.log_gamma
    assert torch.tensor(log_gamma).shape == (1, 1, 8, 8) and torch.tensor(log_gamma).abs().max() > 1e-3


def test_a_time_budget_covers_what_comes_before_and_after_training():
    budget = Budget(updates=None, seconds=100, opening=20, closing=10)
    assert [budget.progress(5, seconds) for seconds in (20, 55, 90)] == [0, 0.5, 1]


def test_a_budget_that_is_too_small_is_told_with_one_that_would_do():
    def forecast(minutes):
        return str(Forecast(Budget(None, 60 * minutes), update_passes=28, pass_seconds=10, spent=30))

    assert "about 1 updates" in forecast(10) and "too few" in forecast(10)
    enough = forecast(int(re.search(r"--max_minutes (\d+)", forecast(10))[1]))
    assert "about 1,000 updates" in enough and "too few" not in enough


def test_the_forecast_comes_before_the_teacher_is_sampled(teacher, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr("hsivi_diffusers.run.recipe.measure_shift", Mock(side_effect=KeyboardInterrupt))
    assert "too few to help" in hsivi(
        "distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(QUICK), fails=True
    )


def test_it_trains_in_inference_mode(teacher, tmp_path):
    loaded = DDPMPipeline.from_pretrained(teacher)
    with torch.inference_mode():
        distill(loaded, output_dir=tmp_path, **QUICK)
    assert not same(weights(tmp_path), weights(teacher))


def test_init_from_starts_at_a_sampler_of_more_steps(teacher, tmp_path):
    distill(teacher, output_dir=(start := tmp_path / "start"), **QUICK)
    options = QUICK | {"num_steps": 1, "init_from": start, "learning_rate": 0}
    assert len(distill(teacher, output_dir=tmp_path / "out", **options).scheduler.timesteps) == 1
    assert same(weights(tmp_path / "out"), weights(start)) and not same(weights(start), weights(teacher))
    with pytest.raises(HSIVIError, match="does not fit this teacher"):
        distill(save_teacher(tmp_path / "other", block_out_channels=(16,)), output_dir=tmp_path / "b", **options)


def test_tensorboard_gets_distances_and_grids(teacher, tmp_path):
    distill(teacher, output_dir=tmp_path, report_to="tensorboard", **RUN | {"checkpointing_steps": 100})
    events = EventAccumulator(str(tmp_path / "logs" / "hsivi")).Reload()
    distances = [entry["distance"] for entry in record(tmp_path)["history"]]
    assert [event.value for event in events.Scalars("distance")] == pytest.approx(distances)
    assert [event.step for event in events.Images("samples")] == [0, 7, 14]


def test_a_trackers_network_error_is_no_full_disk_and_costs_no_run(teacher, tmp_path, capsys, monkeypatch):
    def unreachable(*arguments, **options):
        raise ConnectionError("Network is unreachable")

    monkeypatch.setattr("accelerate.tracking.TensorBoardTracker.log", unreachable)
    distill(teacher, output_dir=tmp_path, report_to="tensorboard", **RUN | {"checkpointing_steps": 100})
    output = capsys.readouterr().out
    assert "tracker of --report_to failed (Network is unreachable)" in output and "Make room" not in output
    assert record(tmp_path)["status"] == "finished"


def test_another_system_error_is_reported_as_itself(teacher, tmp_path, monkeypatch):
    monkeypatch.setattr(JointTraining, "update", lambda *_: (tmp_path / "nowhere").stat())
    with pytest.raises(FileNotFoundError):
        distill(teacher, output_dir=tmp_path, **QUICK)


def test_another_run_is_replaced_only_on_request(sampler, teacher, hsivi):
    (sampler / "notes.txt").write_text("mine")
    command, before = ["distill", "--teacher", teacher, "--output_dir", sampler, *flags(QUICK)], weights(sampler)
    assert "already holds a run" in hsivi(*command, fails=True)
    assert "--num_steps from 1 to 999" in hsivi(*command, "--overwrite_output_dir", "--num_steps=1000", fails=True)
    assert same(weights(sampler), before)
    hsivi(*command, "--overwrite_output_dir")
    assert [path.name for path in sampler.glob("checkpoint-*")] == ["checkpoint-4"]
    assert (sampler / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("inside", ["", "unet"])
def test_the_teacher_is_never_written_over(teacher, inside):
    with pytest.raises(HSIVIError, match="would change the model"):
        distill(teacher, output_dir=teacher / inside, overwrite_output_dir=True)
