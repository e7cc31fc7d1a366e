import hashlib
import io
import re
import shutil
import sys
from http.client import HTTPResponse, IncompleteRead
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from cleanfid import downloads_helper, fid, inception_torchscript
from diffusers import DDIMScheduler, DDPMPipeline, LDMPipeline, UNet2DModel
from huggingface_hub import ModelCard
from PIL import Image
from torch import nn

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill, evaluate
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.evaluation import features
from hsivi_diffusers.evaluation.evaluator import Evaluator, SampleSet
from hsivi_diffusers.evaluation.features import FEATURES, read_statistics
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.pictures import to_bytes, to_pil
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import Solver, draw
from tests.manual import table_rows
from tests.models import QUICK, TRAINED, record, save_teacher, tiny_decoder, tiny_unet

MODULE = "hsivi_diffusers.evaluation.evaluate"
WEIGHTS = "inception-2015-12-05.pt"
TRIAL = 2  # The passes of one check of a teacher: when it is loaded, and when it is told from others for the cache.
PROBE = 1  # The pass that checks a sampler when it is loaded.


class StandInInception(nn.Module):
    """What clean-fid expects of its TorchScript file: `layers`, from (N, 3, 299, 299) to features."""

    def __init__(self, width=64):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(48, width))

    def forward(self, x, return_features: bool = True):
        return self.layers(x)


@pytest.fixture(autouse=True)
def files(hub, tmp_path, monkeypatch):
    """An empty cache, and a place on the stand-in Hub from which clean-fid's files are served."""
    repo, url = hub.add("files/clean-fid"), f"{hub.url}/files/clean-fid/resolve/main"
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", tmp_path / "cache")
    cache_folder().mkdir(parents=True)
    monkeypatch.setattr(downloads_helper, "inception_url", f"{url}/{WEIGHTS}")
    monkeypatch.setattr(features, "STATISTICS_URL", url)
    return repo


@pytest.fixture
def inception(files, request, monkeypatch):
    """With fewer features than the real one, unless a test asks for them: their covariance is slow to store."""
    width = getattr(request, "param", None)
    if width is None:
        width = 64
        for name in ("inception", "inception-legacy"):
            monkeypatch.setitem(FEATURES, name, FEATURES[name]._replace(width=width))
    torch.jit.save(torch.jit.script(StandInInception(width)), script := io.BytesIO())
    files.commit({WEIGHTS: script.getvalue()})
    monkeypatch.setattr(features, "INCEPTION_SHA256", hashlib.sha256(script.getvalue()).hexdigest())


@pytest.fixture
def real(tmp_path):
    (tmp_path / "real").mkdir()
    for i, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (10, 8, 8), np.uint8)):
        Image.fromarray(pixels).save(tmp_path / "real" / f"{i}.png")
    return tmp_path / "real"


def extractor(name="inception"):
    return FEATURES[name].load(torch.device("cpu"), None)


def pixels(folder):
    return torch.stack([torch.tensor(np.array(Image.open(path)))[None] for path in sorted(folder.iterdir())])


@pytest.mark.parametrize("inception", [2048], indirect=True)
def test_our_inception_features_are_clean_fids_own(inception, real):
    ours = extractor()(pixels(real))
    network = inception_torchscript.InceptionV3W(str(cache_folder()), download=False)
    theirs = fid.get_folder_features(str(real), network, num_workers=0, device="cpu", verbose=False)
    assert np.allclose(ours, theirs, atol=1e-5)
    assert FEATURES["inception"].width == FEATURES["inception-legacy"].width == theirs.shape[1]


def test_the_legacy_fid_resizes_as_tensorflow_does(inception, real, sampler, hsivi):
    """It has no half-pixel offset, so output k of a ramp is its value at k · size / 299, up to the last pixel."""
    ramp = (torch.arange(8)[:, None] * 20 + torch.arange(6) * 10).byte().expand(1, 1, 8, 6)
    rows, columns = ((torch.arange(299) * size / 299).clamp(max=size - 1) for size in (8, 6))
    resized = (rows[:, None] * 20 + columns * 10).expand(1, 3, 299, 299)
    torch.testing.assert_close(extractor("inception-legacy")(ramp), StandInInception()((resized - 128) / 128))
    hsivi("evaluate", sampler, "--dataset", real, "--num_samples=8", "--baselines=none", "--features=inception-legacy")
    assert "Legacy FID ↓" in table(sampler)[0]


def test_inceptions_weights_come_from_a_named_file_and_the_cache_knows_which(sampler, real, tmp_path, monkeypatch):
    def measured(scale):
        network = StandInInception()
        network.layers[2].weight.data *= scale
        torch.jit.save(torch.jit.script(network), path := tmp_path / "my weights.pt")
        return evaluate(sampler, dataset=real, inception_weights=path, num_samples=8, baselines="none")["rows"][0]

    monkeypatch.setitem(sys.modules, "cleanfid", None)
    assert measured(2)["frechet"] == pytest.approx(4 * measured(1)["frechet"], rel=1e-3)
    for path, message in ((real / "0.png", "whole copy of inception"), (tmp_path / "none.pt", "There is no file")):
        with pytest.raises(HSIVIError, match=message):
            evaluate(sampler, inception_weights=path, num_samples=8)


@pytest.mark.parametrize("flag", ["statistics", "dataset"])
def test_a_file_of_mu_and_sigma_gives_the_fid_of_the_images_that_it_is_of(flag, inception, sampler, real, tmp_path):
    rows = extractor("inception-legacy")(pixels(real)).double()
    np.savez(path := tmp_path / "reference.npz", mu=rows.mean(0), sigma=rows.T.cov())
    options = {"num_samples": 8, "baselines": "none"}
    expected = evaluate(sampler, dataset=real, features="inception-legacy", **options)["rows"][0]["frechet"]
    assert evaluate(sampler, **{flag: path}, **options)["rows"][0]["frechet"] == pytest.approx(expected, rel=1e-3)
    assert "Legacy FID is against the statistics in reference.npz" in (sampler / "README.md").read_text()
    np.savez(path, mu=np.zeros(3), sigma=np.eye(3))
    with pytest.raises(HSIVIError, match="is of 3 features"):
        evaluate(sampler, **{flag: path}, **options)


@pytest.fixture
def passes(monkeypatch):
    """Each sample's pass through any UNet, counted in `passes[0]`."""
    count, forward = [0], UNet2DModel.forward

    def counted(self, sample, *arguments, **options):
        count[0] += len(sample)
        return forward(self, sample, *arguments, **options)

    monkeypatch.setattr(UNet2DModel, "forward", counted)
    return count


@pytest.fixture
def one_setting(monkeypatch):
    monkeypatch.setattr(
        f"{MODULE}.candidates", lambda _, steps, families: [Solver(families[0], steps, "leading", True)]
    )


def rows(sampler):
    """All but that of the real data."""
    stored = record(sampler, "evaluation.json")["rows"]
    return [(row["sampler"], row["steps"], row["samples"]) for row in stored if row["role"] != "real"]


def table(sampler):
    return list(table_rows(sampler / "README.md"))


def test_fid_is_the_distance_of_a_rows_images_from_the_data(inception, sampler, real, hsivi, monkeypatch):
    seen, described = [], Evaluator.picture_features
    monkeypatch.setattr(Evaluator, "picture_features", lambda sets, x: seen.append(to_bytes(x)) or described(sets, x))
    output = hsivi("evaluate", sampler, "--dataset", real, "--num_samples", 8, "--baselines", "none")
    extract = extractor()
    ours, theirs = (extract(x).double() for x in (seen[-1], pixels(real)))
    # With A and B the centred rows over √(n - 1), the trace of the covariances' root is the nuclear norm of A Bᵀ.
    a, b = ((x - x.mean(0)) / (len(x) - 1) ** 0.5 for x in (ours, theirs))
    spread = a.square().sum() + b.square().sum() - 2 * torch.linalg.matrix_norm(a @ b.T, "nuc")
    expected = float((ours.mean(0) - theirs.mean(0)).square().sum() + spread)
    assert record(sampler, "evaluation.json")["rows"][0]["frechet"] == pytest.approx(expected, rel=1e-3)
    assert "Warning: 8 samples are too few for a covariance" in output
    card = (sampler / "README.md").read_text()
    assert {"Clean KID ↓", "Clean FID ↓"} <= table(sampler)[0].keys()
    assert all(part in card for part in ("±", "real; 10 samples", "type: fid"))


def test_real_images_are_read_once_and_with_a_progress_bar(dinov2, sampler, real, capsys):
    def progress():
        evaluate(sampler, dataset=real, num_samples=8, baselines="none", features="dinov2")
        return capsys.readouterr().err

    assert re.search(r"Real samples: .*/10 ", progress())
    assert "Real samples" not in progress()


def test_all_baselines_are_every_solver_at_both_budgets_and_the_teacher(dinov2, one_setting, sampler, real):
    result = evaluate(sampler, dataset=real, num_samples=8, baselines="all", features="dinov2")
    solvers = [(name, steps, 8) for steps in (4, 2) for name in ("DDPM", "DDIM", "DPM-Solver++", "UniPC")]
    assert rows(sampler) == [("HSIVI", 2, 8), *solvers, ("Teacher", 12, 8)]
    assert all(row["images_per_second"] > 0 and row["distance_error"] > 0 for row in result["rows"][:-1])


def test_each_step_count_gets_a_row_and_a_rival(dinov2, one_setting, teacher, real, tmp_path, hsivi):
    distill(teacher, output_dir=(dial := tmp_path / "dial"), min_steps=1, **QUICK)
    command = "evaluate", dial, "--dataset", real, "--features=dinov2", "--num_samples=8"
    hsivi(*command)
    assert [row[:2] for row in rows(dial)[:-1]] == [("HSIVI", 2), ("HSIVI", 1), ("DDPM", 4), ("DDPM", 2), ("DDPM", 1)]
    first, second = record(dial, "evaluation.json")["rows"][:2]
    assert first["frechet"] != second["frechet"]
    assert [row["Steps"] for row in table(dial) if row["Sampler"] == "HSIVI"] == ["2", "1"]
    hsivi(*command, "--num_samples=9", "--num_teacher_samples=8")
    assert rows(dial)[:5] == [("HSIVI", 2, 9), ("HSIVI", 2, 8), ("HSIVI", 1, 9), ("HSIVI", 1, 8), ("DDPM", 4, 8)]


def test_another_seed_or_step_count_adds_rows_and_loses_none(one_setting, sampler, real, hsivi):
    def measured(*more):
        hsivi("evaluate", sampler, "--dataset", real, "--features=views", "--num_samples=8", *more)
        return record(sampler, "evaluation.json")["rows"]

    first, second = measured(), measured("--seed=1", "--baselines=none", "--teacher_steps=3,5")
    added = [(row["sampler"], row["steps"], row["seed"]) for row in second[:-1] if row not in first]
    assert all(row in second for row in first[:-1]) and added == [("HSIVI", 2, 1), ("Teacher", 5, 1), ("Teacher", 3, 1)]
    assert "as trained, seed 1" in (sampler / "README.md").read_text()


def test_a_loaded_pipeline_is_measured_on_its_users_own_features(sampler, teacher, real):
    def brightness(images):
        return images.float().mean((1, 2, 3))[:, None]

    options = {"dataset": real, "features": brightness, "num_samples": 8, "baselines": "none"}
    result = evaluate(HSIVIPipeline.from_pretrained(sampler), teacher=teacher, **options)
    assert not (sampler / "evaluation.json").exists() and result["titles"]["frechet"] == "FD-brightness"
    assert result["rows"][0]["frechet"] == pytest.approx(evaluate(sampler, **options)["rows"][0]["frechet"])
    assert [row["role"] for row in result["rows"]] == ["student", "teacher", "real"]


def test_only_the_named_step_counts_are_measured(dinov2, one_setting, teacher, real, tmp_path, hsivi):
    distill(teacher, output_dir=(dial := tmp_path / "dial"), **QUICK | {"num_steps": 3, "min_steps": 1})
    hsivi("evaluate", "--num_inference_steps", "3,1", dial, "--dataset", real, "--features=dinov2", "--num_samples=8")
    assert [row[:2] for row in rows(dial)[:-1]] == [("HSIVI", 3), ("HSIVI", 1), ("DDPM", 6), ("DDPM", 3), ("DDPM", 1)]
    with pytest.raises(HSIVIError, match=r"cannot take 4 steps.*one of \[1, 2, 3\]"):
        evaluate(dial, num_inference_steps=[1, 4])


def test_the_solvers_are_measured_at_the_counts_that_are_named(one_setting, sampler, real):
    options = {"dataset": real, "features": "views", "num_samples": 8, "solver_steps": [7, 3, 7], "teacher_steps": 4}
    evaluate(sampler, **options)
    assert [row[:2] for row in rows(sampler)] == [("HSIVI", 2), ("DDPM", 7), ("DDPM", 3), ("Teacher", 4)]
    with pytest.raises(HSIVIError, match="Leave one out"):
        evaluate(sampler, baselines="none", **options)


def test_the_real_search_finds_the_solver_that_made_the_reference(tmp_path, passes, capsys, monkeypatch):
    monkeypatch.setattr(f"{MODULE}.FEWEST_IN_SEARCH", 16)
    monkeypatch.setattr(f"{MODULE}.measure_shift", lambda *_: [Shift()])
    monkeypatch.setattr(f"{MODULE}.inspect_reference", lambda *_: [])
    loaded, made_by = load_teacher(source := TRAINED), Solver("DDPM", 2, "trailing", clipped=True)
    (tmp_path / "made").mkdir()
    ((x, _),) = draw(made_by.on(loaded.denoiser), loaded.denoiser, range(256), "made", BatchLimit(256))
    for number, image in enumerate(loaded.images(x)):
        to_pil(image).save(tmp_path / "made" / f"{number}.png")
    HSIVIPipeline.from_teacher(source, 2).save_pretrained(sampler := tmp_path / "sampler")
    passes[0] = 0
    options = {"features": lambda images: images.flatten(1) / 127.5 - 1, "num_samples": 256, "teacher_steps": 5}
    result = evaluate(sampler, teacher=source, dataset=tmp_path / "made", **options)
    assert [row["steps"] for row in result["rows"]] == [2, 4, 2, 5, 0]
    assert (result["rows"][2]["sampler"], result["rows"][2]["settings"]) == (made_by.family, made_by.settings)
    stated = int(re.search(r"This takes ([\d,]+) passes", capsys.readouterr().out)[1].replace(",", ""))
    assert stated == pytest.approx(passes[0], rel=0.01) and result == record(sampler, "evaluation.json")


def test_the_cache_knows_the_decoder(dinov2, tmp_path):
    def references_after(seed):
        unet, _ = tiny_unet(), torch.manual_seed(seed)
        source = LDMPipeline(tiny_decoder(), unet, DDIMScheduler())
        HSIVIPipeline.from_teacher(source, 1).save_pretrained(folder := tmp_path / str(seed))
        evaluate(folder, teacher=source, features="dinov2", num_samples=8, baselines="none")
        return len(list(cache_folder().glob("reference-*")))

    assert [references_after(seed) for seed in (1, 2, 1)] == [1, 2, 2]


def test_rivals_meet_the_sampler_at_an_equal_count(dinov2, one_setting, sampler, real):
    options = {"dataset": real, "features": "dinov2", "num_teacher_samples": 9}
    few = evaluate(sampler, num_samples=9, baselines="none", **options)["rows"]
    many = evaluate(sampler, num_samples=20, **options)["rows"]
    assert rows(sampler)[:-1] == [("HSIVI", 2, 20), ("HSIVI", 2, 9), ("DDPM", 4, 9), ("DDPM", 2, 9)]
    assert few[0]["frechet"] == pytest.approx(many[1]["frechet"], rel=1e-3)


def test_an_interrupted_evaluation_draws_only_what_is_left(dinov2, one_setting, sampler, passes, hsivi, monkeypatch):
    command, tuned = ["evaluate", sampler, "--features", "dinov2", "--num_samples", 8], Evaluator.best_solver

    def interrupt(self, solvers, *arguments):
        if solvers[0].steps == 4:
            raise KeyboardInterrupt
        return tuned(self, solvers, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Evaluator, "best_solver", interrupt)
        assert "goes on where it stopped" in hsivi(*command, fails=True)
    passes[0] = 0
    monkeypatch.setattr(f"{MODULE}.measure_shift", lambda *_: [Shift()])
    output = hsivi(*command)
    assert passes[0] == 2 * TRIAL + PROBE + 8 * 4 and len(rows(sampler)) == 4  # Only the solver at 4 steps was left.
    assert "the teacher's own samples" in output and "FD-DINOv2-S ↓" in output and "FID ↓" not in output


def test_a_second_sampler_draws_only_its_own_row(dinov2, one_setting, sampler, teacher, passes):
    options = {"features": "dinov2", "num_samples": 8}
    (sampler / "run.json").unlink()  # The second has no run to name a teacher's sampler either.
    first = evaluate(sampler, teacher=teacher, **options)["rows"]
    HSIVIPipeline.from_teacher(teacher, 2).save_pretrained(sampler)
    passes[0] = 0
    second = evaluate(sampler, teacher=DDPMPipeline.from_pretrained(teacher), **options)["rows"]
    assert passes[0] == 5 * TRIAL + PROBE + 8 * 2  # A teacher in memory gets three more checks.
    assert second[1:] == first[1:] and second[0]["frechet"] != first[0]["frechet"]


def test_published_statistics_are_used_for_cifar10_alone(files):
    np.savez(stored := io.BytesIO(), mu=np.ones(2), sigma=np.eye(2))
    files.commit({"cifar10_clean_train_32.npz": stored.getvalue()})
    mean, covariance = read_statistics(
        features.published_statistics("uoft-cs/cifar10", "train", (3, 32, 32), "clean"), 2
    )
    assert mean.tolist() == [1, 1] and covariance.trace() == 2
    assert features.published_statistics("uoft-cs/cifar10", "train", (3, 64, 64), "clean") is None
    assert features.published_statistics("org/other", "train", (3, 32, 32), "clean") is None


@pytest.mark.parametrize(
    ("fault", "cause"), [(IncompleteRead(b""), "broke off"), (TimeoutError("timed out"), "timed out")]
)
def test_a_failed_download_is_not_blamed_on_the_disk(fault, cause, inception, monkeypatch):
    monkeypatch.setattr(HTTPResponse, "read", Mock(side_effect=fault))
    with pytest.raises(HSIVIError, match=f"Cannot download .*{cause}") as caught:
        extractor()
    assert "Cannot write" not in str(caught.value) and not list(cache_folder().iterdir())


def test_a_web_page_in_place_of_a_download_is_not_kept(files):
    files.commit({"cifar10_clean_train_32.npz": b"<html>Sign in to the network</html>"})
    assert features.published_statistics("uoft-cs/cifar10", "train", (3, 32, 32), "clean") is None
    assert not list(cache_folder().iterdir())


def test_a_cache_that_cannot_be_written_costs_only_time(sampler, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", tmp_path / "file")
    assert evaluate(sampler, features="views", num_samples=8, baselines="none")["rows"]


def test_what_is_missing_is_explained_before_any_sampling(sampler, real, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr(Evaluator, "extend", lambda *_: pytest.fail("It sampled."))
    assert "name it with --inception_weights" in hsivi("evaluate", sampler, fails=True)
    assert not list(cache_folder().iterdir())
    assert "Raise --num_samples" in hsivi("evaluate", sampler, "--num_samples", 3, fails=True)
    assert "Raise --num_teacher_samples" in hsivi("evaluate", sampler, "--num_teacher_samples", 3, fails=True)
    assert "has no images" in hsivi("evaluate", sampler, "--dataset", real, "--split", "test", fails=True)
    other = save_teacher(tmp_path / "other", layers_per_block=2)
    assert "is not the model" in hsivi("evaluate", sampler, "--teacher", other, fails=True)
    with pytest.raises(HSIVIError, match="none, best, all"):
        evaluate(sampler, baselines="some")
    monkeypatch.setitem(sys.modules, "cleanfid.downloads_helper", None)
    assert 'pip install ".[eval]"' in hsivi("evaluate", sampler, fails=True)


def test_a_long_set_goes_on_from_the_samples_that_were_cached(sampler, passes, monkeypatch, capsys):
    options = {"features": "views", "num_samples": 64, "num_teacher_samples": 8, "batch_size": 8, "baselines": "none"}
    add = SampleSet.add

    def interrupt(self, *arguments):
        if self.size == 40:
            raise KeyboardInterrupt
        add(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"{MODULE}.SAVING_SECONDS", 0)
        patch.setattr(SampleSet, "add", interrupt)
        evaluate(sampler, **options)
    passes[0] = 0
    resumed = evaluate(sampler, **options)["rows"][0]
    assert f"This takes {24 * 2} passes" in capsys.readouterr().out
    assert passes[0] == 2 * TRIAL + PROBE + 2 * (64 - 40)
    shutil.rmtree(cache_folder())
    assert resumed["frechet"] == evaluate(sampler, **options)["rows"][0]["frechet"]


def test_the_card_has_one_table_and_its_code_and_metadata_take_the_recommended_steps(
    teacher, real, tmp_path, monkeypatch
):
    distill(teacher, output_dir=(dial := tmp_path / "dial"), **QUICK | {"num_steps": 3, "min_steps": 1})
    monkeypatch.setattr(Verdict, "recommended", property(lambda verdict: verdict.at("student", 2)))
    evaluate(dial, dataset=real, features="views", num_samples=8, baselines="none")
    card = ModelCard.load(dial / "README.md")
    assert len(re.findall(r"^\|[ :|-]+$", card.text, re.MULTILINE)) == 1 and table(dial)[0]["Sampler"] == "Real data"
    assert re.findall(r"Use (\d) steps?\.", card.text) == ["2"]
    assert re.findall(r"num_inference_steps=(\d)", card.text) == ["2", "2"]
    assert {result.metric_name[-10:] for result in card.data.eval_results} == {"at 2 steps"}
    assert card.data["inference"] == {"parameters": {"num_inference_steps": 2}}
