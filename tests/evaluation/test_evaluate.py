import io
import json
import sys

import numpy as np
import pytest
import torch
from cleanfid import downloads_helper, fid, inception_torchscript
from PIL import Image
from torch import nn
from transformers import Dinov2Config, Dinov2Model

from hsivi_diffusers.evaluation import evaluate, features
from hsivi_diffusers.evaluation.images import load_images
from hsivi_diffusers.evaluation.solvers import Solver
from tests.models import save_teacher

WEIGHTS = "inception-2015-12-05.pt"


class StandInInception(nn.Module):
    """What clean-fid expects of its TorchScript file: `layers`, from (N, 3, 299, 299) to 2,048 features."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(48, 2048))

    def forward(self, x):
        return self.layers(x)


@pytest.fixture(autouse=True)
def files(hub, tmp_path, monkeypatch):
    """An empty cache, and a place on the stand-in Hub from which clean-fid's files are served."""
    repo, url = hub.add("files/clean-fid"), f"{hub.url}/files/clean-fid/resolve/main"
    monkeypatch.setattr(features, "cached_assets_path", lambda *_: tmp_path / "cache")
    monkeypatch.setattr(
        evaluate, "candidates", lambda _, steps, families: [Solver(families[0], steps, "leading", True)]
    )
    monkeypatch.setattr(downloads_helper, "inception_url", f"{url}/{WEIGHTS}")
    monkeypatch.setattr(features, "STATISTICS_URL", url)
    return repo


@pytest.fixture
def inception(files):
    torch.jit.save(torch.jit.script(StandInInception()), script := io.BytesIO())
    files.commit({WEIGHTS: script.getvalue()})


@pytest.fixture
def dinov2(hub, tmp_path):
    if "facebook/dinov2-small" not in hub.repos:
        config = Dinov2Config(hidden_size=12, num_hidden_layers=1, num_attention_heads=1, patch_size=56)
        Dinov2Model(config).save_pretrained(tmp_path / "dinov2")
        hub.add("facebook/dinov2-small", tmp_path / "dinov2")


@pytest.fixture
def real(tmp_path):
    (tmp_path / "real").mkdir()
    for i, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (10, 8, 8), np.uint8)):
        Image.fromarray(pixels).save(tmp_path / "real" / f"{i}.png")
    return tmp_path / "real"


def test_our_inception_features_are_clean_fids_own(inception, real):
    extract, data = features.load_extractor("inception", torch.device("cpu")), load_images(real)
    ours = extract(torch.stack([data.tensor(i, (1, 8, 8)) for i in range(10)]))
    network = inception_torchscript.InceptionV3W(str(features.cache_folder()), download=False)
    theirs = fid.get_folder_features(str(real), network, num_workers=0, device="cpu", verbose=False)
    assert np.allclose(ours, theirs, atol=1e-5)


def test_the_table_has_every_solver_at_both_budgets(inception, sampler, real, hsivi, monkeypatch):
    monkeypatch.setattr(evaluate.distances, "frechet", lambda a, b: float(a.total + b.total))  # 2,048² is slow.
    output = hsivi("evaluate", sampler, "--dataset", real, "--num_samples", 8)
    rows = json.loads((sampler / "evaluation.json").read_text())["rows"]
    solvers = [(name, calls) for calls in (2, 4) for name in ("DDPM", "DDIM", "DPM-Solver++", "UniPC")]
    assert [(row["sampler"], row["calls"]) for row in rows] == [("HSIVI", 2), *solvers]
    assert all(row["images_per_second"] > 0 and row["frechet"] == 18 for row in rows)
    assert "Warning: 8 samples are too few for a covariance" in output
    card = (sampler / "README.md").read_text()
    assert all(part in card for part in ("| FID ↓ | KID ↓ |", "real; 10 images", "8 in each row", "type: fid"))


def test_with_no_data_the_reference_is_the_teacher_and_is_cached(dinov2, sampler, hsivi):
    command = ["evaluate", sampler, "--features", "dinov2", "--num_samples", 8]
    first, second = hsivi(*command), hsivi(*command)
    assert "the teacher's own samples" in first and "| FD-DINOv2 ↓" in first and "| FID" not in first
    assert "Reference:   0%" in first and "Reference:   0%" not in second


def test_published_statistics_are_used_for_cifar10_alone(files):
    np.savez(stored := io.BytesIO(), mu=np.ones(2), sigma=np.eye(2))
    files.commit({"cifar10_clean_train_32.npz": stored.getvalue()})
    mean, covariance = features.published_statistics("uoft-cs/cifar10", "train", (3, 32, 32))
    assert mean.tolist() == [1, 1] and covariance.trace() == 2
    assert features.published_statistics("uoft-cs/cifar10", "train", (3, 64, 64)) is None
    assert features.published_statistics("org/other", "train", (3, 32, 32)) is None


def test_what_is_missing_is_explained_before_any_sampling(sampler, real, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr(evaluate.Bench, "images", lambda *_: pytest.fail("It sampled."))
    assert "or use --features dinov2" in hsivi("evaluate", sampler, fails=True)
    assert not list(features.cache_folder().iterdir())
    assert "Raise --num_samples" in hsivi("evaluate", sampler, "--num_samples", 3, fails=True)
    assert "has no images" in hsivi("evaluate", sampler, "--dataset", real, "--split", "test", fails=True)
    other = save_teacher(tmp_path / "other", layers_per_block=2)
    assert "is not the model" in hsivi("evaluate", sampler, "--teacher", other, fails=True)
    monkeypatch.setitem(sys.modules, "cleanfid", None)
    assert 'pip install ".[eval]"' in hsivi("evaluate", sampler, fails=True)
