"""A term works whatever it calls its losses, its optimizers and its state, and its own slips are blamed on it."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch import nn

from hsivi_diffusers import Distiller, HSIVIError, Term, default_terms
from tests.models import QUICK, Normal, distilled, same


def distiller(*terms, **options):
    teacher = Normal(2), DDPMScheduler(clip_sample=False)
    return Distiller(teacher, sample_shape=(2,), terms=terms, **QUICK | options)


class Giving(Term):
    def __init__(self, name, losses):
        super().__init__()
        self.name, self.losses = name, losses

    def forward(self, batch):
        return self.losses(batch.samples)


def test_losses_of_one_name_all_train():
    def trained(first, second):
        terms = Giving("a", lambda x: {first: (x - 3).square().mean()}), Giving("b", lambda x: {second: x.abs().mean()})
        trainer = distiller(*terms)
        return trainer.step(0.5).keys(), trainer.student.state_dict()

    (names, state), (_, expected) = trained("loss", "loss"), trained("one", "other")
    assert names == {"loss", "b/loss"} and same(state, expected)


class Judge(Term):
    def setup(self, trainer):
        self.networks = nn.ModuleList([nn.Linear(2, 1), nn.Linear(2, 1)])
        self.opts = [trainer.make_optimizer(network.parameters(), 1e-2) for network in self.networks]

    def fit(self, trainer):
        self.target = 1.0

    def forward(self, batch):
        seen = getattr(self, "seen", torch.zeros(0, 2))
        self.register_buffer("seen", torch.cat([seen, batch.samples.detach()]))
        for network, optimizer in zip(self.networks, self.opts, strict=True):
            optimizer.backward((network(self.seen) - self.target).square().mean())
        return {}


def test_every_optimizer_and_all_state_are_trained_and_resumed(tmp_path):
    first = distiller(*default_terms(), judge := Judge())
    start = [network.weight.clone() for network in judge.networks]
    first.step(0.5)
    assert not any(torch.equal(network.weight, old) for network, old in zip(judge.networks, start, strict=True))
    first.save_checkpoint(tmp_path)
    second = distiller(*default_terms(), resumed := Judge(), resume_from_checkpoint=tmp_path)
    first.step(0.6), second.step(0.6)
    assert same(judge.state_dict(), resumed.state_dict())
    with pytest.raises(HSIVIError, match="Make it in the term's setup"):
        first.make_optimizer(judge.parameters(), 1)


@pytest.mark.checked
@pytest.mark.parametrize(
    "losses",
    [
        lambda x: {"mine": x.square().mean(1)},
        lambda x: {"mine": 0.5},
        lambda x: x.mean(),
        lambda x: None,
        lambda x: {"mine": (x - x).square().sum().sqrt()},
        lambda x: {"mine": x.exp().add_(1).mean()},
    ],
    ids=["for each sample", "float", "tensor", "none", "no gradient", "in place"],
)
def test_a_slip_is_blamed_on_its_term(losses):
    sound = Giving("sound", lambda x: {"mean": x.mean()})
    with pytest.raises(HSIVIError, match="term faulty") as error:
        distiller(*default_terms(), sound, Giving("faulty", losses))
    assert "teacher" not in str(error.value)


def test_gradients_that_keep_being_dropped_are_in_the_verdict(tmp_path, capsys):
    term = Giving("faulty", lambda x: {"mine": (x - x).square().sum().sqrt()})
    pipe = distilled(Normal(2), (2,), tmp_path, terms=[term], max_train_steps=20)
    assert "was not finite" in pipe.verdict["message"] and "Warning: In" in capsys.readouterr().out
