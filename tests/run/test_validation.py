import io
import math

import pytest
import torch
from diffusers import DDPMScheduler
from tqdm import tqdm

from hsivi_diffusers import distill
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.metrics.estimates import Estimate
from hsivi_diffusers.run.best import BestWeights, is_best
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.validator import Validator
from hsivi_diffusers.teacher.denoiser import Denoiser
from tests.models import QUICK, RUN, record, same, save_teacher, teacher_of, weights


@pytest.fixture
def validation_passes(monkeypatch):
    """For each set that validation draws, its purpose and the labels of each of its passes through a network."""
    sets, drawing, draw, output = [], [], Validator._draw, Denoiser.output

    def noting_the_set(self, sampler, passes, numbers, purpose, asked):
        sets.append((purpose, drawing[:] or []))
        drawing.append(sets[-1][1])
        try:
            return draw(self, sampler, passes, numbers, purpose, asked)
        finally:
            drawing.clear()

    def noting_the_labels(self, x, timesteps, given, guided=True):
        for labels in drawing:  # The questions try other labels on a sample, and ask without guidance.
            labels += given["class_labels"].tolist() if guided else [None] * len(x)
        return output(self, x, timesteps, given, guided)

    monkeypatch.setattr(Validator, "_draw", noting_the_set)
    monkeypatch.setattr(Denoiser, "output", noting_the_labels)
    return sets


def test_all_sets_draw_the_same_classes_and_validation_takes_under_a_fifth(validation_passes, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", num_class_embeds=1000)
    distill(teacher, output_dir=tmp_path / "out", **QUICK | {"max_train_steps": 20, "train_batch_size": 128})
    whole = [set(labels) - {None} for purpose, labels in validation_passes if purpose != "search"]
    first_search = next(labels for purpose, labels in validation_passes if purpose == "search")
    assert len(whole) > 5 and all(classes == whole[0] for classes in whole)
    assert max(whole[0]) > 900 and max(first_search) > 500 and set(first_search) <= whole[0]
    assert sum(len(labels) for _, labels in validation_passes) < 0.2 * 20 * 128 * 7


def test_the_wait_for_the_rivals_shows_its_end(teacher, tmp_path, monkeypatch):
    bars = {}

    def bar(self, **options):
        return bars.setdefault(options.get("unit"), tqdm(file=io.StringIO(), **options))

    monkeypatch.setattr(Console, "bar", bar)
    distill(teacher, output_dir=tmp_path, **QUICK | {"num_validation_images": 16, "min_steps": 1})
    assert bars[" passes"].n == bars[" passes"].total > 0


@pytest.mark.parametrize(
    ("distance", "earlier", "best"),
    [
        pytest.param(60, [], True, id="untrained"),
        pytest.param(3, [60, 4], True, id="closer"),
        pytest.param(6, [60, 3, 5], True, id="a tie"),
        pytest.param(8, [60, 3, 6], False, id="ties do not add up"),
        pytest.param(4, [3], False, id="no better than a good start"),
        pytest.param(50, [math.inf], True, id="the start diverged"),
        pytest.param(math.inf, [math.inf], False, id="diverged"),
    ],
)
def test_later_weights_win_unless_clearly_worse(distance, earlier, best):
    assert is_best(distance, earlier, floor=2) is best


def script(monkeypatch, distances):
    """The student's distances in its validations."""
    scripted, offer = iter(distances), BestWeights.offer
    monkeypatch.setattr(BestWeights, "offer", lambda *given: offer(*given[:3], Estimate(next(scripted), 1), 1))


@pytest.mark.parametrize(("distances", "updates"), [([900, 100, 101], 14), ([9e3, 100, 8e3], 7)])
def test_the_folder_ends_with_the_best_weights(distances, updates, teacher, tmp_path, monkeypatch):
    script(monkeypatch, distances)
    distill(teacher, output_dir=tmp_path, **RUN | {"checkpointing_steps": 7})
    ema = weights(tmp_path / f"checkpoint-{updates}", "ema")
    assert all(torch.equal(weight, ema[f"denoiser.network.{name}"]) for name, weight in weights(tmp_path).items())
    assert record(tmp_path)["shipped"]["updates"] == updates and len(list(tmp_path.glob("logs/samples-*.png"))) == 3


@pytest.mark.parametrize("rate", [3.0, 1e30])
def test_a_run_that_diverges_keeps_the_untrained_sampler(rate, tmp_path, capsys):
    teacher = save_teacher(tmp_path / "teacher", DDPMScheduler(prediction_type="v_prediction", clip_sample=False))
    distill(teacher, output_dir=tmp_path / "out", learning_rate=rate, **RUN | {"checkpointing_steps": 100})
    assert same(weights(tmp_path / "out"), weights(teacher))
    assert "It did not work" in capsys.readouterr().out


def test_a_run_that_diverges_goes_back_to_its_best_weights_at_a_lower_rate(teacher, tmp_path, monkeypatch):
    script(monkeypatch, [9e3, 100, 8e3, 90, 80])
    options = RUN | {"max_train_steps": 16, "checkpointing_steps": 4, "num_validation_images": 32}
    factors, step = [], JointTraining._step
    monkeypatch.setattr(JointTraining, "_step", lambda *given: factors.append(given[2]) or step(*given))
    verdict = distill(teacher, output_dir=tmp_path, **options).verdict
    assert same(weights(tmp_path / "checkpoint-8", "student"), weights(tmp_path / "checkpoint-4", "ema"))
    assert factors[8] == pytest.approx(0.25 * (1 - 0.95 / 2)) and "diverged once" in verdict["message"]


def test_a_run_that_keeps_diverging_stops_early_and_says_why(teacher, tmp_path, monkeypatch, capsys):
    script(monkeypatch, [100, 8e3, 8e3, 8e3])
    pipe = distill(teacher, output_dir=tmp_path, **QUICK | {"max_train_steps": 16, "num_validation_images": 32})
    assert record(tmp_path)["cost"]["updates"] == 12 and "have not helped" in capsys.readouterr().out
    assert pipe.verdict["outcome"] == "failed" and "training diverged" in pipe.verdict["message"]


def test_pictures_are_validated_on_dinov2_and_the_run_says_so_or_why_not(teacher, tmp_path, capsys, request):
    def said(source, name, **options):
        verdict = distill(source, output_dir=tmp_path / name, num_validation_images=8, **QUICK | options).verdict
        output = capsys.readouterr().out
        assert verdict["features"] in output
        return output

    assert "since DINOv2 cannot be downloaded" in said(teacher, "offline")
    request.getfixturevalue("dinov2")
    assert "Validation is on facebook/dinov2-small" in said(teacher, "pictures")
    assert "since the samples are no pictures" in said(teacher_of("series"), "series")


def test_a_quiet_run_calls_back_and_hands_over_its_verdict_and_history(teacher, tmp_path, capsys):
    seen = []
    pipe = distill(teacher, output_dir=tmp_path, quiet=True, callback=seen.append, num_validation_images=8, **QUICK)
    assert capsys.readouterr() == ("", "") and [state["updates"] for state in seen] == [1, 2, 3, 4]
    assert (pipe.verdict, pipe.history) == (record(tmp_path)["verdict"], record(tmp_path)["history"])
    assert max(map(len, pipe.verdict["text"].splitlines())) <= 80
