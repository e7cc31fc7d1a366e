"""What a network predicts, as a linear map to the noise ε in x = √ᾱ x₀ + √(1 - ᾱ) ε."""

import torch
from torch import Tensor

__all__ = ["PREDICTION_TYPES", "noise_map", "predicted_mix"]

PREDICTION_TYPES = ("epsilon", "v_prediction", "sample")


def predicted_mix(prediction_type: str, abar: Tensor) -> tuple[Tensor, Tensor]:
    """The (p, q) for which one of Diffusers' prediction types is p x₀ + q ε."""
    zero, one = torch.zeros_like(abar), torch.ones_like(abar)
    mixes = {"epsilon": (zero, one), "v_prediction": (-(1 - abar).sqrt(), abar.sqrt()), "sample": (one, zero)}
    return mixes[prediction_type]


def noise_map(p: Tensor, q: Tensor, abar: Tensor) -> Tensor:
    """For an output of p x₀ + q ε at each of K levels, the (K, 2) rows (a, b) for which ε = a x + b output."""
    return torch.stack([-p, abar.sqrt()], 1) / (q * abar.sqrt() - p * (1 - abar).sqrt())[:, None]
