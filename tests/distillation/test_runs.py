import json
import types

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hsivi_diffusers import HSIVIError, distill
from hsivi_diffusers.distillation.budget import Budget
from hsivi_diffusers.distillation.game import Game
from tests.models import QUICK, RUN, flags, same, save_teacher, weights


def record(folder):
    return json.loads((folder / "run.json").read_text())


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


def test_the_variance_is_learnt(finished_run):
    log_gamma = json.loads((finished_run / "scheduler" / "scheduler_config.json").read_text())["log_gamma"]
    assert torch.tensor(log_gamma).shape == (1, 1, 8, 8) and torch.tensor(log_gamma).abs().max() > 1e-3


def test_a_time_budget_covers_what_comes_before_and_after_training(monkeypatch):
    budget = Budget(updates=None, seconds=100, started=0, opening=20, closing=10)
    for now, progress in [(20, 0), (55, 0.5), (90, 1)]:
        monkeypatch.setattr(
            "hsivi_diffusers.distillation.budget.time", types.SimpleNamespace(monotonic=lambda t=now: t)
        )
        assert budget.progress(updates=5) == progress


def test_init_from_starts_at_a_sampler_of_more_steps(finished_run, teacher, tmp_path):
    options = QUICK | {"num_steps": 1, "init_from": finished_run, "learning_rate": 0}
    assert len(distill(teacher, output_dir=tmp_path / "out", **options).scheduler.timesteps) == 1
    assert same(weights(tmp_path / "out"), weights(finished_run))
    with pytest.raises(HSIVIError, match="does not fit this teacher"):
        distill(save_teacher(tmp_path / "other", block_out_channels=(16,)), output_dir=tmp_path / "b", **options)


def test_tensorboard_gets_distances_and_grids(teacher, tmp_path):
    distill(teacher, output_dir=tmp_path, report_to="tensorboard", **RUN | {"checkpointing_steps": 100})
    events = EventAccumulator(str(tmp_path / "logs" / "hsivi")).Reload()
    distances = [look["distance"] for look in record(tmp_path)["history"]]
    assert [event.value for event in events.Scalars("distance")] == pytest.approx(distances)
    assert [event.step for event in events.Images("samples")] == [0, 7, 14]


def test_running_out_of_memory_ends_in_advice(teacher, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr(Game, "update", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "--train_batch_size" in hsivi(
        "distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(QUICK), fails=True
    )


def test_another_run_is_replaced_only_on_request(sampler, teacher, hsivi):
    (sampler / "notes.txt").write_text("mine")
    command, before = ["distill", "--teacher", teacher, "--output_dir", sampler, *flags(QUICK)], weights(sampler)
    assert "already holds a run" in hsivi(*command, fails=True)
    assert "--num_steps from 1 to 999" in hsivi(*command, "--overwrite_output_dir", "--num_steps=1000", fails=True)
    assert same(weights(sampler), before)
    hsivi(*command, "--overwrite_output_dir")
    assert not list(sampler.glob("checkpoint-*")) and (sampler / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("inside", ["", "unet"])
def test_the_teacher_is_never_written_over(teacher, inside):
    with pytest.raises(HSIVIError, match="would change the model"):
        distill(teacher, output_dir=teacher / inside, overwrite_output_dir=True)
