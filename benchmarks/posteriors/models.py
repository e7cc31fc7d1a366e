"""The posteriors of the benchmarks, in torch as a user would write them: posteriordb's, and three with exact draws.

posteriordb (Magnusson et al., 2024) holds the data, and 10,000 reference draws from Stan's NUTS for each model.
"""

import json
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Cauchy,
    Gamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Transform,
    biject_to,
    constraints,
)
from torch.distributions.transforms import CatTransform

__all__ = ["NAMES", "Problem", "load_problem"]

REAL, POSITIVE, UNIT = constraints.real, constraints.positive, constraints.unit_interval
EXACT_DRAWS = 200_000


class Model(NamedTuple):
    """`log_prob` takes one parameter for each of `supports`, and `reported` turns them into the reference's."""

    log_prob: Callable[[Tensor], Tensor]
    supports: list[constraints.Constraint]
    reported: Callable[[Tensor], Tensor] = lambda p: p


class Problem(NamedTuple):
    model: Model
    reference: Tensor

    @property
    def dim(self) -> int:
        return len(self.model.supports)

    @property
    def transform(self) -> Transform:
        return CatTransform([biject_to(each) for each in self.model.supports], dim=-1, lengths=[1] * self.dim)


def regression(y: Tensor, columns: list[Tensor], prior: Callable[[Tensor, Tensor], Any] = lambda *_: 0) -> Model:
    """With an intercept. The parameters are the coefficients, and then the noise."""
    design = torch.stack([torch.ones_like(y), *columns])

    def log_prob(p: Tensor) -> Tensor:
        beta, sigma = p[:, :-1], p[:, -1]
        return Normal(beta @ design, sigma[:, None]).log_prob(y).sum(1) + prior(beta, sigma)

    return Model(log_prob, [REAL] * len(design) + [POSITIVE])


def earnings(data: Any) -> Model:
    return regression(data.earn, [data.height])


def kid_scores(data: Any) -> Model:
    columns = [data.mom_hs, data.mom_iq, data.mom_hs * data.mom_iq]
    return regression(data.kid_score, columns, lambda _, sigma: Cauchy(0, 2.5).log_prob(sigma))


def kilpisjarvi(data: Any) -> Model:
    prior = Normal(torch.tensor([data.pmualpha, data.pmubeta]), torch.tensor([data.psalpha, data.psbeta]))
    return regression(data.y, [data.x], lambda beta, _: prior.log_prob(beta).sum(1))


def mesquite(data: Any) -> Model:
    columns = [data.diam1, data.diam2, data.canopy_height, data.total_height, data.density, data.group]
    return regression(data.weight, columns)


def autoregression(data: Any) -> Model:
    def prior(beta: Tensor, sigma: Tensor) -> Tensor:
        return Normal(0, 10).log_prob(beta).sum(1) + Cauchy(0, 2.5).log_prob(sigma)

    return regression(data.y[data.K :], [data.y[data.K - lag : -lag] for lag in range(1, data.K + 1)], prior)


def arma(data: Any) -> Model:
    def log_prob(p: Tensor) -> Tensor:
        mu, phi, theta, sigma = p.T
        errors = [data.y[0] - mu - phi * mu]
        for surprise in data.y[1:, None] - mu - phi * data.y[:-1, None]:
            errors.append(surprise - theta * errors[-1])
        prior = Normal(0, 10).log_prob(mu) + Normal(0, 2).log_prob(p[:, 1:3]).sum(1) + Cauchy(0, 2.5).log_prob(sigma)
        return Normal(0, sigma).log_prob(torch.stack(errors)).sum(0) + prior

    return Model(log_prob, [REAL, REAL, REAL, POSITIVE])


def garch(data: Any) -> Model:
    """β₁ is a share of 1 - α₁."""

    def reported(p: Tensor) -> Tensor:
        return torch.cat([p[:, :3], p[:, 3:] * (1 - p[:, 2:3])], 1)

    def log_prob(p: Tensor) -> Tensor:
        mu, alpha0, alpha1, beta1 = reported(p).T
        variances = [torch.full_like(mu, data.sigma1**2)]
        for shock in alpha0 + alpha1 * (data.y[:-1, None] - mu).square():
            variances.append(shock + beta1 * variances[-1])
        return Normal(mu, torch.stack(variances).sqrt()).log_prob(data.y[:, None]).sum(0) + (1 - alpha1).log()

    return Model(log_prob, [REAL, POSITIVE, UNIT, UNIT], reported)


def mixture(data: Any) -> Model:
    """The second mean is given by its gap from the first."""

    def reported(p: Tensor) -> Tensor:
        return torch.cat([p[:, :2].cumsum(1), p[:, 2:]], 1)

    def log_prob(p: Tensor) -> Tensor:
        mu, sigma, theta = reported(p).split(2, 1)
        parts = Normal(mu[..., None], sigma[..., None]).log_prob(data.y)
        prior = Normal(0, 2).log_prob(torch.cat([mu, sigma], 1)).sum(1) + Beta(5.0, 5.0).log_prob(theta[:, 0])
        return torch.logaddexp(theta.log() + parts[:, 0], (1 - theta).log() + parts[:, 1]).sum(1) + prior

    return Model(log_prob, [REAL, POSITIVE, POSITIVE, POSITIVE, UNIT], reported)


def _kernel(x: Tensor, p: Tensor, diagonal: Tensor | float) -> Tensor:
    length, height = p.T[:2, :, None, None]
    return height**2 * (-(x[:, None] - x).square() / (2 * length**2)).exp() + diagonal * torch.eye(len(x))


def _kernel_prior(p: Tensor) -> Tensor:
    return Gamma(25.0, 4.0).log_prob(p[:, 0]) + Normal(0, 2).log_prob(p[:, 1])


def gp_regression(data: Any) -> Model:
    def log_prob(p: Tensor) -> Tensor:
        outputs = MultivariateNormal(torch.zeros_like(data.y), _kernel(data.x, p, p[:, 2, None, None]))
        return outputs.log_prob(data.y) + _kernel_prior(p) + Normal(0, 1).log_prob(p[:, 2])

    return Model(log_prob, [POSITIVE] * 3)


def gp_poisson(data: Any) -> Model:
    """The latent function is whitened. Its kernel is nearly singular, and needs float64."""

    def reported(p: Tensor) -> Tensor:
        root = torch.linalg.cholesky(_kernel(data.x.double(), p := p.double(), 1e-10))
        return torch.cat([p[:, :2], (root @ p[:, 2:, None])[..., 0]], 1)

    def log_prob(p: Tensor) -> Tensor:
        counts = Poisson(reported(p)[:, 2:].exp())
        return counts.log_prob(data.k).sum(1) + _kernel_prior(p) + Normal(0, 1).log_prob(p[:, 2:]).sum(1)

    return Model(log_prob, [POSITIVE] * 2 + [REAL] * data.N, reported)


def eight_schools(data: Any) -> Model:
    """The centred form. The reference draws are from the other, which has the same posterior."""

    def log_prob(p: Tensor) -> Tensor:
        theta, mu, tau = p.split([data.J, 1, 1], 1)
        schools = Normal(mu, tau).log_prob(theta) + Normal(theta, data.sigma).log_prob(data.y)
        return schools.sum(1) + (Normal(0, 5).log_prob(mu) + Cauchy(0, 5).log_prob(tau))[:, 0]

    return Model(log_prob, [REAL] * (data.J + 1) + [POSITIVE])


def hidden_markov(data: Any) -> Model:
    """Two states: each one's chance of going to the first, the first one's mean, and the gap to the second's."""

    def reported(p: Tensor) -> Tensor:
        return torch.cat([torch.stack([p[:, :2], 1 - p[:, :2]], 2).flatten(1), p[:, 2:].cumsum(1)], 1)

    def log_prob(p: Tensor) -> Tensor:
        moves, mu = reported(p).split(4, 1)
        moves, (forward, *emissions) = moves.view(-1, 2, 2).log(), Normal(mu, 1).log_prob(data.y[:, None, None])
        for emission in emissions:
            forward = torch.logaddexp(*(forward[..., None] + moves).unbind(1)) + emission
        return forward.logsumexp(1) + Normal(torch.tensor([3.0, 10.0]), 1).log_prob(mu).sum(1)

    return Model(log_prob, [UNIT, UNIT, POSITIVE, POSITIVE], reported)


def lotka_volterra(data: Any) -> Model:
    """Hares and lynxes, by two steps of Runge-Kutta a year on the logarithms of their numbers."""

    def log_prob(p: Tensor) -> Tensor:
        (alpha, beta, gamma, delta), start, sigma = p[:, :4].T, p[:, 4:6], p[:, 6:]
        growth, coupling = torch.stack([alpha, -gamma], 1), torch.stack([-beta, delta], 1)

        def slope(z: Tensor) -> Tensor:
            return growth + coupling * z.exp().flip(1)

        path = [start.log()]
        for _ in range(2 * data.N):
            a = slope(z := path[-1])
            b = slope(z + a / 4)
            c = slope(z + b / 4)
            path.append(z + (a + 2 * (b + c) + slope(z + c / 2)) / 12)
        seen = LogNormal(torch.stack(path[::2]), sigma).log_prob(torch.cat([data.y_init[None], data.y])[:, None])
        rates = Normal(torch.tensor([1, 0.05, 1, 0.05]), torch.tensor([0.5, 0.05, 0.5, 0.05])).log_prob(p[:, :4])
        rest = LogNormal(math.log(10), 1).log_prob(start) + LogNormal(-1, 1).log_prob(sigma)
        return seen.sum((0, 2)) + rates.sum(1) + rest.sum(1)

    return Model(log_prob, [POSITIVE] * 8)


def banana(noise: Callable[[int], Tensor]) -> Problem:
    def log_prob(x: Tensor) -> Tensor:
        return -0.5 * (x[:, 0] / 2) ** 2 - 0.5 * ((x[:, 1] - 0.5 * x[:, 0] ** 2 + 2) / 0.7) ** 2

    a, b = noise(2).T
    return Problem(Model(log_prob, [REAL] * 2), torch.stack([2 * a, 2 * a**2 - 2 + 0.7 * b], 1))


def funnel(noise: Callable[[int], Tensor]) -> Problem:
    """Neal's, in ten dimensions. The nine that fan out are compared by asinh: their own scale rests on a few draws."""

    def log_prob(x: Tensor) -> Tensor:
        return Normal(0, 3).log_prob(x[:, 0]) + Normal(0, (x[:, :1] / 2).exp()).log_prob(x[:, 1:]).sum(1)

    def reported(x: Tensor) -> Tensor:
        return torch.cat([x[:, :1], x[:, 1:].asinh()], 1)

    v, z = noise(10).split([1, 9], 1)
    return Problem(Model(log_prob, [REAL] * 10, reported), reported(torch.cat([3 * v, (1.5 * v).exp() * z], 1)))


def student_t(noise: Callable[[int], Tensor]) -> Problem:
    """Five independent coordinates with five degrees of freedom."""
    draws = noise(5) / noise(25).view(-1, 5, 5).square().mean(2).sqrt()
    return Problem(Model(lambda x: StudentT(5).log_prob(x).sum(1), [REAL] * 5), draws)


# By the name of the reference posterior, which starts with that of its data.
POSTERIORDB = {
    "earnings-earn_height": earnings,
    "kidiq-kidscore_interaction": kid_scores,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "mesquite-mesquite": mesquite,
    "arK-arK": autoregression,
    "arma-arma11": arma,
    "garch-garch11": garch,
    "low_dim_gauss_mix-low_dim_gauss_mix": mixture,
    "gp_pois_regr-gp_regr": gp_regression,
    "gp_pois_regr-gp_pois_regr": gp_poisson,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "hmm_example-hmm_example": hidden_markov,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
}
_REFERENCES = {make.__name__: name for name, make in POSTERIORDB.items()}
_EXACT = {make.__name__: make for make in (banana, funnel, student_t)}
NAMES = [*_REFERENCES, *_EXACT]


def _unzipped(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def load_problem(name: str, posteriordb: Path) -> Problem:
    """`posteriordb` is a clone of github.com/stan-dev/posteriordb."""
    if name in _EXACT:
        generator = torch.Generator().manual_seed(0)
        return _EXACT[name](lambda dim: torch.randn(EXACT_DRAWS, dim, generator=generator))
    reference, root = _REFERENCES[name], posteriordb / "posterior_database"
    data = _unzipped(root / "data" / "data" / f"{reference.split('-')[0]}.json.zip")
    data = {key: torch.tensor(value).float() if isinstance(value, list) else value for key, value in data.items()}
    chains = _unzipped(root / "reference_posteriors" / "draws" / "draws" / f"{reference}.json.zip")
    draws = torch.cat([torch.tensor(list(chain.values())).T for chain in chains])
    return Problem(POSTERIORDB[reference](SimpleNamespace(**data)), draws)
