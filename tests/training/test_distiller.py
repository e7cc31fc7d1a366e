"""The open trainer: a loop of one's own, and terms of one's own."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn

from hsivi_diffusers import CriticTerm, Distiller, HSIVIError, HSIVIPipeline, Term, default_terms, distill
from tests.models import QUICK, Normal, latents, same, seeded, weights

pytestmark = pytest.mark.checked

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "adversarial_term.py"))
Adversarial = EXAMPLE["Adversarial"]


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    np.save(
        path := tmp_path_factory.mktemp("data") / "images.npy", np.random.default_rng(0).uniform(-1, 1, (50, 1, 8, 8))
    )
    return path


def test_a_loop_of_ones_own_gives_the_weights_that_distill_gives_and_writes_nothing(
    teacher, quick_run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    distiller = Distiller(teacher, **QUICK)
    losses = [distiller.step(progress=update / 4) for update in range(4)]
    assert losses[0].keys() == {"plans"}
    moments = {f"moments/{name}" for name in ("coarse", "teacher")}
    assert losses[-1].keys() == {"critic", "objective", "score_gap", "solver", *moments}
    pipe = distiller.pipeline()
    distiller.step(1)  # The pipeline is a copy.
    assert not list(tmp_path.iterdir())
    pipe.save_pretrained("mine")
    assert same(weights(tmp_path / "mine"), weights(quick_run))


class Pull(Term):
    """Draws every sample towards 3."""

    def forward(self, batch):
        return {"pull": 100 * (batch.samples - 3).square().mean()}


def test_the_student_descends_on_a_terms_loss():
    teacher = Normal(2), DDPMScheduler(clip_sample=False)
    options = {"sample_shape": (2,), "num_steps": 1, "warmup_ratio": 0, "learning_rate": 3e-2}
    distiller = Distiller(teacher, terms=[Pull()], **options)
    assert abs(latents(distiller.pipeline(), 500).mean()) < 0.2
    for update in range(150):
        distiller.step(update / 150)
    assert float(latents(distiller.pipeline(), 500).mean()) == pytest.approx(3, abs=0.1)


def test_real_batches_are_the_reference_at_each_layers_noise_level():
    seen = []

    class Watch(Term):
        def forward(self, batch):
            seen.append((batch.index, batch.real()[0]))
            return {}

    rows = 2 + 0.5 * torch.randn(4000, 2, generator=seeded())
    teacher = Normal(2, 2.0, 0.5), DDPMScheduler(clip_sample=False)
    options = {"sample_shape": (2,), "num_steps": 2, "train_batch_size": 2048, "dataset": rows, "max_train_steps": 20}
    Distiller(teacher, terms=[CriticTerm(), Watch()], **options).step(0.5)
    assert torch.isin(seen[-1][1], rows).all()
    distiller = Distiller(teacher, terms=[CriticTerm(), Watch()], **options | {"dataset": None, "recipe": "paper"})
    distiller.step(0.5)
    (index, x), abar = seen[-1], distiller.student.end_abar[1]
    expected = torch.stack([(0.25 * abar + 1 - abar).sqrt(), 2 * abar.sqrt()])
    torch.testing.assert_close(torch.stack(torch.std_mean(x[index == 1])), expected, atol=0.05, rtol=0)


def test_the_example_runs(teacher, images, tmp_path, capsys):
    EXAMPLE["main"](str(teacher), str(images), tmp_path, total=4)
    assert "'adversarial'" in capsys.readouterr().out and HSIVIPipeline.from_pretrained(tmp_path)().images


def test_distill_takes_a_term_reports_its_losses_and_resumes_it_bit_for_bit(teacher, quick_run, tmp_path):
    def terms():
        return [*default_terms(), Adversarial()]

    seen, first = [], tmp_path / "first"
    distill(teacher, output_dir=first, terms=terms(), callback=seen.append, checkpointing_steps=2, **QUICK)
    assert {"critic", "discriminator", "adversarial"} <= seen[-1]["losses"].keys()
    assert not same(weights(first), weights(quick_run))
    again = {"resume_from_checkpoint": first / "checkpoint-2", "output_dir": tmp_path / "again"}
    with pytest.raises(HSIVIError, match="term called adversarial"):
        distill(**again)
    distill(terms=terms(), **again)
    for part in ("student", "adversarial", "adversarial_optimizer"):
        assert same(*(weights(tmp_path / name / "checkpoint-4", part) for name in ("first", "again")))


def test_a_loop_of_ones_own_resumes_bit_for_bit(teacher, tmp_path):
    first = Distiller(teacher, **QUICK)
    first.step(0.5)
    first.save_checkpoint(tmp_path / "saved")
    second = Distiller(resume_from_checkpoint=tmp_path / "saved")
    for distiller in (first, second):
        distiller.step(0.75)
    assert same(first.ema.state_dict(), second.ema.state_dict())
    (tmp_path / "notes.txt").touch()
    with pytest.raises(HSIVIError, match="is no checkpoint"):
        first.save_checkpoint(tmp_path)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Pull], "Give instances"),
        ([nn.Identity()], "Give instances"),
        ([Pull(), Pull()], "cannot be called 'pull'"),
        ([], "cannot learn"),
    ],
)
def test_terms_that_cannot_work_are_refused_before_training(terms, message, teacher):
    with pytest.raises(HSIVIError, match=message):
        Distiller(teacher, terms=terms, **QUICK)


def test_progress_is_a_share(teacher):
    with pytest.raises(HSIVIError, match="update / total"):
        Distiller(teacher, **QUICK).step(7)
