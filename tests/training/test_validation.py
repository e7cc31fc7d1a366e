import functools
import io
import json
import math

import pytest
import torch
from diffusers import DDPMScheduler, UNet2DModel
from tqdm import tqdm

from hsivi_diffusers import distill
from hsivi_diffusers.evaluation.distances import SlicedDistance, jackknife
from hsivi_diffusers.evaluation.evaluator import Evaluator
from hsivi_diffusers.method.optimizer import Optimizer
from hsivi_diffusers.scoring.scores import Estimate
from hsivi_diffusers.storage.samplers import scheduler_config
from hsivi_diffusers.training.console import Console
from hsivi_diffusers.training.validation import Validation, is_best
from tests.models import QUICK, RUN, Normal, distilled, record, same, save_teacher, teacher_of, weights


@pytest.fixture
def validation_passes(monkeypatch):
    """For each set that validation draws, its purpose and the labels of each of its passes through a network."""
    sets, drawing, draw, forward = [], [], Evaluator.draw, UNet2DModel.forward

    def noting_the_set(self, contender, count, purpose, *arguments, **options):
        sets.append((purpose, labels := []))
        drawing.append(labels)
        try:
            return draw(self, contender, count, purpose, *arguments, **options)
        finally:
            drawing.clear()

    def noting_the_labels(self, *arguments, class_labels, **options):
        for labels in drawing:
            labels += class_labels.tolist()
        return forward(self, *arguments, class_labels=class_labels, **options)

    monkeypatch.setattr(Evaluator, "draw", noting_the_set)
    monkeypatch.setattr(UNet2DModel, "forward", functools.wraps(forward)(noting_the_labels))
    return sets


def test_all_sets_draw_the_same_classes_and_validation_takes_under_a_fifth(validation_passes, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", num_class_embeds=1000)
    distill(
        teacher, output_dir=tmp_path / "out", prior="noise", **QUICK | {"max_train_steps": 20, "train_batch_size": 128}
    )
    # The other sets are diagnosed, which tries other labels on their samples too.
    first, *later = (set(labels) for purpose, labels in validation_passes if purpose == "validation")
    diagnosed = [set(labels) for purpose, labels in validation_passes if purpose in ("reference", "verdict")]
    assert (
        later
        and all(each == first for each in later)
        and len(diagnosed) > 2
        and all(each >= first for each in diagnosed)
    )
    first_search = next(labels for purpose, labels in validation_passes if purpose == "search")
    assert max(first) > 900 and max(first_search) > 500 and set(first_search) <= first
    assert sum(len(labels) for _, labels in validation_passes) < 0.2 * 20 * 128 * 10


def test_the_wait_for_the_teachers_samples_shows_its_end(teacher, tmp_path, monkeypatch):
    bars = {}

    def bar(self, **options):
        return bars.setdefault(options.get("desc"), tqdm(file=io.StringIO(), **options))

    monkeypatch.setattr(Console, "bar", bar)
    distill(teacher, output_dir=tmp_path, **QUICK | {"num_validation_images": 16, "min_steps": 1})
    assert bars["Sampling the teacher"].n == bars["Sampling the teacher"].total == 16


@pytest.mark.parametrize(
    ("distance", "earlier", "best"),
    [
        pytest.param(3, [60, 4], True, id="closer"),
        pytest.param(6, [60, 3, 5], True, id="a tie"),
        pytest.param(8, [60, 3, 6], False, id="ties do not add up"),
        pytest.param(4, [3], False, id="no better than a good start"),
        pytest.param(50, [math.inf], True, id="the start diverged"),
        pytest.param(math.inf, [math.inf], False, id="diverged"),
    ],
)
def test_later_weights_win_unless_clearly_worse(distance, earlier, best):
    assert is_best(Estimate(distance), Estimate(earlier[0]), Estimate(min(earlier)), floor=2) is best


@pytest.mark.parametrize(("changes", "best"), [([0.3, -0.3, 0.2, -0.1], True), ([0.1, 0.1, 0.2, 0.1], False)])
def test_the_untrained_student_is_kept_only_if_the_same_conditions_show_it_to_be_better(changes, best):
    """The conditions differ far more than the two students do."""
    values = torch.tensor([1.0, 2, 3, 4])
    untrained, trained = (
        jackknife(lambda kept: float(kept.mean()), each.repeat_interleave(2))
        for each in (values, values + torch.tensor(changes))
    )
    assert trained.value > untrained.value and is_best(trained, untrained, untrained, floor=0) is best


WEIGHTS = {"warmup_ratio": 0}  # From the first update on.


def script(monkeypatch, distances):
    """The student's distances in its validations."""
    scripted, measure = iter(distances), Validation._measure
    monkeypatch.setattr(Validation, "_measure", lambda *arguments: measure(*arguments) and Estimate(next(scripted), 1))
    monkeypatch.setattr(Validation, "_floor", 1)


@pytest.mark.parametrize(("distances", "updates"), [([900, 500, 100, 101], 14), ([9e3, 500, 100, 8e3], 7)])
def test_the_folder_ends_with_the_best_weights(distances, updates, teacher, tmp_path, monkeypatch):
    script(monkeypatch, distances)
    distill(teacher, output_dir=tmp_path, **RUN | {"checkpointing_steps": 7})
    ema = weights(tmp_path / f"checkpoint-{updates}", "ema")
    assert all(torch.equal(weight, ema[f"denoiser.network.{name}"]) for name, weight in weights(tmp_path).items())
    assert record(tmp_path)["shipped"]["updates"] == updates and len(list(tmp_path.glob("logs/samples-*.png"))) == 4


def test_trained_weights_replace_the_plans_only_if_they_are_no_worse(teacher, tmp_path, monkeypatch):
    script(monkeypatch, [9e3, 100, 110, 110])
    distill(teacher, output_dir=tmp_path, **RUN)
    assert record(tmp_path)["shipped"]["updates"] == 4 and same(weights(tmp_path), weights(teacher))


@pytest.mark.parametrize("rate", [3.0, 1e30])
def test_a_run_that_diverges_keeps_the_untrained_sampler(rate, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", DDPMScheduler(prediction_type="v_prediction", clip_sample=False))
    distill(teacher, output_dir=tmp_path / "out", learning_rate=rate, **RUN | WEIGHTS | {"checkpointing_steps": 100})
    assert same(weights(tmp_path / "out"), weights(teacher))
    assert "never beat the untrained student" in record(tmp_path / "out")["verdict"]["message"]


def test_a_run_that_diverges_goes_back_to_its_best_weights_at_a_lower_rate(teacher, tmp_path, monkeypatch):
    script(monkeypatch, [9e3, 100, 8e3, 90, 80])
    options = RUN | WEIGHTS | {"max_train_steps": 16, "checkpointing_steps": 4, "num_validation_images": 32}
    factors, step = [], Optimizer.step
    monkeypatch.setattr(Optimizer, "step", lambda self, factor: factors.append(factor) or step(self, factor))
    verdict = distill(teacher, output_dir=tmp_path, **options).verdict
    back, best = weights(tmp_path / "checkpoint-8", "student"), weights(tmp_path / "checkpoint-4", "ema")
    assert all(torch.equal(back[name], best[name]) for name in best if name.startswith("denoiser."))
    plan = scheduler_config(tmp_path / "checkpoint-4" / "best")["plans"][0]
    assert torch.equal(back["plans.0.given.multiples"], torch.tensor(plan["multiples"]))
    assert factors[2 * 8] == pytest.approx(0.25 * (1 - 0.95 / 2)) and "diverged once" in verdict["message"]


def test_a_run_that_keeps_diverging_stops_early_and_says_why(teacher, tmp_path, monkeypatch, capsys):
    script(monkeypatch, [100, 8e3, 8e3, 8e3])
    pipe = distill(
        teacher, output_dir=tmp_path, **QUICK | WEIGHTS | {"max_train_steps": 16, "num_validation_images": 32}
    )
    assert record(tmp_path)["cost"]["updates"] == 12 and "have not helped" in capsys.readouterr().out
    assert "diverged 3 times" in pipe.verdict["message"]


def test_pictures_are_validated_on_dinov2_and_the_run_says_so_or_why_not(teacher, tmp_path, capsys, request):
    def said(source, name, **options):
        verdict = distill(source, output_dir=tmp_path / name, num_validation_images=8, **QUICK | options).verdict
        output = capsys.readouterr().out
        assert verdict["titles"]["method"] in output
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


@pytest.mark.parametrize(("before", "effect"), [(1e3, "helped"), (1, "made no clear difference"), (1e-3, "did harm")])
def test_an_extended_run_says_whether_that_helped(before, effect, sampler, monkeypatch):
    monkeypatch.setattr(SlicedDistance, "__call__", lambda *_: Estimate(1.0, 0.1))
    run = record(sampler)
    run["verdict"]["rows"]["student"] |= {"distance": before, "distance_error": 0.1}
    (sampler / "run.json").write_text(json.dumps(run))
    verdict = distill(output_dir=sampler, resume_from_checkpoint="latest", max_train_steps=15).verdict
    assert f"The extension {effect}" in verdict["message"]


def test_the_verdict_is_of_the_saved_sampler_even_if_that_is_the_untrained_one(tmp_path):
    """From its prior, the untrained sampler of a normal teacher is exact, and a stock solver of one step is not."""
    options = {
        "num_steps": 1,
        "learning_rate": 30,
        "max_train_steps": 12,
        "num_validation_images": 256,
        "train_batch_size": 256,
    }
    verdict = distilled(Normal(2, 0.3, 0.5), (2,), tmp_path, **options).verdict
    assert record(tmp_path)["shipped"]["updates"] == 0 and verdict["outcome"] in ("worked", "behind")
    assert "untrained student, so that is what is saved" in verdict["message"]
