"""No test reaches the network or the user's caches: the Hub is a stand-in, set before any library reads its address."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.stand_in_hub import WRITE_TOKEN, StandInHub

HUB, HOME = StandInHub(), tempfile.mkdtemp(prefix="hsivi-tests-")
for name in [name for name in os.environ if name.startswith(("HF_", "ACCELERATE_"))]:
    del os.environ[name]
os.environ.update(HF_ENDPOINT=HUB.url, HF_HOME=HOME, HF_HUB_DISABLE_XET="1", HF_HUB_DISABLE_TELEMETRY="1")
os.environ.update(HF_UPDATE_DOWNLOAD_COUNTS="0")
os.environ.update(OMP_NUM_THREADS="1", ACCELERATE_USE_CPU="true", ACCELERATE_TORCH_DEVICE="cpu", NO_PROXY="127.0.0.1")
os.fsync = lambda _: None  # No test cuts the power.
gc.disable()


def pytest_collection_finish():
    """All is imported by now, and need never be searched for garbage."""
    gc.freeze()
    gc.set_threshold(100_000)  # Tensors are freed by their reference counts, so a search seldom finds much.
    gc.enable()
    os.environ["PYTHONPATH"] = str(Path(__file__).with_name("startup"))  # Only now, or pytest's workers would get it.


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture(autouse=True)
def checks_before_a_run(request, monkeypatch):
    """The examination and the rehearsal take half of a short run, and change nothing for an untrained teacher. So only
    tests that are marked for them have them.
    """
    from hsivi_diffusers.calibration.examination import Examination

    def finding_nothing(teacher, pictures, decode):
        return Examination(teacher.pictures and pictures is not False, teacher.clip)

    if not request.node.get_closest_marker("checked"):
        monkeypatch.setattr("hsivi_diffusers.training.distiller.examine", finding_nothing)
        monkeypatch.setattr("hsivi_diffusers.training.distiller.rehearse", lambda *_: None)


@pytest.fixture
def hub():
    yield HUB
    HUB.refuse_commits = False


@pytest.fixture
def dinov2(hub, tmp_path, monkeypatch):
    """A tiny random stand-in for it, under a name that no other test asks the stand-in Hub for."""
    from transformers import Dinov2Config, Dinov2Model

    monkeypatch.setattr("hsivi_diffusers.evaluation.features.DINOV2", "stand-in/dinov2")
    if "stand-in/dinov2" not in hub.repos:
        config = Dinov2Config(hidden_size=12, num_hidden_layers=1, num_attention_heads=1, patch_size=56)
        Dinov2Model(config).save_pretrained(tmp_path / "dinov2")
        hub.add("stand-in/dinov2", tmp_path / "dinov2")


@pytest.fixture
def logged_in(monkeypatch):
    monkeypatch.setenv("HF_TOKEN", WRITE_TOKEN)


@pytest.fixture(scope="session")
def teacher(tmp_path_factory):
    """A tiny random teacher's folder."""
    from tests.models import save_teacher

    return save_teacher(tmp_path_factory.mktemp("models") / "teacher")


@pytest.fixture(scope="session")
def finished_run(teacher, tmp_path_factory):
    """A validated run with checkpoints. Tests only read it."""
    from hsivi_diffusers import distill
    from tests.models import RUN

    folder = tmp_path_factory.mktemp("runs") / "finished"
    distill(teacher, output_dir=folder, **RUN)
    return folder


@pytest.fixture(scope="session")
def quick_run(teacher, tmp_path_factory):
    """The shortest run that trains, for others to be compared with."""
    from hsivi_diffusers import distill
    from tests.models import QUICK

    distill(teacher, output_dir=(folder := tmp_path_factory.mktemp("quick")), **QUICK)
    return folder


@pytest.fixture
def sampler(finished_run, tmp_path):
    """A copy of that run, to change."""
    early = shutil.ignore_patterns("checkpoint-[1-8]", "checkpoint-1[0-3]")
    return shutil.copytree(finished_run, tmp_path / "my sampler", ignore=early)


@pytest.fixture
def hsivi(capsys):
    """Run a command in this process, and return what it printed. With `fails`, it must exit with an error."""
    from hsivi_diffusers.cli import main

    def run(*arguments, fails=False):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        return out + err

    return run
