"""One kind of noise schedule for every teacher.

A teacher is trained on z = α x₀ + σ ε. Its network is given a multiple of z and some function of the level, and it
predicts a mix p x₀ + q ε. Dividing z by √(α² + σ²) makes any such schedule variance-preserving, so the rest of the
package sees x = √ᾱ x₀ + √(1 - ᾱ) ε alone.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import diffusers
import torch
from torch import Tensor, nn

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.scheduling_hsivi import noise_map, predicted_mix

# With no signal at all, no clean sample can be recovered from a noise estimate. Diffusers uses the same floor.
LEAST_ABAR = 2.0**-24
MOST_ABAR = 1 - 1e-6  # In float32, less noise than this would round to none.
CONTINUOUS_LEVELS = 1000


class Schedule(nn.Module):
    """Tables by timestep, cleanest first: ε = noise_maps[t] · (x, network(input_scales[t] x, network_timesteps[t])).

    Args:
        mix: The (p, q) of the network's prediction.
        prediction_type: Its name.
        image_range: The values of a clean sample that stand for black and white.
    """

    abar: Tensor
    network_timesteps: Tensor
    input_scales: Tensor
    noise_maps: Tensor

    def __init__(
        self,
        abar: Tensor,
        network_timesteps: Tensor,
        input_scales: Tensor,
        mix: tuple[Tensor, Tensor],
        prediction_type: str,
        image_range: tuple[float, float] = (-1.0, 1.0),
    ) -> None:
        super().__init__()
        self.prediction_type, self.image_range = prediction_type, image_range
        abar = abar.clamp(max=MOST_ABAR)
        tables = {"abar": abar, "network_timesteps": network_timesteps, "input_scales": input_scales}
        for name, table in (tables | {"noise_maps": noise_map(*mix, abar)}).items():
            self.register_buffer(name, table.float() if table.is_floating_point() else table, persistent=False)

    @classmethod
    def variance_preserving(cls, abar: Tensor, prediction_type: str = "epsilon") -> "Schedule":
        abar = abar.cpu().double()
        abar = abar.where(abar > 0, LEAST_ABAR).cummin(0).values
        mix = predicted_mix(prediction_type, abar)
        return cls(abar, torch.arange(len(abar)), torch.ones_like(abar), mix, prediction_type)


def _stored_levels(config: Mapping[str, Any]) -> Tensor:
    """As the config's own class computes them, with its own defaults and keys."""
    own_class = getattr(diffusers, config.get("_class_name", ""), None)
    if not hasattr(own_class, "config_name"):  # It is unknown, or it needs a package that is not installed.
        own_class = diffusers.DDPMScheduler
    keys = inspect.signature(own_class).parameters  # type: ignore[arg-type]
    return own_class(**{key: config[key] for key in keys if key in config}).alphas_cumprod  # type: ignore[misc]


def _betas(config: Mapping[str, Any], abar: Tensor | None) -> Schedule:
    if abar is None:
        abar = _stored_levels(config)
    schedule = Schedule.variance_preserving(torch.as_tensor(abar), config["prediction_type"])
    if config.get("timestep_type") == "continuous" and config["prediction_type"] == "v_prediction":
        schedule.network_timesteps = -schedule.abar.logit() / 8  # log(σ) / 4, as `EulerDiscreteScheduler` has it.
    return schedule


def _flow_matching(config: Mapping[str, Any]) -> Schedule:
    """z = (1 - σ) x₀ + σ ε, and the network predicts dz / dσ."""
    count, shift = config.get("num_train_timesteps", 1000), config.get("shift", config.get("flow_shift", 1.0))
    even = torch.arange(1, count + 1, dtype=torch.float64) / count
    sigma = shift * even / (1 + (shift - 1) * even)
    norm = torch.hypot(1 - sigma, sigma)
    abar, one = ((1 - sigma) / norm).square().clamp(min=LEAST_ABAR), torch.ones_like(sigma)
    return Schedule(abar, count * sigma, norm, (-one, one), "flow_prediction")


def _edm(config: Mapping[str, Any]) -> Schedule:
    """z = x₀ + σ ε, and x₀ = c_skip z + c_out · output (Karras et al., 2022, table 1)."""
    low, high, rho = config.get("sigma_min", 0.002), config.get("sigma_max", 80.0), config.get("rho", 7.0)
    sigma = torch.linspace(low ** (1 / rho), high ** (1 / rho), CONTINUOUS_LEVELS, dtype=torch.float64) ** rho
    data, sign = config.get("sigma_data", 0.5), -1 if config["prediction_type"] == "v_prediction" else 1
    if data < 0.02:
        raise HSIVIError(
            f"The teacher's sigma_data is {data:g}, and noise below 0.001 cannot be resolved. Wrap the network so that "
            "it works on data of a larger scale, and scale the scheduler's sigmas alike."
        )
    spread = (sigma**2 + data**2).sqrt()
    c_skip, c_out = (data / spread) ** 2, sign * sigma * data / spread
    mix = (1 - c_skip) / c_out, -c_skip * sigma / c_out
    return Schedule(1 / (1 + sigma**2), sigma.log() / 4, (1 + sigma**2).sqrt() / spread, mix, "edm")


def _variance_exploding(config: Mapping[str, Any]) -> Schedule:
    """z = x₀ + σ ε with images in [0, 1], and the network predicts the score (Song et al., 2021)."""
    low, high = config.get("sigma_min", 0.01), config.get("sigma_max", 1348.0)
    sigma = torch.linspace(math.log(low), math.log(high), CONTINUOUS_LEVELS, dtype=torch.float64).exp()
    return Schedule(1 / (1 + sigma**2), sigma, (1 + sigma**2).sqrt(), (0 * sigma, -1 / sigma), "score", (0.0, 1.0))


def make_schedule(config: Mapping[str, Any], abar: Tensor | None = None) -> Schedule:
    """From what `schedule_options` returns. A scheduler object's own `abar` counts above its config's betas."""
    others = {"flow": _flow_matching, "edm": _edm, "ve": _variance_exploding}
    try:
        return _betas(config, abar) if config["kind"] == "betas" else others[config["kind"]](config)
    except HSIVIError:
        raise
    except (AttributeError, NotImplementedError, TypeError, ValueError, RuntimeError) as error:
        raise HSIVIError(f"The teacher's schedule is unusable ({first_line(error)}). Correct its config.") from error
