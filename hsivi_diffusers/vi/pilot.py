"""A first look at a density: where its mass lies and on what scales, so that the layers can work in standard units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.vi.target import CONSTRAIN, LogDensity, value_and_score

ITERATIONS = 150
# A mode with less than e^-7 of the largest one's mass is left out.
NEGLIGIBLE = 7
BOUNDLESS = 1e15  # A Gaussian that grows this wide, or goes this far, has found no mass to stop at.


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


def _elbo(log_density: LogDensity, mean: Tensor, root: Tensor, z: Tensor, lenient: bool = False) -> Tensor:
    """Each Gaussian's, from the points mean + root · z. One bad point makes it -inf, unless it is `lenient`."""
    with torch.no_grad():
        x = mean[:, None] + z @ root.mT
        values = (log_density(x.flatten(0, 1)).view(len(x), -1) if lenient else log_density(x)).double()
    values = values.where(values.isfinite(), torch.nan).nanmean(1) if lenient else values.mean(1)
    return (values + torch.linalg.slogdet(root).logabsdet).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _step(log_density: LogDensity, mean: Tensor, root: Tensor, z: Tensor, step_size: float) -> tuple[Tensor, ...]:
    """One natural-gradient step on the ELBO of each N(mean, root rootᵀ). Also returns the ELBO, and its gain.

    With z whitened exactly, -E[∇ log p · zᵀ] is the mean Hessian of -log p, without noise if p is Gaussian. So this
    is Newton's method, which minds neither how far off the mass is nor how different its scales are.
    """
    value, score = value_and_score(log_density, mean[:, None] + z @ root.mT)
    elbo, score = value.double().mean(1) + torch.linalg.slogdet(root).logabsdet, score.double() @ root
    hessian = -score.mT @ z / len(z)
    curvature, axes = torch.linalg.eigh((hessian + hessian.mT).nan_to_num(0, 0, 0) / 2)
    precision = ((1 - step_size) + step_size * curvature.abs()).clamp(min=0.25)
    root_to = root @ (axes * precision.rsqrt()[:, None]) @ axes.mT
    shift = step_size * (root @ (axes / precision[:, None]) @ axes.mT @ score.mean(1)[..., None]).squeeze(2)
    # A Gaussian that reaches a point without mass shrinks, and keeps its mean.
    pending, gain = elbo.isfinite(), torch.zeros_like(elbo)
    mean, root = mean.clone(), root.where(pending[:, None, None], 0.7 * root)
    for share in (1, 1 / 4, 1 / 16, 1 / 256):  # Shorten the steps that overshoot.
        if not pending.any():
            break
        means, roots = (mean + share * shift)[pending], root.lerp(root_to, share)[pending]
        gain[pending] = _elbo(log_density, means, roots, z) - elbo[pending]
        good = pending & (gain > -0.05)
        mean[good], root[good] = means[good[pending]], roots[good[pending]]
        pending = pending & ~good
    root[pending] *= 0.7
    return mean, root, elbo, gain.clamp(min=0)


def _standard_points(count: int, like: Tensor) -> Tensor:
    """Normal draws in mirrored pairs, whose mean is exactly 0 and whose covariance is exactly I."""
    z = torch.randn(count // 2, like.shape[1], dtype=torch.float64, device=like.device)
    z = torch.linalg.solve_triangular(torch.linalg.cholesky(z.T @ z / len(z)).T, z, upper=True, left=False)
    return torch.cat([z, -z])


def _distinct(mean: Tensor, root: Tensor, order: list[int]) -> list[int]:
    """The Gaussians that do not sit on one earlier in `order`."""
    apart = torch.linalg.solve_ex(root, (mean[None] - mean[:, None]).mT).result.norm(dim=1).tolist()
    kept: list[int] = []
    for k in order:
        if all(max(apart[j][k], apart[k][j]) > 2 for j in kept):
            kept.append(k)
    return kept


def _search(log_density: LogDensity, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Step each Gaussian until it settles, meets a better one, or falls too far behind to catch up."""
    count, dim = mean.shape
    root = 0.1 * torch.eye(dim, dtype=torch.float64).repeat(count, 1, 1)
    elbo, pace, calm = torch.zeros(3, count, dtype=torch.float64)
    for iteration in range(ITERATIONS):
        if not (moving := calm < 6).any():
            break
        z = _standard_points(2 * dim + 12, mean)
        mean[moving], root[moving], elbo[moving], gain = _step(log_density, mean[moving], root[moving], z, 0.5)
        pace[moving] = (pace[moving] / 2).maximum(gain)
        calm[moving] = (calm[moving] + 1) * (gain < 0.1 + 0.02 * dim)
        if max(mean[elbo.argmax()].abs().max(), root[elbo.argmax()].abs().max()) > BOUNDLESS:
            raise HSIVIError(
                f"log_prob does not fall off in some direction, so it has no finite mass. Check its sign, and that "
                f"every parameter has a prior or data that bound it. {CONSTRAIN}"
            )
        if iteration >= 8:
            hopeful = (elbo + pace * (ITERATIONS - iteration) >= elbo.max() - 10 * NEGLIGIBLE) | ~elbo.isfinite()
            kept = _distinct(mean, root, [k for k in elbo.argsort(descending=True).tolist() if hopeful[k]])
            mean, root, elbo, pace, calm = (each[kept] for each in (mean, root, elbo, pace, calm))
    return mean, root


def fit_pilot(log_density: LogDensity, starts: Tensor) -> Pilot:
    """Fit a Gaussian from each of the points `starts` (K, D) by variational inference, and merge those that meet."""
    (mean, root), count = _search(log_density, starts.double().clone()), 4 * starts.shape[1] + 128
    for iteration in range(16):  # Falling step sizes average the noise away.
        mean, root, elbo, _ = _step(log_density, mean, root, _standard_points(count, mean), 1 / (iteration / 2 + 2))
        if iteration == 3 and elbo.isfinite().any():
            mean, root = (each[elbo >= elbo.max() - 10 * NEGLIGIBLE] for each in (mean, root))
    elbo = _elbo(log_density, mean, root, _standard_points(count + 1024, mean), lenient=True)
    order = elbo.argsort(descending=True)
    kept = _distinct(mean, root, order[elbo[order] >= elbo.max() - NEGLIGIBLE].tolist())
    return Pilot(elbo[kept].softmax(0), mean[kept], root[kept] @ root[kept].mT)
