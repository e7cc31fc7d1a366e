import json
import math

import pytest
import torch
from diffusers import DDPMScheduler

from hsivi_diffusers import distill
from hsivi_diffusers.distillation.judge import Row
from hsivi_diffusers.distillation.judge_plan import make_plan
from hsivi_diffusers.distillation.shipping import is_best
from hsivi_diffusers.distillation.verdict import make_verdict
from hsivi_diffusers.evaluation.activations import ActivationDistance
from tests.models import RUN, same, save_teacher, seeded, weights


@pytest.mark.parametrize("passes", [1e4, 1e5, 1e6, 1e8])
@pytest.mark.parametrize("num_steps", [1, 5, 15])
def test_judging_costs_under_a_fifth(passes, num_steps):
    plan = make_plan(2 * passes, num_steps, 28)
    assert plan.samples >= 8 and plan.passes(num_steps) < 0.2 * 2 * passes


def test_a_run_too_short_to_judge_draws_no_reference():
    assert make_plan(500, 5, 28) is None


def test_the_floor_is_what_fresh_samples_of_the_reference_score():
    rows = torch.randn(6300, 40, generator=seeded()) @ torch.randn(40, 40, generator=seeded(1))
    distance = ActivationDistance(rows[:300])
    fresh = sum(map(distance, rows[300:].split(200))) / 30
    assert distance.floor(200) == pytest.approx(fresh, rel=0.2)
    assert distance(0.5 * rows[300:500]) > 2 * fresh and distance(rows[:200] * math.nan) == math.inf


@pytest.mark.parametrize(
    ("student", "trained", "outcome"), [(2, True, "worked"), (4.5, True, "no gain"), (2, False, "failed")]
)
def test_the_verdict_claims_only_a_clear_gain(student, trained, outcome):
    distances = {"teacher": 1, "ddim": 20, "solver": 5, "student": student}
    rows = {role: Row(role, 5, distance, None) for role, distance in distances.items()}
    assert make_verdict(rows, 100, trained)["outcome"] == outcome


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
    assert is_best(distance, earlier, chance=2) is best


def test_the_best_look_is_shipped(finished_run):
    run = json.loads((finished_run / "run.json").read_text())
    untrained, halfway, best = run["history"]
    assert best["distance"] < untrained["distance"]
    assert best["distance"] < halfway["distance"] + 2 * run["verdict"]["rows"]["teacher"]["distance"]
    assert run["shipped"] == best
    ema = weights(finished_run / f"checkpoint-{best['updates']}", "ema")
    assert all(torch.equal(weight, ema[f"denoiser.network.{name}"]) for name, weight in weights(finished_run).items())
    assert len(list(finished_run.glob("logs/samples-*.png"))) == 3


@pytest.mark.parametrize("rate", [3.0, 1e30])
def test_a_run_that_diverges_ships_the_untrained_sampler(rate, tmp_path, capsys):
    teacher = save_teacher(tmp_path / "teacher", DDPMScheduler(prediction_type="v_prediction", clip_sample=False))
    distill(teacher, output_dir=tmp_path / "out", learning_rate=rate, **RUN | {"checkpointing_steps": 100})
    assert same(weights(tmp_path / "out"), weights(teacher))
    assert "It did not work" in capsys.readouterr().out
