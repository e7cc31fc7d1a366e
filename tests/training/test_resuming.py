import dataclasses
import errno
import multiprocessing
import os
import shutil
import signal

import pytest
import torch
from diffusers import UNet2DModel

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline, distill
from hsivi_diffusers.calibration import recipes
from hsivi_diffusers.evaluation.evaluator import Evaluator
from hsivi_diffusers.method.recipe import Warmup
from hsivi_diffusers.training import checkpoints
from tests.hub.cards import evaluate
from tests.models import QUICK, RUN, Normal, distilled, flags, record, same, save_teacher, seeded, weights

PARTS = ("student", "critic", "ema", "student_optimizer", "critic_optimizer")


def assert_same_end(folder, unbroken):
    assert same(weights(folder), weights(unbroken))
    assert all(
        same(weights(folder / "checkpoint-14", part), weights(unbroken / "checkpoint-14", part)) for part in PARTS
    )
    assert [each["distance"] for each in record(folder)["history"]] == [
        each["distance"] for each in record(unbroken)["history"]
    ]
    scheduler = "scheduler/scheduler_config.json"
    assert (folder / scheduler).read_text() == (unbroken / scheduler).read_text()


@pytest.mark.parametrize("updates", [2, 4, 5, 9], ids=["warm start", "critic", "start of both", "after a validation"])
def test_resuming_in_any_phase_is_bit_identical(updates, finished_run, tmp_path):
    distill(resume_from_checkpoint=finished_run / f"checkpoint-{updates}", output_dir=tmp_path)
    assert_same_end(tmp_path, finished_run)


def test_a_large_network_keeps_its_frozen_convolutions_also_when_resumed(tmp_path, monkeypatch):
    def unmoved(folder, part):
        now, then = weights(folder / "checkpoint-14", part), weights(teacher)
        kernels = [name for name, weight in then.items() if weight.shape[2:] == (3, 3)]
        return {name.partition(".")[0] for name in kernels if now[f"denoiser.network.{name}"].equal(then[name])}

    teacher = save_teacher(tmp_path / "teacher", mid_block_type="UNetMidBlock2D")
    options = QUICK | {"max_train_steps": 14, "checkpointing_steps": 7, "gradient_checkpointing": True}
    distill(teacher, output_dir=(small := tmp_path / "small"), **options)
    with monkeypatch.context() as patch:
        patch.setattr(recipes, "LARGE_NETWORK", 1000)
        distill(teacher, output_dir=(large := tmp_path / "large"), **options)
    assert unmoved(large, "student") == unmoved(large, "ema") == {"down_blocks", "mid_block"}
    assert unmoved(large, "critic") == {"down_blocks", "mid_block", "up_blocks"}
    assert unmoved(small, "student") == unmoved(small, "critic") == set()
    distill(resume_from_checkpoint=large / "checkpoint-7", output_dir=tmp_path / "resumed")
    assert_same_end(tmp_path / "resumed", large)


@pytest.mark.parametrize(
    "options",
    [
        {"mixed_precision": "fp16", "gradient_accumulation_steps": 2},
        {"mixed_precision": "bf16", "objective": "sm"},
        {"recipe": "paper"},
    ],
    ids=str,
)
def test_resuming_is_bit_identical_with_other_options(options, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", norm_num_groups=2, num_class_embeds=3)
    distill(teacher, output_dir=tmp_path / "a", **QUICK | {"max_train_steps": 14, "checkpointing_steps": 7} | options)
    distill(resume_from_checkpoint=tmp_path / "a" / "checkpoint-7", output_dir=tmp_path / "b")
    assert_same_end(tmp_path / "b", tmp_path / "a")


def test_kill_9_while_a_checkpoint_is_written_loses_only_that_one(teacher, finished_run, tmp_path, hsivi):
    save = checkpoints.save_file
    command = ["distill", "--teacher", teacher, "--output_dir", tmp_path, "--checkpoints_total_limit=2", *flags(RUN)]

    def save_then_die(tensors, path):
        save(tensors, path)
        if "checkpoint-8" in str(path):
            os.kill(os.getpid(), signal.SIGKILL)

    def doomed_run():
        checkpoints.save_file = save_then_die
        hsivi(*command)

    process = multiprocessing.get_context("fork").Process(target=doomed_run, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == -signal.SIGKILL
    assert sorted(path.name for path in tmp_path.glob("checkpoint-*")) == ["checkpoint-6", "checkpoint-7"]
    hsivi(*command, "--resume_from_checkpoint=latest")
    assert_same_end(tmp_path, finished_run)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("number", "during", "calls", "updates"),
    [(signal.SIGINT, (Distiller, "step"), 9, 9), (signal.SIGTERM, (Evaluator, "extend"), 1, 0)],
)
def test_a_signal_saves_the_run(number, during, calls, updates, teacher, finished_run, tmp_path, monkeypatch, hsivi):
    original, countdown = getattr(*during), iter(range(calls - 1, -1000, -1))

    def signalling(*arguments):
        if next(countdown) == 0:
            os.kill(os.getpid(), number)
        return original(*arguments)

    monkeypatch.setattr(*during, signalling)
    command = ["distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(RUN | {"checkpointing_steps": 14})]
    assert "--resume_from_checkpoint latest" in hsivi(*command, fails=True)
    assert (tmp_path / f"checkpoint-{updates}").is_dir() and HSIVIPipeline.from_pretrained(tmp_path)().images
    hsivi(*command, "--resume_from_checkpoint", "latest")
    assert_same_end(tmp_path, finished_run)


def test_a_full_disk_leaves_the_last_checkpoint_whole(teacher, finished_run, tmp_path, monkeypatch):
    save = checkpoints.save_file

    def fill_up(tensors, path):
        if "checkpoint-3" in str(path):
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(tensors, path)

    with monkeypatch.context() as patch, pytest.raises(HSIVIError, match=r"No space left.*checkpoint-2"):
        patch.setattr(checkpoints, "save_file", fill_up)
        distill(teacher, output_dir=tmp_path, checkpoints_total_limit=1, **RUN)
    assert [path.name for path in tmp_path.glob("*checkpoint*")] == ["checkpoint-2"]
    distill(output_dir=tmp_path, resume_from_checkpoint="latest")
    assert_same_end(tmp_path, finished_run)


def test_a_run_that_died_before_its_first_checkpoint_starts_again(sampler, finished_run):
    for checkpoint in sampler.glob("checkpoint-*"):
        shutil.rmtree(checkpoint)
    with pytest.raises(HSIVIError, match="is finished"):
        distill(output_dir=sampler, resume_from_checkpoint="latest")
    (sampler / "run.json").write_text((sampler / "run.json").read_text().replace('"finished"', '"running"'))
    distill(output_dir=sampler, resume_from_checkpoint="latest")
    assert_same_end(sampler, finished_run)


def test_a_long_run_checkpoints_unasked(teacher, tmp_path, monkeypatch):
    monkeypatch.setattr("hsivi_diffusers.training.run.CHECKPOINT_SECONDS", 0)
    distill(teacher, output_dir=tmp_path, **QUICK)
    assert sorted(path.name for path in tmp_path.glob("checkpoint-*")) == ["checkpoint-3", "checkpoint-4"]


def test_a_run_can_be_extended(sampler, monkeypatch):
    evaluate(sampler, 111.0)
    monkeypatch.setattr("hsivi_diffusers.training.validation.is_best", lambda *_: True)
    distill(output_dir=sampler, resume_from_checkpoint="latest", max_train_steps=16)
    assert not (sampler / "evaluation.json").exists() and list(sampler.glob("logs/*evaluation.json"))
    assert record(sampler)["cost"]["updates"] == 16 and "The extension " in record(sampler)["verdict"]["message"]


def test_an_extended_run_goes_on_from_its_last_update(teacher, tmp_path, monkeypatch):
    distill(teacher, output_dir=tmp_path, **QUICK | {"max_train_steps": 5, "checkpointing_steps": 3})
    seen, update = [], Distiller.step
    monkeypatch.setattr(Distiller, "step", lambda self, *more: seen.append(self.updates) or update(self, *more))
    distill(output_dir=tmp_path, resume_from_checkpoint="latest", max_train_steps=7)
    assert seen == [5, 6]


def test_a_finished_sampler_is_kept_when_an_earlier_checkpoint_is_resumed(sampler, finished_run, hsivi):
    output = hsivi("distill", "--output_dir", sampler, "--resume_from_checkpoint=checkpoint-9", "--max_train_steps=11")
    kept = sampler / "logs" / "finished-after-14-updates"
    assert str(kept) in output and same(HSIVIPipeline.from_pretrained(kept).unet.state_dict(), weights(finished_run))


def test_latest_is_the_branch_that_was_resumed_last_and_the_other_is_kept(sampler):
    distill(output_dir=sampler, resume_from_checkpoint="checkpoint-9", max_train_steps=11)
    distill(output_dir=sampler, resume_from_checkpoint="latest")
    assert record(sampler)["cost"]["updates"] == 11
    distill(output_dir=sampler, resume_from_checkpoint="abandoned-1-checkpoint-14", max_train_steps=15)
    assert record(sampler)["cost"]["updates"] == 15


@pytest.mark.parametrize("off", ["--no_push_to_hub", "--no-push-to-hub", "--push_to_hub=false"])
def test_a_resumed_run_can_switch_a_flag_off(off, sampler, hsivi):
    state = sampler / "checkpoint-14" / "state.json"
    state.write_text(state.read_text().replace('"push_to_hub": false', '"push_to_hub": true'))
    command = ["distill", "--output_dir", sampler, "--resume_from_checkpoint", "latest"]
    assert "Cannot push" in hsivi(*command, fails=True)
    hsivi(*command, off)
    assert record(sampler)["config"]["push_to_hub"] is False


def test_what_cannot_be_resumed_is_explained(sampler, tmp_path, hsivi):
    def resume(*more, checkpoint="latest"):
        return hsivi("distill", "--output_dir", sampler, "--resume_from_checkpoint", checkpoint, *more, fails=True)

    assert "--num_steps is 3, but the run has 2; --objective is sm" in resume("--num_steps=3", "--objective=sm")
    assert "--teacher is not the run's" in resume("--teacher", save_teacher(tmp_path / "other", layers_per_block=2))
    assert "no checkpoint at checkpoint-99" in resume(checkpoint="checkpoint-99")
    assert "holds no checkpoint" in resume("--output_dir", tmp_path / "empty")
    (sampler / "checkpoint-14" / "critic.safetensors").write_bytes(b"")
    assert "critic.safetensors is truncated" in resume()
    (sampler / "checkpoint-14" / "state.json").write_text('{"format_version": 99}')
    assert "Upgrade" in resume()


def test_a_run_resumes_with_its_own_recipe_when_the_defaults_have_changed(finished_run, tmp_path, monkeypatch):
    make = recipes._fast
    monkeypatch.setattr(
        recipes, "_fast", lambda *given: dataclasses.replace(make(*given), variance_boost=9, warmup=Warmup(1))
    )
    distill(resume_from_checkpoint=finished_run / "checkpoint-9", output_dir=tmp_path)
    assert_same_end(tmp_path, finished_run)


ROWS = torch.randn(40, 2, generator=seeded())


class Flipped(torch.utils.data.Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.rows[index].flip(0) if torch.rand(()) < 0.5 else self.rows[index]


@pytest.mark.parametrize(
    ("name", "make"),
    [("conditions", lambda rows: {"c": rows}), ("dataset", list), ("dataset", Flipped)],
    ids=["conditions", "a list", "random transforms"],
)
def test_other_rows_in_memory_are_refused_and_the_same_are_not(name, make, tmp_path):
    def run(rows, **options):
        network = Normal(2, (lambda c: c) if name == "conditions" else 0.0)
        distilled(network, (2,), tmp_path, resume_from_checkpoint="latest", **{name: make(rows)}, **options)

    run(ROWS)
    with pytest.raises(HSIVIError, match="Cannot resume"):
        run(ROWS.index_fill(0, torch.tensor(17), 0), max_train_steps=5)
    run(ROWS.clone(), max_train_steps=5)
    assert record(tmp_path)["cost"]["updates"] == 5


def test_a_run_that_changes_no_weight_keeps_its_evaluation(sampler):
    evaluate(sampler, 111.0)
    distill(output_dir=sampler, resume_from_checkpoint="latest")
    assert (sampler / "evaluation.json").is_file() and "111.00" in (sampler / "README.md").read_text()


def test_weights_that_diffusers_sharded_resume(sampler):
    best = sampler / "checkpoint-14" / "best" / "unet"
    unet = UNet2DModel.from_pretrained(best, low_cpu_mem_usage=False)
    shutil.rmtree(best)
    unet.save_pretrained(best, max_shard_size="5KB")
    assert same(distill(output_dir=sampler, resume_from_checkpoint="latest").unet.state_dict(), unet.state_dict())
