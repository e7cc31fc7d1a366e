"""What a verdict must notice, and what it must not accuse."""

import functools

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn

from hsivi_diffusers.core.bridge import PAPER_ABAR, Shift
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.metrics.questions import Originals, answers
from hsivi_diffusers.metrics.sets import Sets
from hsivi_diffusers.run.validator import role_at
from hsivi_diffusers.run.verdict import Context, make_verdict
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.conditioning import joined
from hsivi_diffusers.teacher.usage import Usage
from tests.models import seeded


def row(steps, distance, error=0.1, **more):
    return {"name": "UniPC", "calls": steps, "samples": 256, "distance": distance, "distance_error": error} | more


def verdict_on(ours, solvers=None, teacher=1.0, context=None, data=False, **more):
    """From the distances at 1 step, at 2 and so on. `more` holds further figures, by the number of steps."""
    counts, rows = range(1, len(ours) + 1), {"teacher": row(20, teacher, variance=1, spacing=1)}
    for steps, own, solver in zip(counts, ours, solvers or [9] * len(ours), strict=True):
        rows[role_at("student", steps, counts)] = row(
            steps, own, **{"variance": 1, "spacing": 1} | more.get(f"at_{steps}", {})
        )
        rows[role_at("solver", steps, counts)] = row(steps, solver)
    return make_verdict(rows | ({"data": row(0, 0.0)} if data else {}), context or Context())


@pytest.mark.parametrize(
    ("ours", "solvers", "outcome", "steps"),
    [
        ([1.05, 1.0], [9, 9], "worked", 1),
        ([3.0, 1.1, 1.0], [9, 9, 9], "worked", 2),
        ([3.0, 2.0, 2.1], [9, 9, 9], "worked", 2),
        ([7.0], [9], "behind", 1),
        ([1.5], [1.6], "no gain", 1),
        ([3.0], [1.6], "lost", None),
        ([None], [9], "failed", None),
    ],
)
def test_it_claims_only_a_sure_gain_and_recommends_the_fewest_steps_that_lose_nothing(ours, solvers, outcome, steps):
    verdict = verdict_on(ours, solvers)
    assert (verdict["outcome"], verdict["recommended_steps"]) == (outcome, steps)
    assert ("It worked" in verdict["message"]) == (outcome == "worked")


@pytest.mark.parametrize(("kept", "outcome"), [(0.6, "worked"), (0.88, "no gain")])
def test_a_solver_that_is_as_close_but_loses_its_condition_is_beaten(kept, outcome):
    shares = {"teacher": 0.9, "student": 0.9, "solver": kept}
    figures = {"variance": 1, "spacing": 1, "condition_accuracy_error": 0.02}
    rows = {role: row(2, 1.0, condition_accuracy=share, **figures) for role, share in shares.items()}
    verdict = make_verdict(rows, Context())
    assert verdict["outcome"] == outcome and ("keeps its condition better" in verdict["message"]) == (kept < 0.8)


@pytest.mark.parametrize(("error", "outcome"), [(0.05, "worked"), (0.15, "no gain")])
def test_a_small_lead_counts_if_its_paired_error_is_smaller(error, outcome):
    assert verdict_on([1.0], [1.2], at_1={"lead": 0.2, "lead_error": error})["outcome"] == outcome


def test_a_count_that_is_behind_another_is_named():
    assert "worse at 1 and 2 steps than at 3" in verdict_on([3, 2, 1])["message"]
    assert "worse at 1 step than at 3" in verdict_on([3, 0.9, 1], at_2={"distance_error": 2})["message"]


@pytest.mark.parametrize(("ours", "data", "beats"), [(0.5, True, [1]), (0.9, True, []), (0.5, False, [])])
def test_only_held_out_data_can_show_that_the_teacher_is_beaten(ours, data, beats):
    verdict = verdict_on([ours], data=data)
    assert verdict["beats_teacher"] == beats and ("better than its teacher" in verdict["message"]) == bool(beats)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_collapse_at_any_count_fails_the_run_and_is_named(steps):
    verdict = verdict_on([1, 1, 1], **{f"at_{steps}": {"spacing": 0.3}})
    assert verdict["outcome"] == "failed" and f"At {steps} step" in verdict["message"] and "30%" in verdict["message"]


@pytest.mark.parametrize("context", [Context(trained=False), Context(doubts=["The data are too bright."])])
def test_no_figure_outweighs_an_untrained_student_or_doubtful_data(context):
    verdict = verdict_on([0.5], context=context, data=True)
    assert verdict["outcome"] in ("failed", "doubtful") and not verdict["beats_teacher"]


@pytest.mark.parametrize(("before", "effect"), [(3, "helped"), (1.1, "made no clear difference"), (0.5, "did harm")])
def test_an_extended_run_says_whether_that_helped(before, effect):
    assert f"The extension {effect}" in verdict_on([1], context=Context(earlier=verdict_on([before])))["message"]


STD, MEANS = 0.3, 0.3 * torch.randn(10, 16, generator=seeded())


class Exact(nn.Module):
    """The noise predictor of N(a class's mean or the `small` condition enlarged, STD²)."""

    def __init__(self):
        super().__init__()
        self.one = nn.Parameter(torch.ones(()))

    def forward(self, x, timesteps, **given):
        abar = PAPER_ABAR.float()[timesteps, None]
        return self.one * (1 - abar).sqrt() * (x - abar.sqrt() * mean_of(given)) / (abar * STD**2 + 1 - abar)


def mean_of(given):
    return MEANS[given["y"]] if "y" in given else given["small"].repeat_interleave(4, 1)


def healthy(z, given, generators=None):
    return mean_of(given) + STD * z


@functools.cache
def exact_teacher(name):
    rows = torch.arange(10) if name == "y" else torch.randn(2000, 4, generator=seeded())
    return load_teacher((Exact(), DDPMScheduler(clip_sample=False)), Usage({name: rows}, sample_shape=(16,)))


def judged(sampler, name="y", seed=0, originals=None):
    """Its distance is made to look perfect, so that only the other questions can speak against it."""

    def figures(sampler, seed):
        sets = Sets(exact_teacher(name), seed, BatchLimit(256), lambda x, _: x, False, Shift)
        return answers(joined([rows for _, rows in sets.batches(sampler, 0, range(256), "", asked=256)]), originals)

    rows = {"teacher": row(20, 1, **figures(healthy, -1 - seed)), "student": row(2, 1, **figures(sampler, seed))}
    return make_verdict(rows | {"solver": row(2, 9)}, Context(chance=originals and originals.chance))


def real(count=200):
    return healthy(torch.randn(count, 16, generator=seeded(1)), {"y": torch.arange(count) % 10})


def copying(z, given, generators):
    return real()[given["y"] + 10 * torch.randint(20, (len(z),), generator=seeded())] + 0.03 * z


def shuffling(z, given, generators):
    """A fifth of the labels."""
    labels = given["y"].clone()
    labels[::5] = labels[::5][torch.randperm(len(labels[::5]), generator=seeded())]
    return healthy(z, {"y": labels})


@pytest.mark.parametrize(
    ("sampler", "name", "finding"),
    [
        (lambda z, given, _: mean_of(given), "y", "collapsed to 0% of the teacher's variety within one class"),
        (lambda z, given, _: mean_of(given), "small", "collapsed to 0% of the teacher's variety within one class"),
        (shuffling, "y", "of the samples keep their class"),
        (lambda z, given, _: healthy(z, {"y": given["y"].where(given["y"] != 7, 1)}), "y", "class 7 is worst"),
        (lambda z, given, _: healthy(z, {"small": given["small"].roll(2, 0)}), "small", "keep their condition"),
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
    assert verdict["outcome"] == "worked" and verdict["rows"]["student"]["variety"] > 0.8
