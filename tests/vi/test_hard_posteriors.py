"""The defaults, on densities that fail far from their mass, and on shapes that no Gaussian has."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, StudentT
from torch.testing import assert_close

from hsivi_diffusers import vi
from hsivi_diffusers.vi import fitting
from hsivi_diffusers.vi.training import ROUND, paced
from tests.models import seeded


def gaussian(x):
    return -2 * (x - 1).square().sum(1)


def far(x):
    return (x - 1).norm(dim=1) > 3.2


FAILURES = {
    "nan": lambda x: gaussian(x) + 0 * (1 - 2.0 * far(x)).sqrt(),
    "overflow": lambda x: gaussian(x) - (200.0 * far(x) * (1 + x.square().sum(1))).exp(),
    "validation": lambda x: gaussian(x) + Normal(0, 1 - 2.0 * far(x)).log_prob(torch.zeros(())),
    "cholesky": lambda x: gaussian(x) + torch.linalg.cholesky((1 - 2.0 * far(x))[:, None, None]).flatten(),
}


@pytest.mark.parametrize(
    ("failure", "options"),
    [
        *((name, {}) for name in FAILURES),
        ("nan", {"objective": "sm", "steps": 40, "num_layers": 2}),
        ("overflow", {"bridge": "diffusion", "steps": 10, "num_layers": 2}),
        ("cholesky", {"objective": "lb", "steps": 10, "num_layers": 2}),
        ("validation", {"steps": 20}),
    ],
    ids=str,
)
def test_a_point_that_fails_has_no_mass(failure, options):
    x = vi.fit(FAILURES[failure], np.int64(2), progress=False, **options).sample(20_000, seeded())
    assert_close(torch.stack(torch.std_mean(x, 0)), torch.tensor([[0.5, 0.5], [1, 1]]), atol=0.05, rtol=0)


@pytest.mark.parametrize(("steps", "updates", "method"), [(None, 0, "gaussian"), (7, 7, "likelihood")])
def test_a_gaussian_takes_no_updates_unless_they_are_asked_for(steps, updates, method, monkeypatch, tmp_path):
    ticks = []
    monkeypatch.setattr(fitting.tqdm, "update", lambda bar: ticks.append(1))
    posterior = vi.fit(gaussian, 3, steps=steps, progress=False)
    assert posterior.diagnostic.ok and len(ticks) == updates
    posterior.save(path := tmp_path / "fit.safetensors")
    assert posterior.method == vi.Posterior.load(path).method == method


def test_training_stops_when_the_bound_stops_rising():
    def updates(rounds_of_gain):
        bounds = (min(k, rounds_of_gain) for k in range(1000))
        numbers, progress = zip(*paced(None, lambda: next(bounds)), strict=True)
        assert numbers == tuple(range(len(numbers))) and progress[-1] > 0.99
        return len(numbers)

    assert updates(0) <= 8 * ROUND < updates(3) < updates(1000) < 40 * ROUND


def test_a_funnel_keeps_its_neck_and_its_mouth(tmp_path):
    def funnel(x):
        return Normal(0, 3).log_prob(x[:, 0]) + Normal(0, (x[:, :1] / 2).exp()).log_prob(x[:, 1:]).sum(1)

    posterior = vi.fit(funnel, 2, progress=False)
    x = posterior.sample(20_000, seeded())
    assert posterior.diagnostic.ok
    assert (float(x[:, 0].mean()), float(x[:, 0].std())) == pytest.approx((0, 3), abs=0.3)
    assert float((x[:, 1:] / (x[:, :1] / 2).exp()).abs().median()) == pytest.approx(0.6745, rel=0.1)
    posterior.save(tmp_path / "fit.safetensors")
    assert torch.equal(vi.Posterior.load(tmp_path / "fit.safetensors").sample(20_000, seeded()), x)


def test_heavy_tails_keep_their_weight():
    x = vi.fit(lambda x: StudentT(3).log_prob(x).sum(1), 2, progress=False).sample(50_000, seeded())
    assert float((x.abs() > 3.182).float().mean()) == pytest.approx(0.05, abs=0.012)  # From a table of Student's t.


def test_a_fit_on_the_cpu_seeds_no_other_device(monkeypatch):
    for module in (torch.cuda, torch.mps):
        for name in ("manual_seed", "manual_seed_all", "set_rng_state"):
            monkeypatch.setattr(module, name, lambda *_: pytest.fail("It touched a GPU's state."), raising=False)
    assert vi.fit(gaussian, 2, steps=2, progress=False).sample(3).shape == (3, 2)
