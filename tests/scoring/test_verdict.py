"""What a verdict must notice, and what it must not accuse."""

import dataclasses
import functools
import math

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn

from hsivi_diffusers.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.evaluation.diagnostics import Originals
from hsivi_diffusers.evaluation.evaluator import Contender, Evaluator
from hsivi_diffusers.evaluation.features import FEATURES
from hsivi_diffusers.evaluation.views import describe
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.scoring.report import verdict_record
from hsivi_diffusers.scoring.scores import Estimate, Score
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import seeded


def score(role, steps, distance, error=0.01, **more):
    figures = {"samples": 256, "distance": Estimate(distance, error), "variety": Estimate(1)} | more
    return Score(role=role, sampler=role, steps=steps, **figures)


def verdict_on(ours, solvers=None, warnings=(), data=False, error=0.01, **more):
    """From the distances at 1 step, at 2 and so on. `more` holds further figures, by the number of steps."""
    scores = [score("teacher", 20, 1.0, error), *([score("real", 0, 0.0)] if data else [])]
    for steps, (own, solver) in enumerate(zip(ours, solvers or [9] * len(ours), strict=True), 1):
        scores += [
            score("student", steps, own, error, **more.get(f"at_{steps}", {})),
            score("solver", steps, solver, error),
        ]
    return verdict_record(Verdict(scores, len(ours), warnings))


@pytest.mark.parametrize(
    ("ours", "solvers", "outcome", "steps"),
    [
        ([1.05, 1.0], [9, 9], "worked", 1),
        ([3.0, 1.05, 1.0], [9, 9, 9], "worked", 2),
        ([3.0, 2.0, 2.1], [9, 9, 9], "worked", 2),
        ([7.0], [9], "behind", 1),
        ([1.5], [1.51], "no gain", 1),
        ([3.0], [1.6], "lost", None),
        ([math.inf], [9], "failed", None),
    ],
)
def test_it_claims_only_a_sure_gain_and_recommends_the_fewest_steps_that_lose_nothing(ours, solvers, outcome, steps):
    verdict = verdict_on(ours, solvers)
    assert (verdict["outcome"], verdict["recommended_steps"]) == (outcome, steps)
    assert ("It worked" in verdict["message"]) == (outcome == "worked")


def test_counts_that_cannot_be_told_apart_are_not_taken_to_be_as_good():
    verdict = verdict_on([1.0, 1.0], error=0.3)
    assert verdict["recommended_steps"] == 2 and "do not show that it is as good at 1 step" in verdict["message"]


@pytest.mark.parametrize("figure", [{"recall": 0.6}, {"variety": Estimate(0.8)}], ids=["recall", "variety"])
def test_fewer_steps_that_are_as_close_but_cover_less_are_not_recommended(figure):
    assert verdict_on([1.0, 1.0], at_1=figure, at_2={"recall": 0.8})["recommended_steps"] == 2


@pytest.mark.parametrize(("kept", "outcome"), [(0.6, "worked"), (0.88, "no gain")])
def test_a_solver_that_is_as_close_but_loses_its_condition_is_beaten(kept, outcome):
    shares = {"teacher": 0.9, "student": 0.9, "solver": kept}
    scores = [score(role, 2, 1.0, condition_accuracy=Estimate(share, 0.02)) for role, share in shares.items()]
    verdict = verdict_record(Verdict(scores, 2))
    assert verdict["outcome"] == outcome and ("keeps its condition better" in verdict["message"]) == (kept < 0.8)


@pytest.mark.parametrize(("sign", "outcome"), [(1, "worked"), (-1, "no gain")])
def test_a_small_lead_counts_if_the_two_sets_share_their_error(sign, outcome):
    scores = [score("teacher", 20, 1.0)]
    for role, value, swing in (("student", 1.0, 0.3), ("solver", 1.2, 0.3 * sign)):
        distance = Estimate.from_jackknife(value, [value - swing, value + swing])
        scores.append(Score(role=role, sampler=role, steps=1, samples=256, distance=distance))
    assert Verdict(scores, 1).outcome == outcome


def test_a_count_that_is_behind_another_is_named():
    assert "worse at 1 and 2 steps" in verdict_on([3, 2, 1])["message"]
    assert "Use 2 steps" in (message := verdict_on([3, 1, 2])["message"]) and "worse at 1 and 3 steps" in message


@pytest.mark.parametrize(("ours", "data", "beats"), [(0.5, True, True), (0.99, True, False), (0.5, False, False)])
def test_only_held_out_data_can_show_that_the_teacher_is_beaten(ours, data, beats):
    assert ("closer to the data than its teacher" in verdict_on([ours], data=data)["message"]) == beats


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_collapse_at_any_count_fails_the_run_and_is_named(steps):
    verdict = verdict_on([1, 1, 1], **{f"at_{steps}": {"variety": Estimate(0.3)}})
    assert verdict["outcome"] == "failed" and f"At {steps} step" in verdict["message"] and "30%" in verdict["message"]


def test_no_figure_outweighs_doubtful_data():
    verdict = verdict_on([0.5], warnings=["The data are too bright."], data=True)
    assert (verdict["outcome"], verdict["recommended_steps"]) == ("doubtful", None)


STD, MEANS = 0.3, 0.3 * torch.randn(10, 16, generator=seeded())


class Exact(nn.Module):
    """The noise predictor of N(a class's mean or the `small` condition enlarged, STD²)."""

    def __init__(self):
        super().__init__()
        self.one = nn.Parameter(torch.ones(()))

    def forward(self, x, timesteps, **conditions):
        abar = PAPER_ABAR.float()[timesteps, None]
        return self.one * (1 - abar).sqrt() * (x - abar.sqrt() * mean_of(conditions)) / (abar * STD**2 + 1 - abar)


def mean_of(conditions):
    return MEANS[conditions["y"]] if "y" in conditions else conditions["small"].repeat_interleave(4, 1)


def healthy(z, conditions, generators=None):
    return mean_of(conditions) + STD * z


@functools.cache
def exact_teacher(name):
    rows = torch.arange(10) if name == "y" else torch.randn(2000, 4, generator=seeded())
    return load_teacher((Exact(), DDPMScheduler(clip_sample=False)), Usage({name: rows}, sample_shape=(16,)))


def judged(sampler, name="y", seed=0, originals=None):
    """Its distance is made to look perfect, so that only the diagnostics can speak against it."""
    hardware = Cluster(torch.device("cpu")), BatchLimit(256)
    evaluator = Evaluator(exact_teacher(name), FEATURES["views"], describe, Shift(), seed, *hardware, originals)
    scores = [score("solver", 2, 9)]
    for role, steps, sample in (("teacher", 20, healthy), ("student", 2, sampler)):
        contender = Contender(role, role, "", {steps: sample})
        samples = evaluator.draw(contender, 256, role, diagnose=True)[steps]
        if role == "teacher":
            evaluator.teachers = evaluator.reference = samples
        scores.append(dataclasses.replace(evaluator.score(contender, steps, samples), distance=Estimate(1, 0.1)))
    return verdict_record(Verdict(scores, 2)) | {"variety": scores[-1].variety.value}


def real(count=200):
    return healthy(torch.randn(count, 16, generator=seeded(1)), {"y": torch.arange(count) % 10})


def copying(z, conditions, generators):
    return real()[conditions["y"] + 10 * torch.randint(20, (len(z),), generator=seeded())] + 0.03 * z


def shuffling(z, conditions, generators):
    """A fifth of the labels."""
    labels = conditions["y"].clone()
    labels[::5] = labels[::5][torch.randperm(len(labels[::5]), generator=seeded())]
    return healthy(z, {"y": labels})


@pytest.mark.parametrize(
    ("sampler", "name", "finding"),
    [
        (
            lambda z, conditions, _: mean_of(conditions),
            "y",
            "collapsed to 0% of the teacher's variety within one class",
        ),
        (
            lambda z, conditions, _: mean_of(conditions),
            "small",
            "collapsed to 0% of the teacher's variety within one class",
        ),
        (shuffling, "y", "of the samples keep their class"),
        (
            lambda z, conditions, _: healthy(z, {"y": conditions["y"].where(conditions["y"] != 7, 1)}),
            "y",
            "class 7 is worst",
        ),
        (
            lambda z, conditions, _: healthy(z, {"small": conditions["small"].roll(2, 0)}),
            "small",
            "keep their condition",
        ),
        (copying, "y", "100% of the samples copy a row of the data set"),
    ],
    ids=["one for each class", "one for each condition", "shuffled", "a lost class", "blind upscaler", "copies"],
)
def test_it_notices(sampler, name, finding):
    verdict = judged(sampler, name, originals=Originals(real()) if name == "y" else None)
    assert verdict["outcome"] == "failed" and finding in verdict["message"] and verdict["faults"][0]["remedy"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["y", "small"])
def test_a_sound_sampler_is_not_accused_also_where_the_data_repeat(name, seed):
    verdict = judged(healthy, name, seed, Originals(real().repeat(3, 1)))
    assert verdict["outcome"] == "worked" and verdict["variety"] > 0.8


def test_a_metric_is_named_and_may_be_negative_or_beat_the_teacher():
    scores = [
        score("teacher", 20, -5.0),
        score("solver", 1, -1.0),
        score("student", 1, -6.0),
        score("student", 2, -6.1),
    ]
    verdict = verdict_record(Verdict(scores, 2, metric="loss"))
    assert verdict["recommended_steps"] == 1 and verdict["message"].count("has a lower loss than") == 2
