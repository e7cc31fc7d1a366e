import io
import math

import pytest
import torch
from diffusers import DDPMScheduler
from tqdm import tqdm

from hsivi_diffusers import distill
from hsivi_diffusers.run.best import is_best
from hsivi_diffusers.run.console import Console
from hsivi_diffusers.run.validator import Row, Validator, role_at
from hsivi_diffusers.run.verdict import make_verdict
from hsivi_diffusers.teacher.denoiser import Denoiser
from tests.models import QUICK, RUN, record, same, save_teacher, weights


@pytest.fixture
def validation_passes(monkeypatch):
    """For each set that validation draws, its purpose and the labels of each of its passes through a network."""
    sets, drawing, draw, output = [], [], Validator._draw, Denoiser.output

    def noting_the_set(self, sampler, passes, numbers, purpose):
        sets.append((purpose, drawing[:] or []))
        drawing.append(sets[-1][1])
        try:
            return draw(self, sampler, passes, numbers, purpose)
        finally:
            drawing.clear()

    def noting_the_labels(self, x, timesteps, given):
        for labels in drawing:
            labels += given["labels"].tolist()
        return output(self, x, timesteps, given)

    monkeypatch.setattr(Validator, "_draw", noting_the_set)
    monkeypatch.setattr(Denoiser, "output", noting_the_labels)
    return sets


def test_all_sets_draw_the_same_classes_and_validation_takes_under_a_fifth(validation_passes, tmp_path):
    teacher = save_teacher(tmp_path / "teacher", num_class_embeds=1000)
    distill(teacher, output_dir=tmp_path / "out", **QUICK | {"max_train_steps": 20, "train_batch_size": 128})
    whole = [set(labels) for purpose, labels in validation_passes if purpose != "search"]
    first_search = next(labels for purpose, labels in validation_passes if purpose == "search")
    assert len(whole) > 5 and all(classes == whole[0] for classes in whole)
    assert max(whole[0]) > 900 and max(first_search) > 700 and set(first_search) <= whole[0]
    assert sum(len(labels) for _, labels in validation_passes) < 0.2 * 20 * 128 * 7


def test_the_wait_for_the_rivals_shows_its_end(teacher, tmp_path, monkeypatch):
    bars = {}

    def bar(self, **options):
        return bars.setdefault(options.get("unit"), tqdm(file=io.StringIO(), **options))

    monkeypatch.setattr(Console, "bar", bar)
    distill(teacher, output_dir=tmp_path, **QUICK | {"num_validation_images": 16, "min_steps": 1})
    assert bars[" passes"].n == bars[" passes"].total > 0


@pytest.mark.parametrize(
    ("interval", "variety", "trained", "outcome"),
    [
        ((0.7, 0.95), 0.9, True, "worked"),
        ((0.2, 1.1), 0.9, True, "no gain"),
        ((1.1, 6.0), 0.9, True, "lost"),
        ((0.1, 0.2), 0.3, True, "failed"),
        ((0.1, 0.2), 0.9, False, "failed"),
    ],
)
def test_the_verdict_claims_only_a_sure_gain_with_variety(interval, variety, trained, outcome):
    rows = {
        role: Row(role, 5, 1.0, variety, torch.zeros(100), None) for role in ("teacher", "ddim", "solver", "student")
    }
    assert make_verdict(rows, lambda *sets: interval, trained)["outcome"] == outcome


@pytest.mark.parametrize(
    ("ratios", "outcome", "steps"),
    [((0.1, 0.2, 0.9), "worked", 3), ((0.1, 0.2, 1.1), "worked", 2), ((1.3, 1.2, 1.1), "no gain", 3)],
)
def test_several_counts_are_judged_at_the_most_steps_that_gain(ratios, outcome, steps):
    verdict = verdict_on_counts(ratios)
    assert verdict["outcome"] == outcome and f"solver at {steps} step" in verdict["message"]
    assert ("With more steps" in verdict["message"]) is (steps < 3)


@pytest.mark.parametrize(("upper", "data", "beats"), [(0.9, True, [5]), (1.1, True, []), (0.9, False, [])])
def test_only_held_out_images_can_show_that_the_teacher_is_beaten(upper, data, beats):
    roles = ["teacher", "ddim", "solver", "student", *["data"] * data]
    rows = {role: Row(role, 5, 1.0, 1.0, torch.full((100,), role == "teacher"), None) for role in roles}
    verdict = make_verdict(rows, lambda ours, theirs: (0.1, upper if theirs[0] else 0.2), True)
    assert verdict["beats_teacher"] == beats and ("beats its own teacher" in verdict["message"]) == bool(beats)
    assert ("confirm that with hsivi evaluate" in verdict["message"]) == bool(beats)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_collapse_at_any_count_fails_the_run_and_is_named(steps):
    verdict = verdict_on_counts((0.1, 0.2, 0.3), collapsed_at=steps)
    assert verdict["outcome"] == "failed" and f"at {steps} step" in verdict["message"] and "30%" in verdict["message"]


def verdict_on_counts(ratios, collapsed_at=None):
    rows = {"teacher": Row("teacher", 12, 1, 1, torch.ones(100), None)}
    for count, ratio in enumerate(ratios, 1):
        for role, size in (("student", ratio), ("solver", 1.0)):
            row = Row(role, count, size, 0.3 if count == collapsed_at else 1, torch.full((100,), size), None)
            rows[role_at(role, count, range(1, 4))] = row
    return make_verdict(rows, lambda ours, theirs: (0, float(ours[0] / theirs[0])), True)


@pytest.mark.parametrize(
    ("one", "two", "fewest"), [((9, 1), (1.5, 1), 2), ((1.9, 0.9), (1.5, 1), 1), ((1, 0.6), (3, 1), None)]
)
def test_the_verdict_names_the_fewest_steps_that_match_the_teacher(one, two, fewest):
    figures = {
        "teacher": (12, 1, 1),
        "ddim": (2, 9, 1),
        "solver": (2, 9, 1),
        "student": (2, *two),
        "solver-1": (1, 9, 1),
        "student-1": (1, *one),
    }
    rows = {role: Row(role, *row, torch.zeros(100), None) for role, row in figures.items()}
    verdict = make_verdict(rows, lambda *sets: (0.1, 0.2), True)
    assert verdict["fewest_steps"] == fewest and (f": {fewest}." if fewest else "No number of") in verdict["message"]
    assert ("confirm that with hsivi evaluate" in verdict["message"]) == (fewest is not None)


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


@pytest.mark.parametrize(("distances", "updates"), [([900, 100, 101], 14), ([9e3, 100, 8e3], 7)])
def test_the_folder_ends_with_the_best_weights(distances, updates, teacher, tmp_path, monkeypatch):
    scripted, measure = iter([*distances, 100]), Validator.measure
    monkeypatch.setattr(Validator, "measure", lambda *given: measure(*given)._replace(distance=next(scripted)))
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
