"""No file that we did not write is deleted or replaced."""

import multiprocessing.dummy as threads
import shutil

import pytest

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline, distill, launch
from hsivi_diffusers.storage.files import DRAFT
from tests.models import QUICK, record


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text('{"epoch": 3}')
    return lambda: all((folder / name).read_text() == '{"epoch": 3}' for name in names)


def test_a_checkpoint_replaces_only_a_checkpoints_files(teacher, tmp_path):
    distiller = Distiller(teacher, **QUICK)
    are_kept = put(tmp_path / "experiment", "state.json", "results/fid.csv")
    with pytest.raises(HSIVIError, match="is no checkpoint"):
        distiller.save_checkpoint(tmp_path / "experiment")
    assert are_kept()

    distiller.save_checkpoint(tmp_path / "ours")
    are_kept = put(tmp_path / "ours", "notes.txt", "mine.safetensors", "best/unet/notes.txt")
    distiller.step(0.5)
    distiller.save_checkpoint(tmp_path / "ours")
    assert are_kept() and record(tmp_path / "ours", "state.json")["cost"]["updates"] == 1


@pytest.mark.parametrize("name", ["README.md", "run.json", "unet/config.json", "checkpoint-500/optimizer.bin"])
def test_overwriting_is_of_a_run_alone(name, teacher, tmp_path):
    is_kept = put(tmp_path, name)
    with pytest.raises(HSIVIError, match="which no run wrote"):
        distill(teacher, output_dir=tmp_path, overwrite_output_dir=True, **QUICK)
    assert is_kept()


def test_a_new_run_and_its_pruning_keep_other_files_in_the_folder(teacher, sampler):
    are_kept = put(sampler, "logs/slurm.out", "unet/model.py", "checkpoint-14/notes.txt", ".lock")
    (sampler / f".killed{DRAFT}").touch()
    options = {"checkpointing_steps": 1, "checkpoints_total_limit": 1, "overwrite_output_dir": True}
    distill(teacher, output_dir=sampler, **QUICK | options)
    assert are_kept() and not list(sampler.glob(f"*{DRAFT}"))
    assert [path.parent.name for path in sampler.glob("*/state.json")] == ["checkpoint-4"]


def test_resuming_does_not_take_over_the_folder_above_a_checkpoint(teacher, sampler, tmp_path):
    for folder in (tmp_path, sampler):
        Distiller(teacher, **QUICK).save_checkpoint(folder / "mine")
        with pytest.raises(HSIVIError, match="Set --output_dir"):
            distill(resume_from_checkpoint=folder / "mine")


def test_a_sampler_is_not_saved_over_another_model(teacher, tmp_path):
    pipe, folder = HSIVIPipeline.from_teacher(teacher), shutil.copytree(teacher, tmp_path / "teacher")
    with pytest.raises(HSIVIError, match="is of another model"):
        pipe.save_pretrained(folder)
    is_kept = put(tmp_path / "project", "README.md")
    for steps in (2, 3):
        HSIVIPipeline.from_teacher(teacher, steps).save_pretrained(tmp_path / "project")
    assert is_kept()


def test_several_writers_leave_a_sampler_that_loads(teacher, tmp_path):
    pipes = [HSIVIPipeline.from_teacher(teacher, steps) for steps in (2, 3, 2, 3)]
    with threads.Pool(4) as pool:
        pool.map(lambda pipe: pipe.save_pretrained(tmp_path), pipes)
    assert HSIVIPipeline.from_pretrained(tmp_path)().images


def test_under_mpi_only_the_first_process_is_the_first(monkeypatch):
    assert (launch.rank(), launch.process_count()) == (0, 1)
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "1")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert (launch.rank(), launch.process_count()) == (1, 2)


@pytest.mark.parametrize("option", [{"checkpointing_steps": 1}, {"push_to_hub": True}, {"report_to": "tensorboard"}])
def test_a_distiller_refuses_what_it_would_not_do(option, teacher):
    with pytest.raises(HSIVIError, match=f"cannot obey {next(iter(option))}"):
        Distiller(teacher, **QUICK | option)
