import contextlib
import io
import re
from unittest.mock import Mock

import pytest
import torch
from diffusers import UNet2DModel
from diffusers.models.resnet import ResnetBlock2D
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hsivi_diffusers import Distiller, HSIVIError, distill
from hsivi_diffusers.budget import Budget
from hsivi_diffusers.method.optimizer import Optimizer
from hsivi_diffusers.method.recipe import Phase
from tests.models import QUICK, RUN, fast_recipe, flags, record, same, save_teacher, weights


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


def test_gradient_checkpointing_recomputes_and_changes_nothing_else(teacher, quick_run, tmp_path, monkeypatch):
    forward, backward, counts = ResnetBlock2D.forward, Optimizer.backward, {"forward": 0, "recomputed": 0}

    def counting(*arguments):
        counts["forward"] += 1
        return forward(*arguments)

    def watching(*arguments, **options):
        before = counts["forward"]
        backward(*arguments, **options)
        counts["recomputed"] += counts["forward"] - before

    monkeypatch.setattr(ResnetBlock2D, "forward", counting)
    monkeypatch.setattr(Optimizer, "backward", watching)
    distill(teacher, output_dir=tmp_path, gradient_checkpointing=True, **QUICK)
    # Each update goes back through three blocks in two steps, and then through the teacher's features or the critic.
    assert counts["recomputed"] == 2 * (3 * 2 + 1) + 2 * (3 * 2 + 3)
    torch.testing.assert_close(weights(tmp_path), weights(quick_run))


def test_the_variance_is_learnt(teacher, tmp_path):
    plan = distill(teacher, output_dir=tmp_path, teacher_sampler="sde", **QUICK).scheduler.layers().plan
    assert plan.log_gamma.shape == (2, 1, 1, 1) and plan.log_gamma.abs().max() > 1e-3 and plan.stds[0] > 0


def test_a_time_budget_covers_what_comes_before_and_after_training():
    budget = Budget(updates=None, seconds=100, opening=20, closing=10)
    assert [budget.progress(5, seconds) for seconds in (20, 55, 90)] == [0, 0.5, 1]


def test_a_budget_that_is_too_small_is_told_with_one_that_would_do():
    def forecast(minutes):
        return Budget(None, 60 * minutes, update_passes=28, pass_seconds=10, opening=30).forecast()

    assert "about 1 updates" in forecast(10) and "too few" in forecast(10)
    enough = forecast(int(re.search(r"--max_minutes (\d+)", forecast(10))[1]))
    assert "about 1,000 updates" in enough and "too few" not in enough


@pytest.mark.parametrize(
    ("budget", "batch"), [((None, 6000), 16), ((None, 4000), 8), ((None, 60), 4), ((100, 4000), 16), ((9, None), 16)]
)
def test_the_batch_is_halved_until_the_time_allows_enough_updates(budget, batch):
    budget = Budget(*budget, update_passes=130, pass_seconds=0.06)  # 12 s for each update.
    assert budget.fitting_batch(largest=16, smallest=4) == batch


def test_a_run_keeps_to_its_time_and_corrects_its_forecast(teacher, tmp_path, capsys, monkeypatch):
    """On a clock by which only updates take time, a second each."""
    ticks = []
    monkeypatch.setattr("hsivi_diffusers.budget.now", lambda: len(ticks))
    step = Distiller.step
    monkeypatch.setattr(Distiller, "step", lambda *arguments: ticks.append(1) or step(*arguments))
    monkeypatch.setattr("hsivi_diffusers.calibration.recipes.time_a_pass", lambda *_: 0.1)
    distill(teacher, output_dir=tmp_path, max_minutes=0.5, num_validation_images=0, weights="all", warmup_ratio=0.2)
    run, forecast = record(tmp_path), re.search(r"ends after about (\d+) updates", capsys.readouterr().out)[1]
    assert (run["cost"]["updates"], run["chosen"]["train_batch_size"], forecast) == (29, 4, "28")


def test_the_forecast_comes_before_the_teacher_is_sampled(teacher, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr("hsivi_diffusers.calibration.recipes.measure_shift", Mock(side_effect=KeyboardInterrupt))
    assert "too few to help" in hsivi(
        "distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(QUICK), fails=True
    )


@pytest.mark.parametrize("objective", ["lb", "sm"])
def test_compiled_networks_train_as_plain_ones_do(objective, teacher, tmp_path, monkeypatch):
    """AOTAutograd has the checks that Inductor has. One block of each network is enough to meet them."""
    monkeypatch.setattr(UNet2DModel, "compile", lambda unet: unet.conv_norm_out.compile(backend="aot_eager"))
    torch.compiler.reset()
    for compiled in (False, True):
        distill(teacher, output_dir=tmp_path / str(compiled), compile=compiled, objective=objective, **QUICK)
    assert weights(tmp_path / "True" / "checkpoint-4", "done")["game"] > 0
    torch.testing.assert_close(weights(tmp_path / "True"), weights(tmp_path / "False"), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("ratio", "joint"), [(0.8, 108), (0.96, 12), (1, 0)])
def test_a_long_warm_up_still_ends_in_joint_training(ratio, joint):
    recipe, done = fast_recipe(warmup_ratio=ratio), dict.fromkeys(Phase, 0)
    for update in range(600):
        done[recipe.phase(done, update / 600)] += 1
    assert done[Phase.BOTH] == joint


def test_init_from_starts_at_a_sampler_of_more_steps(teacher, quick_run, tmp_path):
    start = quick_run
    options = QUICK | {"num_steps": 1, "init_from": start, "learning_rate": 0}
    assert len(distill(teacher, output_dir=tmp_path / "out", **options).scheduler.timesteps) == 1
    assert same(weights(tmp_path / "out"), weights(start)) and not same(weights(start), weights(teacher))
    with pytest.raises(HSIVIError, match="does not fit this teacher"):
        distill(save_teacher(tmp_path / "other", block_out_channels=(16,)), output_dir=tmp_path / "b", **options)


def test_tensorboard_gets_losses_distances_and_grids(teacher, tmp_path):
    distill(teacher, output_dir=tmp_path, report_to="tensorboard", **RUN | {"checkpointing_steps": 100})
    events = EventAccumulator(str(tmp_path / "logs" / "hsivi")).Reload()
    distances = [entry["distance"] for entry in record(tmp_path)["history"]]
    assert [event.value for event in events.Scalars("distance")] == pytest.approx(distances)
    assert [event.step for event in events.Images("samples")] == [0, 4, 7, 14]
    steps = {
        name: [event.step for event in events.Scalars(f"loss/{name}")] for name in ("plans", "critic", "moments/coarse")
    }
    assert steps == {"plans": [1, 2, 3, 4], "critic": [*range(5, 15)], "moments/coarse": [*range(5, 15)]}


def test_a_trackers_network_error_is_no_full_disk_and_costs_no_run(teacher, tmp_path, capsys, monkeypatch):
    def unreachable(*arguments, **options):
        raise ConnectionError("Network is unreachable")

    monkeypatch.setattr("accelerate.tracking.TensorBoardTracker.log", unreachable)
    distill(teacher, output_dir=tmp_path, report_to="tensorboard", **RUN | {"checkpointing_steps": 100})
    output = capsys.readouterr().out
    assert "tracker tensorboard of --report_to failed (Network is unreachable)" in output and "Make room" not in output
    assert record(tmp_path)["status"] == "finished"


def test_another_system_error_is_reported_as_itself(teacher, tmp_path, monkeypatch):
    monkeypatch.setattr(Distiller, "step", lambda *_: (tmp_path / "nowhere").stat())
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


def test_a_second_run_on_a_folder_is_refused_while_the_first_lasts(teacher, tmp_path):
    def second(state):
        with pytest.raises(HSIVIError, match="Another run is writing"):
            distill(teacher, output_dir=tmp_path, overwrite_output_dir=True, seed=7, **QUICK)

    distill(teacher, output_dir=tmp_path, callback=second, **QUICK)
    assert record(tmp_path)["config"]["seed"] == 0


def test_latest_serves_the_first_launch_too(teacher, quick_run, tmp_path):
    distill(teacher, output_dir=tmp_path, resume_from_checkpoint="latest", **QUICK)
    assert same(weights(tmp_path), weights(quick_run))


def test_a_log_in_a_narrow_encoding_costs_no_run(teacher, tmp_path):
    with contextlib.redirect_stdout(log := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)):
        distill(teacher, output_dir=tmp_path, num_validation_images=8, **QUICK)
    assert b"best stock solver" in log.buffer.getvalue()
