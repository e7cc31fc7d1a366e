"""A run with every network that it downloads by default, each on random weights in its published layout."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import save
from torchvision import models
from transformers import Dinov2Config, Dinov2Model

from hsivi_diffusers import distill
from hsivi_diffusers.evaluation.features import FEATURES
from hsivi_diffusers.method.encoders import RESNETS
from tests.models import QUICK, record, save_teacher

pytestmark = pytest.mark.xdist_group("published networks")
FORMATS = sorted(Path(__file__).with_name("formats").glob("v*"))


@pytest.fixture
def published(hub, tmp_path, monkeypatch):
    """Under names that no other test asks the stand-in Hub for."""
    torch.manual_seed(0)
    for name, build in (("textures", models.resnet18), ("pretrained", models.resnet50)):
        monkeypatch.setitem(RESNETS, name, RESNETS[name]._replace(repo_id=f"published/{name}"))
        if f"published/{name}" not in hub.repos:
            hub.add(f"published/{name}").commit({"model.safetensors": save(build().state_dict())})
    monkeypatch.setattr("hsivi_diffusers.evaluation.features.DINOV2", "published/dinov2")
    if "published/dinov2" not in hub.repos:
        Dinov2Model(Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518)).save_pretrained(
            tmp_path / "d"
        )
        hub.add("published/dinov2", tmp_path / "d")


def test_a_colour_run_on_few_and_repeated_rows(published, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", in_channels=3, out_channels=3)
    rows = torch.rand(2, 3, 8, 8).repeat(20, 1, 1, 1)
    options = {"num_validation_images": 8, "validation_features": "dinov2", "max_train_steps": 2, "num_steps": 1}
    pipe = distill(teacher, dataset=rows, output_dir=tmp_path / "run", **QUICK | options)
    assert {"textures", "pretrained"} <= {*record(tmp_path / "run")["encoders"]}
    assert pipe.verdict["titles"]["distance"] == "KD-DINOv2-S"


@pytest.mark.parametrize("stored", FORMATS, ids=lambda folder: folder.name)
def test_a_checkpoint_of_each_format_resumes(stored, published, tmp_path):
    teacher = stored / "teacher" if (stored / "teacher").is_dir() else stored.with_name("v2") / "teacher"
    total = record(stored / "checkpoint-3", "state.json")["config"]["max_train_steps"]
    distill(teacher, resume_from_checkpoint=stored / "checkpoint-3", output_dir=tmp_path)
    assert record(tmp_path)["cost"]["updates"] == total


def test_dinov2_has_its_weights_in_every_process_of_an_fsdp_launch(dinov2, monkeypatch):
    from transformers.integrations import fsdp

    seen = []
    load = Dinov2Model.from_pretrained
    monkeypatch.setattr(
        Dinov2Model, "from_pretrained", lambda *a, **k: seen.append(fsdp.is_fsdp_enabled()) or load(*a, **k)
    )
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: not seen)
    monkeypatch.setenv("ACCELERATE_USE_FSDP", "true")
    monkeypatch.setenv("FSDP_CPU_RAM_EFFICIENT_LOADING", "true")
    assert fsdp.is_fsdp_enabled()
    FEATURES["dinov2"].load(torch.device("cpu"), None)
    assert seen == [False]
