"""A first look at a density: where its mass lies and on what scales, so that the layers can work in standard units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from hsivi_diffusers.vi.target import LogDensity, require_finite, value_and_score

__all__ = ["Pilot", "fit_pilot"]

ITERATIONS = 150
# A mode with less than e^-7 of the largest one's mass is left out.
NEGLIGIBLE = 7


class Pilot(NamedTuple):
    """One Gaussian for each mode found, in float64: weights (K,), means (K, D) and covariances (K, D, D)."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.means

    @property
    def within(self) -> Tensor:
        """The covariance within a mode, on average."""
        return torch.einsum("k,kij->ij", self.weights, self.covariances)

    @property
    def covariance(self) -> Tensor:
        offsets = self.means - self.mean
        return self.within + offsets.T * self.weights @ offsets

    def mixture(self) -> MixtureSameFamily:
        return MixtureSameFamily(Categorical(self.weights), MultivariateNormal(self.means, self.covariances))


def _expectation(log_density: LogDensity, mean: Tensor, root: Tensor, z: Tensor) -> Tensor:
    """Each Gaussian's mean log density at mean + root · z, or -inf where that is not finite."""
    with torch.no_grad():
        values = log_density((mean[:, None] + z @ root.mT).flatten(0, 1)).double().view(len(mean), -1).mean(1)
    return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _step(log_density: LogDensity, mean: Tensor, root: Tensor, z: Tensor, rate: float) -> tuple[Tensor, Tensor, Tensor]:
    """One natural-gradient step on the ELBO of each N(mean, root rootᵀ). Also returns the ELBO that it gained.

    With z whitened exactly, -E[∇ log p · zᵀ] is the mean Hessian of -log p, without noise if p is Gaussian. So this
    is Newton's method, which minds neither how far off the mass is nor how different its scales are.
    """
    value, score = value_and_score(log_density, (mean[:, None] + z @ root.mT).flatten(0, 1))
    require_finite(value, score, "on the way to the posterior's mass")
    score, value = score.double().view(len(mean), *z.shape) @ root, value.double().view(len(mean), -1).mean(1)
    hessian = -score.mT @ z / len(z)
    curvature, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    precision = ((1 - rate) + rate * curvature.abs()).clamp(min=0.25)
    root_to = root @ (axes * precision.rsqrt()[:, None]) @ axes.mT
    shift = rate * (root @ (axes / precision[:, None]) @ axes.mT @ score.mean(1)[..., None]).squeeze(2)
    gain, pending = torch.zeros_like(value), torch.ones_like(value, dtype=torch.bool)
    mean, root, entropy = mean.clone(), root.clone(), torch.linalg.slogdet(root).logabsdet
    for share in (1, 1 / 4, 1 / 16, 1 / 256):  # Shorten the steps that overshoot.
        means, roots = (mean + share * shift)[pending], root.lerp(root_to, share)[pending]
        gain[pending] = _expectation(log_density, means, roots, z) + torch.linalg.slogdet(roots).logabsdet
        gain[pending] -= (value + entropy)[pending]
        good = pending & (gain > -0.05)
        mean[good], root[good] = means[good[pending]], roots[good[pending]]
        if not (pending := pending & ~good).any():
            break
    return mean, root, gain


def _standard_points(count: int, like: Tensor) -> Tensor:
    """Normal draws in mirrored pairs, whose mean is exactly 0 and whose covariance is exactly I."""
    z = torch.randn(count // 2, like.shape[1], dtype=torch.float64, device=like.device)
    z = torch.linalg.solve_triangular(torch.linalg.cholesky(z.T @ z / len(z)).T, z, upper=True, left=False)
    return torch.cat([z, -z])


def _distinct(mean: Tensor, root: Tensor, order: list[int]) -> list[int]:
    """The Gaussians that do not sit on one earlier in `order`."""
    apart = torch.linalg.solve(root, (mean[None] - mean[:, None]).mT).norm(dim=1).tolist()
    kept: list[int] = []
    for k in order:
        if all(max(apart[j][k], apart[k][j]) > 2 for j in kept):
            kept.append(k)
    return kept


def fit_pilot(log_density: LogDensity, starts: Tensor) -> Pilot:
    """Fit a Gaussian from each of the points `starts` (K, D) by variational inference, and merge those that meet."""
    mean, dim = starts.double(), starts.shape[1]
    root = 0.1 * torch.eye(dim, dtype=torch.float64, device=mean.device).repeat(len(mean), 1, 1)
    count, settled = 4 * dim + 32, 0
    for iteration in range(ITERATIONS):
        mean, root, gain = _step(log_density, mean, root, _standard_points(count, mean), 0.5)
        if iteration >= 8:
            kept = _distinct(mean, root, list(range(len(mean))))
            mean, root = mean[kept], root[kept]
        settled = settled + 1 if gain.max() < 0.1 + 0.01 * dim else 0
        if settled == 10:
            break
    for iteration in range(20):  # Falling rates average the noise away.
        mean, root, _ = _step(log_density, mean, root, _standard_points(count + 256, mean), 1 / (iteration + 3))
    elbo = _expectation(log_density, mean, root, _standard_points(count + 1024, mean))
    elbo += torch.linalg.slogdet(root).logabsdet
    order = elbo.argsort(descending=True)
    kept = _distinct(mean, root, order[elbo[order] >= elbo.max() - NEGLIGIBLE].tolist())
    return Pilot(elbo[kept].softmax(0), mean[kept], root[kept] @ root[kept].mT)
