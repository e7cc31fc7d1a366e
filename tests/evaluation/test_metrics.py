"""A user's own measure, and the energy score."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn

from hsivi_diffusers import Draw, HSIVIError, HSIVIPipeline, energy_score, evaluate
from tests.manual import table_rows
from tests.models import Normal, distilled, record, seeded, tiny_unet

SCENES = torch.randn(200, 2, generator=seeded())


def planner():
    return Normal(2, lambda scene: scene, 0.5)


def test_the_energy_score_of_a_normal_against_its_mean_is_its_crps():
    def sample(conditions, count):
        return torch.randn(count, 1, generator=seeded())

    scores = energy_score(Draw({}, torch.zeros(50_000, 1), 50_000, sample))
    assert float(scores.mean()) == pytest.approx(math.sqrt(2 / math.pi) - 1 / math.sqrt(math.pi), abs=0.005)


def test_paired_data_are_judged_by_the_energy_score_of_each_conditions_own_row(tmp_path):
    rows = SCENES + 0.5 * torch.randn(200, 2, generator=seeded(1))
    verdict = distilled(
        planner(), (2,), tmp_path, conditions={"scene": SCENES}, dataset=rows, num_validation_images=80
    ).verdict
    teachers = verdict["rows"]["teacher"]
    # Half the mean distance between two draws of N(0, 0.5² I) in the plane.
    assert teachers["distance"] == pytest.approx(0.5 * math.sqrt(math.pi) / 2, abs=3 * teachers["distance_error"])
    assert teachers["distance_error"] < 0.1 and "energy score ↓" in next(table_rows(tmp_path / "README.md"))


def test_a_metric_chooses_the_weights_ranks_the_solvers_and_stands_in_the_verdict_and_the_card(tmp_path):
    def spread(draw):
        """It favours what a distance would not: samples that hardly vary."""
        return draw(16, {"scene": SCENES[:8]}).std(1).mean(1)

    options = {"conditions": {"scene": SCENES}, "num_validation_images": 32, "max_train_steps": 24}
    opposite = distilled(
        planner(), (2,), tmp_path / "opposite", metric=lambda draw: -spread(draw), train_batch_size=64, **options
    )
    pipe = distilled(planner(), (2,), tmp_path, metric=spread, train_batch_size=64, **options)
    rows, run = pipe.verdict["rows"], record(tmp_path)
    assert run["history"][-1]["distance"] > run["history"][0]["distance"] and run["shipped"]["updates"] == 0
    assert record(tmp_path / "opposite")["shipped"]["updates"] > 0
    assert rows["solver"]["variety"] < opposite.verdict["rows"]["solver"]["variety"]
    assert rows["teacher"]["distance"] == pytest.approx(0.5, abs=0.1) and "spread ↓" in pipe.verdict["text"]
    with pytest.raises(HSIVIError, match="Pass the same metric= again"):
        distilled(planner(), (2,), tmp_path, train_batch_size=64, resume_from_checkpoint="latest", **options)

    teacher = planner(), DDPMScheduler(clip_sample=False)
    result = evaluate(
        tmp_path, teacher=teacher, conditions=options["conditions"], metric=spread, num_samples=8, baselines="none"
    )
    assert result["rows"][0]["distance"] == pytest.approx(rows["student"]["distance"])
    assert "spread ↓" in next(table_rows(tmp_path / "README.md"))


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("crps", "Set it to energy"),
        ("energy", "needs a --dataset"),
        (lambda draw: {"a": 1}, "gave a dict"),
        (lambda draw: draw(1, {"a": SCENES}), r"must be \['scene'\]"),
    ],
)
def test_a_metric_that_cannot_work_is_refused_before_training(metric, message, tmp_path):
    with pytest.raises(HSIVIError, match=message):
        options = {"metric": metric, "num_validation_images": 8, "callback": pytest.fail}
        distilled(planner(), (2,), tmp_path, conditions={"scene": SCENES}, **options)


def test_a_feature_network_runs_in_eval_mode_and_is_left_as_it_was():
    class Features(nn.BatchNorm2d):
        def forward(self, pictures):
            return super().forward(pictures / 255).mean((2, 3))

    teacher, features = (tiny_unet(), DDPMScheduler()), Features(1)
    options = {"teacher": teacher, "num_samples": 8, "baselines": "none", "dataset": torch.zeros(8, 1, 8, 8)}
    pipe = HSIVIPipeline.from_teacher(teacher, 1)
    left_training = evaluate(pipe, features=features, **options)["rows"][0]["frechet"]
    assert features.training and not features.running_mean.any()
    assert left_training == evaluate(pipe, features=features.eval(), **options)["rows"][0]["frechet"]


@pytest.mark.parametrize("name", ["edm_network", "flow_toward_data", "imputer"])
def test_each_examples_wrapper_passes_the_examination_and_distils(name, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    torch.manual_seed(0)
    pipe = example["main"](example["StandIn"](), output_dir=tmp_path, max_train_steps=4, num_validation_images=128)
    teachers = pipe.verdict["rows"]["teacher"]
    assert pipe.verdict["outcome"] != "doubtful" and teachers["distance"] < pipe.verdict["rows"]["solver"]["distance"]
