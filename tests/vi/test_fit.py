import json
import math

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.distributions import Dirichlet, Gamma, Normal, biject_to, constraints, transforms
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, vi
from hsivi_diffusers.vi.mcmc import MarkovChains, diagnose
from hsivi_diffusers.vi.pilot import fit_pilot
from hsivi_diffusers.vi.target import value_and_score
from hsivi_diffusers.vi.training import diffusion_rungs
from tests.manual import DOCS, blocks
from tests.models import seeded

QUICK = {"num_layers": 2, "steps": 150, "progress": False}


def banana(x):
    return -0.5 * x[..., 0] ** 2 - 2 * (x[..., 1] - 0.5 * x[..., 0] ** 2) ** 2


def banana_draws(count):
    first, noise = torch.randn(2, count, generator=seeded())
    return torch.stack([first, 0.5 * first**2 + 0.5 * noise], 1)


def two_modes(x):
    return torch.logaddexp(
        math.log(0.25) - 0.5 * (x - 4).square().sum(-1), math.log(0.75) - 0.5 * (x + 3).square().sum(-1)
    )


def test_a_far_off_posterior_with_unequal_scales_needs_no_tuning():
    scales, mean = torch.logspace(-2, 1, 12).double(), 300 * torch.randn(12, generator=seeded()).double()
    whiten = torch.linalg.qr(torch.randn(12, 12, generator=seeded()).double()).Q / scales
    posterior = vi.fit(lambda x: -0.5 * (x @ whiten - mean @ whiten).square().sum(1), 12, **QUICK)
    z = (posterior.sample(20_000, seeded()) - mean) @ whiten
    assert posterior.diagnostic.ok and z.mean(0).abs().max() < 0.06
    assert_close(z.T.cov(), torch.eye(12).double(), atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "sm"},
        {"bound_samples": 0},
        {"training": "joint"},
        {"bridge": "diffusion"},
        {"num_layers": 1},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:POOR FIT")  # So short a fit is near the limit on scales.
def test_each_variant_learns_a_curve_that_no_gaussian_has(options):
    assert_is_the_banana(vi.fit(banana, 2, **QUICK | options).sample(20_000, seeded()))


def test_the_manuals_examples_fit_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, (first, second) = {}, blocks(DOCS / "posteriors.md", "python")
    exec(first, names)
    assert names["posterior"].diagnostic.ok and names["posterior"].method == "likelihood"
    assert_is_the_banana(names["draws"])
    exec(second, names)
    std, mean = torch.std_mean(names["posterior"].sample(20_000, seeded()), 0)  # Of N(0, 1) and Gamma(3, 1).
    assert [*mean.tolist(), *std.tolist()] == pytest.approx([0, 3, 1, 3**0.5], abs=0.1)


def assert_is_the_banana(x):
    residual = x[:, 1] - 0.5 * x[:, 0] ** 2  # Its deviation is 1.1 under a Gaussian with the right moments.
    assert (float(residual.mean()), float(residual.std())) == pytest.approx((0, 0.5), abs=0.08)
    assert float(x[:, 0].std()) == pytest.approx(1, abs=0.2)


def test_separate_modes_get_their_own_shares():
    posterior = vi.fit(two_modes, 2, **QUICK | {"num_layers": 3})
    x = posterior.sample(20_000, seeded())
    assert posterior.method == "hsivi"
    assert float((x[:, 0] > 0.5).float().mean()) == pytest.approx(0.25, abs=0.04)


def test_each_layer_matches_its_rung_of_the_geometric_bridge():
    posterior = vi.fit(lambda x: -2 * (x[:, 0] - 3) ** 2, 1, base=Normal(0.0, 1.0), **QUICK | {"num_layers": 3})
    weight = torch.tensor([1, 2 / 3, 1 / 3])
    precision = 4 * weight + (1 - weight)
    std, mean = torch.std_mean(posterior.sample_layers(20_000, seeded())[..., 0], 1)
    assert_close((mean, std), (12 * weight / precision, precision.rsqrt()), atol=0.04, rtol=0)


def test_the_diffusion_bridge_has_the_diffused_mixtures_score():
    torch.manual_seed(0)
    bottom, rung = diffusion_rungs(two_modes, fit_pilot(two_modes, torch.tensor([[-1.0], [2.0]])), 2)
    y, scale = torch.linspace(-2, 2, 9)[:, None], float(bottom.scale)
    modes = Normal(0.75**0.5 * (torch.tensor([4, -3]) - float(bottom.loc)) / scale, (0.75 / scale**2 + 0.25) ** 0.5)
    exact = value_and_score(lambda y: (modes.log_prob(y) + torch.tensor([0.25, 0.75]).log()).logsumexp(1), y)[1]
    assert_close(value_and_score(rung.log_density, y)[1], exact, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("target", "transform"),
    [
        (Gamma(torch.tensor([3.0]), 2.0), constraints.positive),
        (Dirichlet(torch.tensor([2.0, 3, 5])), biject_to(constraints.simplex)),
    ],
    ids=["positive", "simplex"],
)
def test_constrained_parameters_are_fitted_and_stored(target, transform, tmp_path):
    def log_prob(x):
        return target.log_prob(x).reshape(len(x))

    posterior = vi.fit(log_prob, len(target.mean), transform=transform, **QUICK)
    x = posterior.sample(20_000, seeded())
    assert target.support.check(x).all()
    assert_close(torch.std_mean(x, 0), (target.stddev, target.mean), rtol=0.07, atol=0)
    posterior.save(tmp_path / "fit.safetensors")
    loaded = vi.Posterior.load(tmp_path / "fit.safetensors")
    assert torch.equal(loaded.sample(20_000, seeded()), x) and loaded.diagnostic == posterior.diagnostic


def test_what_cannot_be_loaded_is_explained(tmp_path):
    class Mine(transforms.ExpTransform):
        pass

    path = tmp_path / "fit.safetensors"
    vi.fit(lambda x: (9 * x.log() - x).sum(1), 1, transform=Mine(), num_layers=1, steps=1).save(path)
    with pytest.raises(HSIVIError, match="your own Mine"):
        vi.Posterior.load(path)
    assert (vi.Posterior.load(path, Mine()).sample(9) > 0).all()
    save_file(load_file(path), tmp_path / "newer", {"hsivi_posterior": json.dumps({"format_version": 99})})
    with pytest.raises(HSIVIError, match="Upgrade"):
        vi.Posterior.load(tmp_path / "newer")


def test_the_diagnostic_passes_exact_draws_and_fails_wrong_ones():
    torch.manual_seed(0)

    def ok(log_density, draws):
        pilot = fit_pilot(log_density, 3 * torch.randn(16, 2))
        return diagnose(draws.double(), MarkovChains(log_density, draws[:512], pilot).settle(80)).ok

    exact = banana_draws(3000)
    assert ok(banana, exact)
    assert not ok(banana, 0.7 * exact) and not ok(banana, exact.mean(0) + exact.std(0) * torch.randn(3000, 2))
    assert not ok(two_modes, torch.randn(3000, 2) - 3)


def test_a_poor_fit_warns_and_a_seed_repeats_it():
    state = torch.get_rng_state()
    with pytest.warns(UserWarning, match="POOR FIT"):
        a, b = (vi.fit(two_modes, 2, num_layers=1, steps=1, seed=3) for _ in range(2))
    assert torch.equal(a.sample(9, seeded()), b.sample(9, seeded())) and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("log_prob", "options", "message"),
    [
        (lambda x: -x.square(), {}, r"into \(128, 2\), not \(128,\)"),
        (lambda x: -x.square().sum(), {}, "must map"),
        (lambda x: -x.detach().square().sum(1), {}, "no gradient"),
        (lambda x: x.numpy().sum(1), {}, "gradient"),
        (lambda x: x.sum(1), {}, "no finite mass"),
        (lambda x: (-x.square() - 1).log().sum(1), {}, "usable at none.*not finite"),
        (lambda x: x[:, 5], {}, "usable at none.*out of bounds"),
        (lambda x: (0.1 * x.log() - x).sum(1), {"steps": 1}, "not finite.*own draws.*transform"),
        (banana, {"objective": "ml", "bridge": "diffusion"}, "takes no bridge"),
        (banana, {"base": Normal(torch.zeros(3), 1.0)}, "vectors of 2"),
        (banana, {"objective": "kl"}, "one of: sm, lb"),
        (banana, {"num_layers": 0}, "at least 1"),
    ],
)
def test_bad_input_is_explained(log_prob, options, message):
    with pytest.raises(HSIVIError, match=message):
        vi.fit(log_prob, 2, **options)
