"""The objectives, in their epsilon form (appendix C.4). Each returns one loss per sample, a mean over coordinates.

A score S at a rung with noise σ is written as the noise estimate -σ S; with σ = 1 that is just the negative score.
At a draw x = mean + std · ε from a layer:

    target        -σ ∇ log p_t(x), which is what a pretrained noise predictor gives
    critic        the current estimate of -σ ∇ log q_t(x), for the layer's marginal
    conditional   -σ ∇ log q_t(x | x_{t+1}) = σ ε / std
"""

import math

from torch import Tensor

from hsivi_diffusers.scheduling_hsivi import Gaussian


def _mean(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)


def conditional_noise(layer: Gaussian, noise: Tensor, sigma: Tensor | float) -> Tensor:
    """σ ε / std."""
    return sigma * noise / layer.std


def critic_loss(critic: Tensor, conditional: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Denoising score matching (Proposition 1, second line): least when the critic is the marginal's noise estimate."""
    return _mean(weight * (critic - conditional.detach()).square())


def score_matching_loss(critic: Tensor, target: Tensor, conditional: Tensor) -> Tensor:
    """HSIVI-SM (Proposition 1, first line): 2 d · (conditional - target) - ‖d‖², with d = critic - target.

    At the optimal critic, its expectation is σ² times the Fisher divergence of q_t from p_t, and so is its gradient's,
    provided that it flows through the inputs of both the critic and the target.
    """
    gap = critic - target
    return _mean(2 * gap * (conditional - target) - gap.square())


def lower_bound_loss(critic: Tensor, target: Tensor, x: Tensor) -> Tensor:
    """Score-only HSIVI-LB (appendix C.1), with the critic for the marginal's score: stopgrad(target - critic) · x.

    At the optimal critic, its gradient is σ times that of KL(q_t ‖ p_t). Its value means nothing.
    """
    return _mean((target - critic).detach() * x)


def k_sample_loss(layers: Gaussian, target: Tensor, x: Tensor) -> Tensor:
    """HSIVI-LB by the K-sample bound (equation 2), which needs no critic. Here σ = 1.

    `layers` holds K + 1 conditionals on independent inputs, and each x was drawn from one of them. log p_t enters by
    its score alone (appendix C.1), so the gradient is the bound's though the value is not.
    """
    log_marginal = layers.pairwise_log_prob(x).logsumexp(1) - math.log(len(layers.mean))
    return _mean(target.detach() * x) + log_marginal / x[0].numel()
