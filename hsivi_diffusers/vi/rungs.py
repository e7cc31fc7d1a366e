"""The bridges of a posterior fit, as what each layer is trained on: a frame, and a score within that frame."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from hsivi_diffusers.core.bridge import geometric
from hsivi_diffusers.core.layers import Gaussian, diffuse
from hsivi_diffusers.vi.mcmc import moments
from hsivi_diffusers.vi.pilot import Pilot, fit_pilot
from hsivi_diffusers.vi.target import LogDensity

__all__ = ["Rung", "diffusion_rungs", "geometric_rungs"]

BROADER = 3
INNER_SAMPLES = 32


class Rung(NamedTuple):
    """p_t in the frame x = loc + scale · z, in which it has about zero mean and unit covariance.

    Args:
        log_density: Of z, unnormalised.
        width: (D,), the standard deviation of z within one mode.
    """

    log_density: LogDensity
    loc: Tensor
    scale: Tensor
    width: Tensor


def _framed(log_density: LogDensity, pilot: Pilot) -> Rung:
    loc, covariance = moments(log_density, pilot)
    scale = torch.linalg.cholesky(covariance)
    inverse = torch.linalg.inv(scale)
    width = (inverse @ pilot.within @ inverse.T).diagonal().sqrt().clamp(max=1).float()
    return Rung(lambda z: log_density(loc + z.double() @ scale.T).float(), loc, scale, width)


def _between(base: LogDensity, target: LogDensity, weight: float) -> LogDensity:
    return lambda x: geometric(base(x), target(x), weight)


def _levelled(broad: MultivariateNormal, pilot: Pilot, softness: float) -> LogDensity:
    """`broad`, raised or lowered around each mode to that mode's own height.

    Every rung then gives each mode its true share. Plain tempering evens the shares out, and the modes have parted
    before the later layers could put that right.
    """
    if len(pilot.weights) == 1:
        return broad.log_prob
    modes = MultivariateNormal(pilot.means, pilot.covariances, validate_args=False)
    peaks = modes.log_prob(pilot.means)
    lifts = pilot.weights.log() + peaks - broad.log_prob(pilot.means)
    return lambda x: broad.log_prob(x) + (softness * (modes.log_prob(x[..., None, :]) - peaks)).softmax(-1) @ lifts


def geometric_rungs(target: LogDensity, pilot: Pilot, num_layers: int, base: LogDensity | None) -> list[Rung]:
    """Example 1. From a given base, λ_t = 1 - t / T as in the paper.

    Otherwise the base is a Gaussian broader than the target, since a layer draws mass in more readily than it
    spreads it out. Then λ falls geometrically, far enough for the first rung's modes to overlap: a layer can only
    share mass out between modes that still touch.
    """
    rungs = [bottom := _framed(target, pilot)]
    weights = [1 - t / num_layers for t in range(1, num_layers)]
    if base is None:
        narrowest = float(torch.linalg.eigvals(torch.linalg.solve(pilot.covariance, pilot.within)).real.min())
        weights = [min(1 / num_layers, 4 * narrowest) ** (t / (num_layers - 1)) for t in range(1, num_layers)]
        broad = MultivariateNormal(bottom.loc, scale_tril=BROADER * bottom.scale, validate_args=False)
        base = _levelled(broad, pilot, min(weights, default=1))
    for weight in weights:
        log_density = _between(base, target, weight)
        rungs.append(_framed(log_density, fit_pilot(log_density, pilot.means)))
    return rungs


def diffusion_rungs(target: LogDensity, pilot: Pilot, num_layers: int) -> list[Rung]:
    """Example 2 in the target's frame, with ᾱ_t = 1 - (t / T)²."""
    bottom = _framed(target, pilot)
    inverse = torch.linalg.inv(bottom.scale)
    modes = Pilot(pilot.weights, (pilot.means - bottom.loc) @ inverse.T, inverse @ pilot.covariances @ inverse.T)
    rungs = [bottom]
    for t in range(1, num_layers):
        abar = bottom.width.new_tensor(1 - (t / num_layers) ** 2)
        width = diffuse(Gaussian(0 * bottom.width, bottom.width), abar.new_ones(()), abar).std
        rungs.append(bottom._replace(log_density=_diffused(bottom.log_density, modes, float(abar)), width=width))
    return rungs


def _diffused(log_density: LogDensity, pilot: Pilot, abar: float) -> LogDensity:
    """An estimate of log p_t(y) = log ∫ p(z) N(y; √ᾱ z, (1 - ᾱ) I) dz, by importance sampling.

    Were p the pilot's mixture g, then p_t and the law of z given y would be Gaussian mixtures too. So draw z from
    each part of that law, and weigh it by p(z) / g(z). It is exact for well-separated Gaussian modes.
    """
    eye = torch.eye(pilot.means.shape[1], dtype=torch.float64, device=pilot.means.device)
    noisy = MultivariateNormal(abar**0.5 * pilot.means, abar * pilot.covariances + (1 - abar) * eye)
    gain = abar**0.5 * pilot.covariances @ noisy.precision_matrix
    root = torch.linalg.cholesky((1 - abar) / abar**0.5 * (gain + gain.mT) / 2)
    mixture, pairs = pilot.mixture(), max(1, INNER_SAMPLES // (2 * len(pilot.weights)))

    def estimate(y: Tensor) -> Tensor:
        y = y.double()[:, None]
        centres = pilot.means + torch.einsum("kij,nkj->nki", gain, y - noisy.mean)
        offsets = torch.einsum("kij,mnkj->mnki", root, torch.randn(pairs, *centres.shape).to(y))
        z = (centres + torch.cat([offsets, -offsets])).flatten(0, 2)
        ratios = (log_density(z) - mixture.log_prob(z)).view(2 * pairs, len(y), -1)
        return (ratios + pilot.weights.log() + noisy.log_prob(y)).logsumexp((0, 2)).float()

    return estimate
