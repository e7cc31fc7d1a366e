"""The HSIVI scheduler: everything about a trained sampler but its network.

This file is saved with every sampler, as it is, so it needs only torch and Diffusers. In order, it holds the prior,
the plan of Gaussian layers (Definition 1; appendices C.1 and E.2), the reading of pictures and conditions, and the
scheduler.
"""

import contextlib
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from PIL import Image, ImageOps
from torch import Tensor, nn

FORMAT_VERSION = 6
PREDICTION_TYPES = ("epsilon", "v_prediction", "sample")


def predicted_mix(prediction_type: str, abar: Tensor) -> tuple[Tensor, Tensor]:
    """The (p, q) for which one of Diffusers' prediction types is p x₀ + q ε."""
    zero, one = torch.zeros_like(abar), torch.ones_like(abar)
    mixes = {"epsilon": (zero, one), "v_prediction": (-(1 - abar).sqrt(), abar.sqrt()), "sample": (one, zero)}
    return mixes[prediction_type]


def noise_map(p: Tensor, q: Tensor, abar: Tensor) -> Tensor:
    """For an output of p x₀ + q ε at each of K levels, the (K, 2) rows (a, b) for which ε = a x + b output."""
    return torch.stack([-p, abar.sqrt()], 1) / (q * abar.sqrt() - p * (1 - abar).sqrt())[:, None]


def sides_for(blocks: int, shape: Sequence[int]) -> list[int]:
    """How many blocks along each axis of a sample (C, ...) make about this many in all."""
    return [round(blocks ** (1 / (len(shape) - 1))) for _ in shape[1:]]


def pooled(x: Tensor, sides: Sequence[int]) -> Tensor:
    """On at most `sides` blocks. Adaptive pooling would not do: MPS has it only for whole factors."""
    for axis, side in enumerate(sides, 2):
        if (block := math.ceil(x.shape[axis] / side)) > 1:
            lines = x.movedim(axis, -1)
            means = F.avg_pool1d(lines.flatten(1, -2), block, ceil_mode=True)
            x = means.unflatten(1, lines.shape[1:-1]).movedim(-1, axis)
    return x


def cosines(count: int, size: int) -> Tensor:
    """The lowest frequencies of the orthonormal DCT, one in each row."""
    return F.normalize(torch.cos(math.pi / size * torch.arange(count)[:, None] * (torch.arange(size) + 0.5)))


def along_each_axis(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """(N, C, ...) with each axis after the channels multiplied by its matrix."""
    for axis, matrix in enumerate(matrices, 2):
        x = (x.movedim(axis, -1) @ matrix).movedim(-1, axis)
    return x


def regressors(rows: Tensor, width: int, sides: tuple[int, ...] | None = None) -> Tensor:
    """A condition's rows as `width` numbers along the last axis.

    A label is one-hot. A map that lies over the sample gives its channels in each block of `sides`. Anything else is
    flattened if that gives `width`, and is otherwise averaged over all axes but its last, as tokens are.
    """
    if rows.ndim == 1 and not rows.is_floating_point() and width > 1:
        return (rows[:, None] == torch.arange(width, device=rows.device)).float()
    if sides is not None:
        return pooled(rows.float(), sides).movedim(1, -1)
    return rows.float().reshape(rows.shape[0], -1, width).mean(1)


def only_known(conditions: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Where an entry is not given, "known_values" may hold anything, even the answer. This puts zeros there."""
    if "known_mask" not in conditions:
        return conditions
    return {**conditions, "known_values": conditions["known_values"].where(conditions["known_mask"] != 0, 0)}


class Tensors(nn.Module):
    """Named tensors, or nested lists, that go to a device with their module."""

    def __init__(self, values: Mapping[str, Any], persistent: bool = False) -> None:
        super().__init__()
        for name, value in values.items():
            tensor = value.detach().clone() if isinstance(value, Tensor) else torch.tensor(value)
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor, persistent)

    def named(self) -> dict[str, Any]:
        return dict(self._buffers)


class Prior(nn.Module):
    """The moments of a clean sample's coarse part. Fine detail does not show at a plan's first level.

    At level ᾱ, a rung has the mean √ᾱ μ and the covariance ᾱ Σ + 1 - ᾱ. Pure noise has neither, and a network is slow
    to learn the difference: group normalisation even hides a sample's mean colour from it.

    Args:
        shape: Of a sample.
        moments: The "mean" (C, ...), and "variances" (K,) along "axes" (K, C, ...). They are of the lowest cosines if
            "cosines" is true, and otherwise of the means over equal blocks.
        regressions: How each condition moves μ: by (its regressors - "centre") "weights" "basis", whose shapes are
            (F,), (F, R) and (R, C, ...). A map has an empty basis, and weights (F, C) for every block.
    """

    def __init__(
        self, shape: Sequence[int], moments: Mapping[str, Any], regressions: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.config = {"prior": moments, "regressions": regressions}
        self.moments = Tensors({name: moments[name] for name in ("mean", "axes", "variances")})
        self.followed = tuple(regressions or ())
        self.regressions = nn.ModuleList(map(Tensors, (regressions or {}).values()))
        self.shape, self.coarse_shape = tuple(shape), self.moments.named()["mean"].shape
        self.bases: Tensors | None = None
        self.unit = math.sqrt(math.prod(shape) / math.prod(self.coarse_shape))  # The norm of a block of ones.
        if moments.get("cosines"):
            sides = zip(self.coarse_shape[1:], shape[1:], strict=True)
            self.bases, self.unit = Tensors({f"axis{k}": cosines(*pair) for k, pair in enumerate(sides)}), 1.0

    def _coarse(self, x: Tensor) -> Tensor:
        """(N, ...) -> orthonormal coordinates (N, *coarse_shape)."""
        if self.bases is None:
            return self.unit * pooled(x, self.coarse_shape[1:])
        return along_each_axis(x, [basis.T for basis in self.bases.named().values()])

    def _expanded(self, coarse: Tensor) -> Tensor:
        """The transpose of `_coarse`."""
        if self.bases is not None:
            return along_each_axis(coarse, list(self.bases.named().values()))
        for axis, size in enumerate(self.shape[1:], 2):
            coarse = coarse.repeat_interleave(size // coarse.shape[axis], axis)
        return coarse / self.unit

    @property
    def variances(self) -> Tensor:
        return self.moments.named()["variances"] * self.unit**2

    def mean(self, conditions: Mapping[str, Tensor]) -> Tensor:
        """μ under these conditions, (N or 1, ...). Without any, it is that of all samples."""
        mean, conditions = self.moments.named()["mean"][None], only_known(conditions)
        for name, regression in zip(self.followed if conditions else (), self.regressions, strict=False):
            centre, weights, basis = (getattr(regression, part) for part in ("centre", "weights", "basis"))
            sides = None if basis.numel() else self.coarse_shape[1:]
            amounts = (regressors(conditions[name], len(centre), sides) - centre) @ weights
            offsets = amounts @ basis.flatten(1) if sides is None else amounts.movedim(-1, 1)
            mean = mean + offsets.reshape(-1, *self.coarse_shape)
        return self._expanded(self.unit * mean)

    def scaled(self, x: Tensor, gains: Tensor, otherwise: Tensor | float) -> Tensor:
        """x, multiplied by the `gains` (K,) along the axes, and by `otherwise` across them."""
        axes = self.moments.named()["axes"].flatten(1)
        amounts = self._coarse(x).flatten(1) @ axes.T * (gains - otherwise)
        return otherwise * x + self._expanded((amounts @ axes).unflatten(1, self.coarse_shape))


class Gaussian(NamedTuple):
    """N(mean, diag(std²)) for each of N samples. `mean` is (N, ...), and `std` broadcasts against it."""

    mean: Tensor
    std: Tensor

    def draw(self, noise: Tensor) -> Tensor:
        """The reparametrisation x = mean + std · ε."""
        return self.mean + self.std * noise

    def pairwise_log_prob(self, x: Tensor) -> Tensor:
        """log N(x_m; mean_n, std_n²) for every pair: (M, ...) -> (M, N)."""
        precision = self.std.pow(-2).expand_as(self.mean).flatten(1)
        x, mean = x.flatten(1), self.mean.flatten(1)
        square = x.square() @ precision.T - 2 * x @ (mean * precision).T + (mean.square() * precision).sum(1)
        return 0.5 * ((precision / (2 * math.pi)).log().sum(1) - square)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """(N,) -> (N, 1, ..., 1), to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def diffuse(layer: Gaussian, abar: Tensor, abar_to: Tensor) -> Gaussian:
    """Carry a Gaussian at level ᾱ up the diffusion bridge (Example 2), to the noisier level ᾱ'.

    With a² = ᾱ' / ᾱ, the result is N(a · mean, a² std² + 1 - a²).
    """
    kept = abar_to / abar
    return Gaussian(kept.sqrt() * layer.mean, (kept * layer.std.square() + (1 - kept)).sqrt())


def blurred(x: Tensor, reach: int) -> Tensor:
    """By the kernel (1, 2, 1) / 4 with its taps `reach` apart, along each axis after the channels."""
    for axis in range(2, x.ndim):
        places = torch.arange(x.shape[axis], device=x.device)
        before, after = (places - reach).clamp(min=0), (places + reach).clamp(max=x.shape[axis] - 1)
        x = x / 2 + (x.index_select(axis, before) + x.index_select(axis, after)) / 4
    return x


def filtered(directions: Sequence[Tensor], multiples: Tensor) -> Tensor:
    """The sum over K directions (N, ...) of `multiples` (K, B) of each, of its ever wider blurs, and of its mean."""
    parts = torch.tensordot(multiples.T, torch.stack(list(directions)), 1).unbind()
    if len(parts) == 1:
        return parts[0]
    total = parts[-2]
    for octave in reversed(range(len(parts) - 2)):
        total = parts[octave] + blurred(total, 2**octave)
    return total + parts[-1].mean(list(range(2, total.ndim)), keepdim=True)


class Chain(NamedTuple):
    """What a step needs to know besides its input.

    Args:
        history: The earlier estimates of the clean sample, latest first.
        mean: The prior's, for each sample's conditions.
        known: True where an entry is given.
    """

    history: tuple[Tensor, ...] = ()
    mean: Tensor | float = 0.0
    known: Tensor | None = None

    @classmethod
    def under(cls, conditions: Mapping[str, Tensor], prior: Prior | None) -> "Chain":
        known = conditions["known_mask"].bool() if "known_mask" in conditions else None
        return cls((), 0.0 if prior is None else prior.mean(conditions), known)


class Plan(NamedTuple):
    """T Gaussian layers, in the order in which they are taken. Training, the scheduler and the export all call `step`.

    Step i takes x from the level ᾱ = `abar[i]` to ᾱ' = `abar[i + 1]`. With the network's estimates ε of the noise and
    x₀ of the clean sample, it draws from a Gaussian with

        mean = √ᾱ' x₀ + carried · ε + multiples of (ε, x₀ - μ, x₀ - each earlier estimate) + offset,    std = s γ.

    Without multiples and offsets, that is DDIM. A part that a plan lacks is empty.

    Args:
        abar: (T + 1,).
        timesteps, input_scales: (T,). What the network is told, and what its input is multiplied by.
        noise_maps: (T, 2). The (a, b) for which ε = a x + b output.
        carried, stds: (T,).
        log_gamma: (1 or T, C, ...), where any size may be 1.
        multiples: (T, T + 2, B), as `filtered` takes them.
        offsets: (T + 1, C). The first is added to the first input.
        spread: (K,). The log of a factor on the first input along each of the prior's axes.
        channel_gain: (C, C). The first step adds its product with its input's mean in each channel.
    """

    abar: Tensor
    timesteps: Tensor
    input_scales: Tensor
    noise_maps: Tensor
    carried: Tensor
    stds: Tensor
    log_gamma: Tensor
    multiples: Tensor
    offsets: Tensor
    spread: Tensor
    channel_gain: Tensor

    @property
    def steps(self) -> int:
        return len(self.timesteps)

    def _offset(self, i: int, like: Tensor) -> Tensor | float:
        return self.offsets[i].view(-1, *[1] * (like.ndim - 2)) if self.offsets.numel() else 0.0

    def _first_spreads(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Of the first input: along the prior's axes, and across them."""
        abar = self.abar[0]
        along = (abar * prior.variances + 1 - abar).sqrt()
        return along * self.spread.exp() if self.spread.numel() else along, (1 - abar).sqrt()

    def begin(self, z: Tensor, prior: Prior | None, chain: Chain) -> tuple[Tensor, Chain]:
        """From standard noise, the first input. The prior also gives a first estimate, which costs no pass."""
        if prior is None:
            return z + self._offset(0, z), chain
        x = prior.scaled(z, *self._first_spreads(prior)) + self.abar[0].sqrt() * chain.mean + self._offset(0, z)
        if not self.multiples.numel():
            return x, chain
        twice_the_noise = 4 * (1 / self.abar[0] - 1)
        estimate = chain.mean + prior.scaled(z, prior.variances / (prior.variances + twice_the_noise).sqrt(), 0.0)
        return x, chain._replace(history=(estimate,))

    def noise_for(self, x: Tensor, prior: Prior | None, chain: Chain) -> Tensor:
        """The standard noise from which `begin` gives x."""
        x = x - self._offset(0, x)
        if prior is None:
            return x
        along, across = self._first_spreads(prior)
        return prior.scaled(x - self.abar[0].sqrt() * chain.mean, 1 / along, 1 / across)

    def step(self, i: int, x: Tensor, output: Tensor, chain: Chain) -> tuple[Gaussian, Chain]:
        """Layer i, from its input and the network's output. The chain's history then begins with this estimate."""
        abar, (of_x, of_output) = self.abar[i], self.noise_maps[i].unbind()
        eps = of_x * x + of_output * output[:, : x.shape[1]]  # Further channels are a learned variance.
        estimate, gain = (x - (1 - abar).sqrt() * eps) / abar.sqrt(), (self.abar[i + 1] / abar).sqrt()
        mean = gain * x + (self.carried[i] - gain * (1 - abar).sqrt()) * eps + self._offset(i + 1, x)
        if self.multiples.numel():
            directions = [eps, estimate - chain.mean, *(estimate - earlier for earlier in chain.history)]
            if chain.known is not None:  # The network's output there means nothing, and must not be blurred outward.
                directions = [direction.masked_fill(chain.known, 0) for direction in directions]
            mean = mean + filtered(directions, self.multiples[i, : len(directions)])
        if i == 0 and self.channel_gain.numel():
            mean = mean + (x.mean((2, 3)) @ self.channel_gain.T)[..., None, None]
        std = self.stds[i] * self.log_gamma[i % len(self.log_gamma)].exp()
        return Gaussian(mean, std), chain._replace(history=(estimate, *chain.history))


def ddim_plans(config: Any) -> list[Plan]:
    """Those of a scheduler that has `levels` in place of plans: steps of DDIM with the noise level η, for which

        s² = η² (1 - ᾱ') / (1 - ᾱ) · (1 - ᾱ / ᾱ'),    carried² = 1 - ᾱ' - s².

    Fewer steps are then the first of all. Every step from the `min_steps`-th on goes to the clean level, and a chain
    that goes on is diffused from there to its next level.
    """
    most, abar = len(config.levels) - 1, torch.tensor(config.alphas_cumprod, dtype=torch.float32).flip(0)
    fewest, starts, none = config.min_steps or most, abar[:-1], torch.empty(0)
    timesteps = torch.tensor(list(config.network_timesteps or config.levels[1:])).flip(0)
    input_scales = torch.tensor(config.input_scales or [1.0] * most, dtype=torch.float32).flip(0)
    if config.noise_maps:
        noise_maps = torch.tensor(config.noise_maps, dtype=torch.float32).flip(0)
    else:
        noise_maps = noise_map(*predicted_mix(config.prediction_type, starts.double()), starts.double()).float()
    log_gamma = torch.tensor(config.log_gamma or [0.0], dtype=torch.float32).flip(0)
    ends = torch.cat([abar[1:fewest], abar[-1].expand(most - fewest + 1)])
    variances = config.eta**2 * (1 - ends) / (1 - starts) * (1 - starts / ends)
    carried = (1 - ends - variances).clamp(min=0).sqrt()

    plans = []
    for count in range(fewest, most + 1):
        levels = torch.cat([abar[:count], abar[-1:]])
        kept, own = levels[1:] / ends[:count], log_gamma[:count]
        stds = (kept * variances[:count] + (1 - kept)).sqrt()
        if fewest < most:  # γ scales only a layer's own part of its variance.
            scaled = per_sample(kept * variances[:count], own) * (2 * own).exp() + per_sample(1 - kept, own)
            own = (scaled.sqrt() / per_sample(stds, own)).log().nan_to_num(0)
        gain = kept[0].sqrt() * torch.tensor(config.channel_gain or [], dtype=torch.float32)
        network = timesteps[:count], input_scales[:count], noise_maps[:count]
        plans.append(Plan(levels, *network, kept.sqrt() * carried[:count], stds, own, none, none, none, gain))
    return plans


STROKE_COLOURS = 12  # With more, what is opaque is a picture.


class Preparation(NamedTuple):
    """How a teacher's pictures were made from files.

    Args:
        center_crop: Whether they were cropped to its shape, and not stretched.
        background: The colour behind transparency, or "drop" for what the pixels hold under it. By default it is white,
            or black where the picture would vanish on white.
        condition_range: The values that stand for black and white in a condition.
    """

    center_crop: bool = True
    background: str | None = None
    condition_range: Sequence[float] = (-1.0, 1.0)

    def pixels(self, image: Image.Image, shape: tuple[int, ...], levels: Sequence[float] | None = None) -> Tensor:
        """An image as a model of gray, RGB or RGBA pictures (C, H, W) sees it, from 0 to 255. It keeps its depth."""
        channels, height, width = shape
        if channels not in (1, 3, 4):
            raise ValueError(f"A picture cannot fill {channels} channels: pass a tensor.")
        fit = ImageOps.fit if self.center_crop else Image.Image.resize
        if is_deep(image):
            image = Image.fromarray(_brightness(np.asarray(ImageOps.exif_transpose(image)), levels))
            gray = torch.from_numpy(np.array(fit(image, (width, height), Image.Resampling.BICUBIC))).clamp(0, 255)
            return torch.stack([gray, gray, gray, torch.full_like(gray, 255)][:channels])
        image = _upright(image, levels) if channels == 4 else _plain_image(image, self.background, levels)
        image = fit(image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels]), (width, height), Image.Resampling.BICUBIC)
        return torch.from_numpy(np.array(image)).view(height, width, -1).permute(2, 0, 1)

    def mask_pixels(self, mask: Image.Image, shape: tuple[int, ...]) -> Tensor:
        """A mask of shape (1, H, W), in which white is to be painted."""
        return self.pixels(_plain_mask(mask), shape)

    def as_condition(self, pictures: Tensor, name: str, spec: Mapping[str, Any]) -> Tensor:
        """Pictures in [0, 1], in the range and the type that the condition's examples had."""
        is_mask = name == "known_mask"
        if (levels := (0, 1) if is_mask else spec.get("range", self.condition_range)) is None:
            raise ValueError(
                f"The network's {name} is no picture: it holds latents, or values outside any picture's range. "
                "Give it as a tensor, encoded or scaled as it was in the teacher's training."
            )
        values = levels[0] + (levels[1] - levels[0]) * pictures
        if is_mask or spec["dtype"] != "float32":
            values = values.round()
        return values.to(getattr(torch, spec["dtype"]))


def is_deep(image: Image.Image) -> bool:
    """Whether it has more than 8 bits."""
    return image.mode[0] in "IF"


def white_level(values: np.ndarray) -> int:
    """Floats and deep integers do not say which value is white. It is 1, 255 or 65,535, whichever they fit."""
    low, high, whole = float(values.min()), float(values.max()), bool((values == values.round()).all())
    fits = {1: high <= 1.05, 255: high <= 255 and (whole or high > 32), 65535: whole and high <= 65535}
    white = next((white for white, fit in fits.items() if fit and low >= -0.05), None)
    if white is None:
        raise ValueError(f"An image of {values.dtype} has values from {low:g} to {high:g}. Scale them to [0, 1].")
    return white


def _brightness(values: np.ndarray, levels: Sequence[float] | None) -> np.ndarray:
    """From 0 to 255. Without the `levels` of black and white, an image of 0 and 1 is one of those two."""
    black, white = levels or (0, white_level(values))
    return ((values.astype(np.float32) - black) * (255 / (white - black))).clip(0, 255)


def _upright(image: Image.Image, levels: Sequence[float] | None = None) -> Image.Image:
    """In 8-bit gray, RGB or RGBA."""
    image = ImageOps.exif_transpose(image)
    if not is_deep(image):
        image = image.convert("LA") if image.mode == "La" else image
        image = image.convert("RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB")
    values = np.asarray(image)
    if tuple(levels or (0, white_level(values))) != (0, 255) or values.dtype != np.uint8:
        values = _brightness(values, levels).round().astype(np.uint8)
    return Image.fromarray(values)


def _plain_image(
    image: Image.Image, background: str | None = None, levels: Sequence[float] | None = None
) -> Image.Image:
    """In 8-bit gray or RGB, with anything transparent laid on the `background` of a `Preparation`."""
    if (image := _upright(image, levels)).mode != "RGBA":
        return image
    if background == "drop":
        return image.convert("RGB")
    laid = Image.alpha_composite(Image.new("RGBA", image.size, background or "white"), image).convert("RGB")
    has_vanished = background is None and np.asarray(laid).min() == 255 and np.asarray(image)[..., 3].any()
    return _plain_image(image, "black") if has_vanished else laid


def _plain_mask(mask: Image.Image) -> Image.Image:
    """In 8-bit gray, where white is to be painted. Strokes on transparency count as white, whatever their colour."""
    values = np.asarray(_upright(mask).convert("RGBA"))
    brightness, alpha = values[..., :3].max(2), values[..., 3]
    visible = alpha > alpha.max() / 2
    is_black_and_white = brightness[visible].min(initial=255) < 32 and brightness[visible].max(initial=0) > 223
    if not visible.all() and len(np.unique(values[visible][:, :3] // 8, axis=0)) > STROKE_COLOURS:
        raise ValueError(
            "mask_image is a picture with transparent parts, so it is unclear which to paint. Pass white on black: "
            'for the transparent parts, ImageOps.invert(mask.getchannel("A")).'
        )
    if not visible.all() and not is_black_and_white:
        brightness = np.full_like(brightness, 255)
    return Image.fromarray(np.where(visible, brightness, 0))


class Classes(NamedTuple):
    """The condition called `name` is one of the `labels`. If their `names` are known, there is one for each."""

    name: str
    labels: Sequence[int]
    names: Sequence[str] = ()

    def title(self, label: int) -> str:
        return self.names[list(self.labels).index(label)] if self.names else str(label)


class Signature(NamedTuple):
    """What a network takes.

    Args:
        shape: Of one sample.
        conditions: The "shape" and "dtype" of one row of each condition but the class. A size of -1 is any size, and
            the "example_shape" then has the examples' own. The "range" of a picture holds its black and white, or None
            if the examples were no pictures. Where they were files of more than 8 bits, "white" is their white.
    """

    shape: tuple[int, ...]
    classes: Classes | None = None
    conditions: Mapping[str, Mapping[str, Any]] = {}

    @property
    def names(self) -> list[str]:
        """Of the class and of every other condition."""
        return [self.classes.name, *self.conditions] if self.classes else list(self.conditions)


def _read_conditions(
    signature: Signature, class_labels: Any, condition: Any, null_class: int | None, preparation: Preparation
) -> dict[str, Tensor]:
    """One row or N of everything that the network takes. `condition` maps names to rows, or is the only one's rows."""
    classes, specs = signature.classes, signature.conditions
    if isinstance(condition, Mapping):
        named = dict(condition)
    elif condition is None or len(specs) == 1:
        named = dict.fromkeys(specs, condition)
    else:
        takes = f"takes {', '.join(specs)}: pass condition as a dict" if specs else "takes no condition: leave that out"
        raise ValueError(f"This sampler {takes}.")
    if classes is None and class_labels is not None:
        raise ValueError("This sampler is not class-conditional: leave class_labels out.")
    conditions = {}
    if classes:
        conditions[classes.name] = read_labels(named.pop(classes.name, class_labels), classes, null_class)
    if unknown := named.keys() - specs.keys():
        raise ValueError(f"This sampler takes no condition {min(unknown)!r}, only: {', '.join(signature.names)}.")
    conditions |= {name: _read_rows(name, named.get(name), spec, preparation) for name, spec in specs.items()}
    check_values(conditions, specs)
    return conditions


def check_values(conditions: Mapping[str, Tensor], specs: Mapping[str, Mapping[str, Any]]) -> None:
    """Each condition must be finite, and about the range that its examples had. Only given entries count."""
    if "known_mask" in conditions:
        if (conditions["known_mask"].float() < 0).any():
            raise ValueError("known_mask has negative values. Make it true or 1 where an entry is given, and else 0.")
        counts = {len(conditions["known_mask"]), len(conditions["known_values"])}
        if len(counts - {1}) > 1:
            raise ValueError("known_mask and known_values differ in their number of rows. Give each one, or as many.")
    for name, rows in only_known(conditions).items():
        if not rows.isfinite().all():
            raise ValueError(f"{name} has values that are not finite. Correct them.")
        if rows.numel() and (levels := specs.get(name, {}).get("range")):
            low, high, margin = float(rows.min()), float(rows.max()), abs(levels[1] - levels[0]) / 2
            if low < min(levels) - margin or high > max(levels) + margin:
                raise ValueError(
                    f"{name} has values from {low:g} to {high:g}, but its examples had the range [{levels[0]:g}, "
                    f"{levels[1]:g}]. A tensor is used as it is, so scale it to that range, or pass PIL images."
                )


def _read_rows(name: str, rows: Any, spec: Mapping[str, Any], preparation: Preparation) -> Tensor:
    shape, listed = tuple(spec["shape"]), list(rows) if isinstance(rows, list | tuple) else [rows]
    if rows is None:
        raise ValueError(f"This sampler takes a condition of shape {shape}: pass condition={{{name!r}: ...}}.")
    if listed and len(shape) == 3 and all(isinstance(image, Image.Image) for image in listed):
        levels = (0, spec["white"]) if "white" in spec else None
        pixels = [preparation.pixels(image, shape, levels if is_deep(image) else None) / 255 for image in listed]
        return preparation.as_condition(torch.stack(pixels), name, spec)
    try:
        if not isinstance(rows, Tensor):
            rows = torch.stack(listed) if isinstance(listed[0], Tensor) else torch.tensor(np.array(rows))
    except (TypeError, ValueError, IndexError, RuntimeError):
        raise ValueError(f"{name} must be a PIL image, a list of them, or a tensor.") from None
    if rows.ndim == len(shape):
        example = tuple(spec.get("example_shape", ()))
        if example[:1] == (1,) and len(rows) > 1:
            raise ValueError(
                f"A {name} of shape {tuple(rows.shape)} could be one row or {len(rows)}, since its examples had shape "
                f"{example}. Put an axis for the samples first: rows[:, None] gives each sample its own."
            )
        rows = rows[None]
    if rows.ndim != len(shape) + 1 or any(size not in (-1, own) for size, own in zip(shape, rows.shape[1:])):  # noqa: B905
        raise ValueError(f"Each {name} must have shape {shape}, not {tuple(rows.shape[1:])}: pass a tensor.")
    if rows.is_floating_point() and spec["dtype"] != "float32":
        raise ValueError(f"{name} must hold {spec['dtype']}, not {rows.dtype}: convert it.")
    return rows.to(getattr(torch, spec["dtype"]))


def read_labels(class_labels: Any, classes: Classes, null: int | None) -> Tensor:
    known = f"from {min(classes.labels)} to {max(classes.labels)}"
    known += f", or names such as {classes.names[0]!r}" if classes.names else ""
    if class_labels is None:
        raise ValueError(f"This sampler is class-conditional: pass class_labels, {known}.")
    asked = class_labels if isinstance(class_labels, list | tuple) else [class_labels]
    labels = [label for each in asked for label in _labels_of(each, classes)]
    if null is not None and null in labels:
        raise ValueError(f"Label {null} is the teacher's null class, which was not distilled: pass another.")
    if wrong := [label for label in labels if not isinstance(label, int) or label not in classes.labels]:
        raise ValueError(f"class_labels must be whole numbers {known}, not {wrong[0]!r}.")
    return torch.tensor(labels, dtype=torch.long)


def _labels_of(asked: Any, classes: Classes) -> Sequence[Any]:
    if not isinstance(asked, str):
        values = np.ravel(asked.tolist() if isinstance(asked, Tensor) else asked).tolist()
        return [_labels_of(each, classes)[0] if isinstance(each, str) else each for each in values]
    if asked in classes.names:
        return [classes.labels[list(classes.names).index(asked)]]
    # A name may list synonyms, as ImageNet's do.
    meant = [label for label, name in zip(classes.labels, classes.names, strict=False) if asked in name.split(", ")]
    if len(meant) == 1:
        return meant
    return [int(asked) if asked.isdecimal() else asked]


def _latest_class(thing: object) -> Any:
    """Diffusers runs a stored sampler's code anew for each class that it loads, and pickle knows only the latest."""
    return getattr(sys.modules.get(type(thing).__module__), type(thing).__qualname__, type(thing))


def in_float32(device: torch.device) -> contextlib.AbstractContextManager:
    """Autocast would round a plan's products of matrices to half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class Layers(nn.Module):
    """A stored plan with its prior: a whole sampler for one number of steps, but for its network."""

    def __init__(self, plan: Mapping[str, Any], prior: Prior | None, clip: float | None) -> None:
        super().__init__()
        self.tensors, self.prior, self.clip = Tensors(plan), prior, clip

    @property
    def plan(self) -> Plan:
        return Plan(**self.tensors.named())

    def chain(self, conditions: Mapping[str, Tensor]) -> Chain:
        with in_float32(self.plan.abar.device):
            return Chain.under(conditions, self.prior)

    def begin(self, z: Tensor, chain: Chain) -> tuple[Tensor, Chain]:
        with in_float32(z.device):
            return self.plan.begin(z, self.prior, chain)

    def forward(self, i: int, x: Tensor, output: Tensor, chain: Chain) -> tuple[Gaussian, Tensor, Chain]:
        """Also gives the estimate of the clean sample, which after the last step is the sample itself."""
        plan = self.plan
        with in_float32(x.device):
            layer, chain = plan.step(i, x, output, chain)
        clean = layer.mean if i + 1 == plan.steps else chain.history[0]
        return layer, clean if self.clip is None else clean.clamp(-self.clip, self.clip), chain


class _Loop(NamedTuple):
    """What a scheduler remembers between the calls of one loop.

    Args:
        conditions: What `condition_noise` was given.
        history, next_step: The estimates so far, and the step that they are for.
        is_told, is_scaled, is_noised: Whether `condition_noise`, `scale_model_input` and `add_noise` have been called
            since the last step.
    """

    conditions: Mapping[str, Tensor] = {}
    history: tuple[Tensor, ...] = ()
    next_step: int | None = None
    is_told: bool = False
    is_scaled: bool = False
    is_noised: bool = False


@dataclass
class HSIVISchedulerOutput(SchedulerOutput):
    """`pred_original_sample` estimates the clean sample."""

    pred_original_sample: Tensor | None = None


class HSIVIScheduler(SchedulerMixin, ConfigMixin):
    """A `Plan` of Gaussian layers for each number of steps that the sampler takes.

    Samples are x = √ᾱ x₀ + √(1 - ᾱ) ε, whatever schedule the teacher had.

    Args:
        plans: The fields of each, as nested lists. Without them, `ddim_plans` follow from the `levels`.
        levels: The T + 1 timesteps of the teacher, cleanest first. All that is listed by layer is in their order.
        alphas_cumprod: ᾱ at each of those levels.
        eta: DDIM's noise level.
        log_gamma: The learned log factor on the layers' standard deviation, as nested lists: (1 or T, C, ...), where
            any size may be 1. None is zero.
        prediction_type: What the network predicts.
        format_version: The version of this stored format.
        network_timesteps: The timestep that the network is told in each layer. By default, `levels[1:]`.
        input_scales: What each layer multiplies x by for the network. By default, 1.
        noise_maps: Each layer's (a, b), for which ε = a x + b output. By default they follow from `prediction_type`,
            which must then be "epsilon", "v_prediction" or "sample".
        channel_gain: A (C, C) matrix, in some samplers of format 2. See `Plan`.
        image_range: The values that stand for black and white in a clean sample, or in what its decoder gives.
        condition_channels: How many of the network's input channels hold a condition.
        condition_first: Whether those come before the sample's.
        null_class: A label that the network was not distilled for, since it stood for no class.
        guidance_scale: The classifier-free guidance that the network has learnt, for the record.
        custom_components: Those that are subclasses or are patched, so that they cannot be built from their files.
        min_steps: The fewest steps that it takes, from its first layer on. By default, all T.
        prior, regressions: See `Prior`. `scale_model_input` and `step` turn the starting noise into a draw from it.
        sample_shape: Of one sample.
        classes: The "name" by which the network takes a label, its "labels", and their "names".
        conditions: Each other condition, by name. See `Signature`.
        preparation: How pictures become samples and conditions. See `Preparation`.
        pictures: Whether the samples are pictures, or their latents.
        clip: The bound on the size of a clean sample's values, if the teacher has one.
        recommended_steps: The number of steps that its run recommended.
        warning: What a user must be told on loading it, such as that its run failed.
        private: Why publishing this sampler could give away rows of its owner's data, if it could.
        had_user_data: Whether its run was given rows or conditions. A new repo for it is then private by default.
        unchecked_rows: The fingerprint of its run's data set, until copies of those rows have been looked for.
    """

    source_file = __file__  # The pipeline saves it beside the config.
    order = 1
    init_noise_sigma = 1.0

    @register_to_config
    def __init__(
        self,
        levels: Sequence[int] = (),
        alphas_cumprod: Sequence[float] = (),
        eta: float = 0.2,
        log_gamma: list[Any] | None = None,
        prediction_type: str = "epsilon",
        format_version: int = FORMAT_VERSION,
        network_timesteps: Sequence[float] | None = None,
        input_scales: Sequence[float] | None = None,
        noise_maps: Sequence[Sequence[float]] | None = None,
        channel_gain: Sequence[Sequence[float]] | None = None,
        image_range: Sequence[float] = (-1.0, 1.0),
        condition_channels: int = 0,
        condition_first: bool = False,
        null_class: int | None = None,
        guidance_scale: float = 1.0,
        custom_components: Sequence[str] = (),
        min_steps: int | None = None,
        prior: dict[str, Any] | None = None,
        regressions: dict[str, dict[str, Any]] | None = None,
        sample_shape: Sequence[int] | None = None,
        classes: dict[str, Any] | None = None,
        conditions: dict[str, dict[str, Any]] | None = None,
        preparation: dict[str, Any] | None = None,
        pictures: bool | None = None,
        clip: float | None = None,
        recommended_steps: int | None = None,
        warning: str | None = None,
        private: str | None = None,
        had_user_data: bool = False,
        unchecked_rows: str | None = None,
        plans: Sequence[dict[str, Any]] | None = None,
    ) -> None:
        if format_version > FORMAT_VERSION:
            raise ValueError(
                f"This sampler's scheduler_config.json is in format version {format_version}, newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade hsivi-diffusers."
            )
        knows_prediction = noise_maps or prediction_type in PREDICTION_TYPES
        if not plans and (len(levels) < 2 or len(levels) != len(alphas_cumprod) or not knows_prediction):
            raise ValueError(
                "HSIVIScheduler needs a trained sampler's `plans`, or its `levels`, `alphas_cumprod` and "
                "`prediction_type`. Load one with from_pretrained, or make one with HSIVIPipeline.from_teacher."
            )
        self._plans = {len(plan["timesteps"]): plan for plan in plans or map(Plan._asdict, ddim_plans(self.config))}
        self._built: dict[tuple[Any, ...], Layers] = {}
        self._loop = _Loop()
        self.set_timesteps()

    def __copy__(self) -> "HSIVIScheduler":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _latest_class(self).from_config, (dict(self.config),), (self.timesteps, tuple(self._loop))

    def __setstate__(self, state: tuple[Tensor, tuple[Any, ...]]) -> None:
        timesteps, loop = state
        self.set_timesteps(len(timesteps), timesteps.device)
        self._loop = _Loop(*loop)

    def __repr__(self) -> str:  # The inherited one would print every number of the plans.
        return f"HSIVIScheduler(timesteps={self.timesteps.tolist()})"

    @property
    def step_counts(self) -> range:
        """The numbers of steps that it takes."""
        return range(min(self._plans), max(self._plans) + 1)

    def set_timesteps(self, num_inference_steps: int | None = None, device: str | torch.device | None = None) -> None:
        """Choose a number of steps that the sampler was trained for, by default the most, and put them on `device`."""
        fewest, most = self.step_counts[0], self.step_counts[-1]
        steps = most if num_inference_steps is None else num_inference_steps
        if steps not in self.step_counts:
            raise ValueError(
                f"This sampler was trained for {most if fewest == most else f'{fewest} to {most}'} steps and cannot "
                f"take num_inference_steps={steps}. Leave that argument out, or distil another sampler with "
                f"--num_steps {steps}. One that is distilled with --min_steps takes a range."
            )
        timesteps = torch.as_tensor(self._plans[int(steps)]["timesteps"])
        timesteps = timesteps.float() if timesteps.is_floating_point() else timesteps
        self.num_inference_steps, self.timesteps = int(steps), timesteps.to(device or "cpu")
        self._indices = {timestep: i for i, timestep in enumerate(timesteps.tolist())}

    def _index(self, timestep: Tensor | float) -> int:
        if float(timestep) not in self._indices:
            raise ValueError(f"No layer starts at timestep {float(timestep):g}. Loop over `scheduler.timesteps`.")
        return self._indices[float(timestep)]

    def layers(self, steps: int | None = None, shape: Sequence[int] | None = None) -> Layers:
        """A new module of the plan for this many steps, by default the present number."""
        config = self.config
        prior = Prior(shape or config.sample_shape, config.prior, config.regressions) if config.prior else None
        return Layers(self._plans[steps or self.num_inference_steps], prior, config.clip)

    def _layers_for(self, sample: Tensor) -> Layers:
        """They are never moved or changed, so threads can share them."""
        key = self.num_inference_steps, sample.device, sample.shape[1:]
        if key not in self._built:
            with torch.inference_mode(False):
                self._built[key] = self.layers(shape=sample.shape[1:]).to(sample.device)
        return self._built[key]

    @property
    def signature(self) -> Signature:
        config = self.config
        classes = Classes(**config.classes) if config.classes else None
        return Signature(tuple(config.sample_shape or ()), classes, config.conditions or {})

    @property
    def preparation(self) -> Preparation:
        return Preparation(**self.config.preparation or {})

    def read_conditions(self, class_labels: Any = None, condition: Any = None) -> dict[str, Tensor]:
        """The pipeline's arguments of these names, as the network's keywords. Each has one row, or one per sample."""
        return _read_conditions(self.signature, class_labels, condition, self.config.null_class, self.preparation)

    def condition_noise(self, noise: Tensor, class_labels: Any = None, condition: Any = None) -> Tensor:
        """Begin a loop from this noise, under a class and conditions that are given as to the pipeline.

        The prior then follows them, and entries that are given hold until the loop's last step.
        """
        if self.config.regressions or self._takes_known:
            conditions = self.read_conditions(class_labels, condition)
            self._loop = _Loop({name: rows.to(noise.device) for name, rows in conditions.items()}, is_told=True)
        return noise

    @property
    def _takes_known(self) -> bool:
        return "known_mask" in (self.config.conditions or ())

    def _with_known(self, x: Tensor) -> Tensor:
        conditions = self._loop.conditions
        if "known_mask" not in conditions:
            return x
        return torch.where(conditions["known_mask"].bool(), conditions["known_values"].to(x.dtype), x)

    def _transforms_input(self, i: int) -> bool:
        plan = self._plans[self.num_inference_steps]
        has_beginning = i == 0 and (self.config.prior or len(plan["offsets"]))
        return bool(self._takes_known or has_beginning or plan["input_scales"][i] != 1)

    def _entering(self, i: int, sample: Tensor) -> tuple[Tensor, Chain]:
        """What step i works on."""
        layers = self._layers_for(sample)
        chain = layers.chain(self._loop.conditions)
        if i == 0:
            return layers.begin(sample.float(), chain)
        return sample.float(), chain._replace(history=self._loop.history)

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        """The sample as the network takes it at `timestep`."""
        if not any(map(self._transforms_input, range(self.num_inference_steps))):
            return sample
        if timestep is None:
            raise ValueError("This sampler's network takes a scaled sample: pass the timestep.")
        self._loop, i = self._loop._replace(is_scaled=True), self._index(timestep)
        x = self._entering(i, sample)[0] if i == 0 else sample.float()
        return self._with_known(x * self._layers_for(sample).plan.input_scales[i]).to(sample.dtype)

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor | float) -> Tensor:
        """Clean samples, noised for the layers that start at `timesteps`: one for all, or one each.

        For the first layer, it gives the starting noise that `scale_model_input` turns into that.
        """
        layers, indices = self._layers_for(noise), [*map(self._index, torch.as_tensor(timesteps).flatten().tolist())]
        index = per_sample(torch.tensor(indices, device=noise.device), noise)
        abar = layers.plan.abar[index]
        x = abar.sqrt() * original_samples.float() + (1 - abar).sqrt() * noise.float()
        if 0 in indices:
            with in_float32(x.device):
                x = x.where(index > 0, layers.plan.noise_for(x, layers.prior, layers.chain(self._loop.conditions)))
        self._loop = self._loop._replace(is_noised=True)
        if self._loop.next_step not in indices:  # A new loop begins here.
            self._loop = self._loop._replace(history=(), next_step=None)
        return x.to(original_samples.dtype)

    def _check_loop(self, i: int) -> None:
        loop, has_multiples = self._loop, bool(len(self._plans[self.num_inference_steps]["multiples"]))
        if not loop.is_scaled and self._transforms_input(i):
            raise ValueError(
                "This sampler's network takes a transformed sample. In each step of your loop, call it as:\n"
                "    output = unet(scheduler.scale_model_input(x, t), t)"
            )
        is_followed = self.config.regressions and (has_multiples or (i == 0 and not loop.is_noised))
        is_told = loop.is_told if i == 0 else bool(loop.conditions)
        if (self._takes_known or is_followed) and not is_told:
            raise ValueError(
                "This sampler's scheduler must be told the class and the conditions. Before each loop, add:\n"
                "    x = scheduler.condition_noise(x, class_labels=..., condition=...)"
            )
        if has_multiples and i > 0 and loop.next_step != i and not (loop.is_noised and loop.next_step is None):
            raise ValueError(
                "This sampler's steps use the estimates of earlier ones. Take them in order, from the first or from "
                "add_noise, and give each loop that runs beside another a copy.copy of the scheduler."
            )

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> HSIVISchedulerOutput | tuple[Tensor]:
        """Draw from the layer that starts at `timestep`, in float32. The last of `timesteps` gives its mean."""
        self._check_loop(i := self._index(timestep))
        x, chain = self._entering(i, sample)
        layer, clean, chain = self._layers_for(sample)(i, x, model_output.float(), chain)
        clean = self._with_known(clean)
        if i + 1 == self.num_inference_steps:
            x, self._loop = clean, _Loop()
        else:
            x = layer.draw(randn_tensor(clean.shape, generator, clean.device, clean.dtype))
            self._loop = _Loop(self._loop.conditions, chain.history, i + 1)
        x, clean = x.to(sample.dtype), clean.to(sample.dtype)
        return HSIVISchedulerOutput(prev_sample=x, pred_original_sample=clean) if return_dict else (x,)
