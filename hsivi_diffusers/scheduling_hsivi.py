"""The HSIVI scheduler: everything about a trained sampler but its network.

This file is saved with every sampler, as it is, so it needs only torch and Diffusers. In order, it holds the prior,
the Gaussian layers (Definition 1; appendices C.1 and E.2), the reading of pictures and conditions, and the scheduler.
"""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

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


def repeated(blocks: Tensor, like: Tensor) -> Tensor:
    """Each block's value in all of its places, for blocks that divide the sides of `like`."""
    for axis in range(2, like.ndim):
        blocks = blocks.repeat_interleave(like.shape[axis] // blocks.shape[axis], axis)
    return blocks


BLOCKS = 32 * 32  # Fine detail does not show at the top level, so a prior holds about this many in each channel.


def coarse_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(C, ...) -> (C, ...), with sides that divide the sample's."""

    def side(size: int, wanted: int) -> int:
        return min((n for n in range(1, size + 1) if size % n == 0), key=lambda n: abs(math.log(n / wanted)))

    return shape[0], *map(side, shape[1:], sides_for(BLOCKS, shape))


class Prior(NamedTuple):
    """The moments of a clean sample's block means: `mean` (C, ...), and `variances` (K,) along `axes` (K, C, ...).

    At level ᾱ, the top rung has the mean √ᾱ μ and the covariance ᾱ Σ + 1 - ᾱ. Pure noise has neither, and a network is
    slow to learn the difference: group normalisation even hides a sample's mean colour from it.
    """

    mean: Tensor
    axes: Tensor
    variances: Tensor

    def from_noise(self, z: Tensor, abar: Tensor) -> Tensor:
        """Standard noise (N, C, ...) -> draws at level ᾱ."""
        return self._scaled(z, abar, 0.5) + abar.sqrt() * repeated(self.mean[None], z)

    def to_noise(self, x: Tensor, abar: Tensor) -> Tensor:
        """The inverse of `from_noise`."""
        return self._scaled(x - abar.sqrt() * repeated(self.mean[None], x), abar, -0.5)

    def moved(self, z: Tensor, offsets: Tensor, abar: Tensor) -> Tensor:
        """The noise from which `from_noise` draws as if each sample's μ were moved by its `offsets`."""
        return z + self._scaled(abar.sqrt() * repeated(offsets, z), abar, -0.5)

    def _scaled(self, x: Tensor, abar: Tensor, power: float) -> Tensor:
        """(ᾱ Σ + 1 - ᾱ)^power x. Its products are sums, since autocast would round a matmul to half precision."""
        blocks, axes = pooled(x, self.mean.shape[1:]).flatten(1), self.axes.flatten(1)
        size = math.prod(x.shape[1:]) // axes.shape[1]
        gains = (abar * self.variances * size + 1 - abar) ** power - (1 - abar) ** power
        amounts = gains * (blocks[:, None] * axes).sum(2)
        return (1 - abar) ** power * x + repeated((amounts[..., None] * axes).sum(1).unflatten(1, self.mean.shape), x)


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


class Regression(NamedTuple):
    """How far one condition moves the prior's μ: (its regressors - `centre`) `weights` `basis`.

    The shapes are (F,), (F, R) and (R, C, ...). A map has an empty `basis`, and `weights` (F, C) for every block.
    """

    centre: Tensor
    weights: Tensor
    basis: Tensor

    def offsets(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        """(N, *shape), for a prior whose mean has `shape`."""
        is_map = not self.basis.numel()
        centred = regressors(rows, self.centre.shape[0], shape[1:] if is_map else None) - self.centre
        amounts = (centred[..., None] * self.weights).sum(-2)
        if is_map:
            return amounts.movedim(-1, 1)
        return (amounts[..., None] * self.basis.flatten(1)).sum(1).view(-1, *shape)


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


def layer_ends(num_layers: int, min_steps: int) -> list[int]:
    """The level at which each layer's Gaussian lies. Layer i ends at level i, or else clean, so that a chain can stop.

    Every step from the `min_steps`-th on ends clean. A chain that goes on is diffused from there to level i, with fresh
    noise, which still makes the layer a Gaussian.
    """
    return [0 if num_layers - i >= min_steps else i for i in range(num_layers)]


def ddim_layer(x: Tensor, eps: Tensor, abar: Tensor, abar_next: Tensor, eta: float, log_gamma: Tensor) -> Gaussian:
    """The layer that takes x from level ᾱ to the cleaner level ᾱ', given an estimate `eps` of the noise in x.

    It is a step of DDIM with noise level η, whose standard deviation s is scaled by a learned γ:

        s² = η² (1 - ᾱ') / (1 - ᾱ) · (1 - ᾱ / ᾱ')
        mean = √ᾱ' (x - √(1 - ᾱ) eps) / √ᾱ + √(1 - ᾱ' - s²) eps,    std = s γ
    """
    variance = eta**2 * (1 - abar_next) / (1 - abar) * (1 - abar / abar_next)
    gain = (abar_next / abar).sqrt()
    eps_gain = (1 - abar_next - variance).clamp(min=0).sqrt() - gain * (1 - abar).sqrt()
    return Gaussian(gain * x + eps_gain * eps, variance.sqrt() * log_gamma.exp())


def only_known(conditions: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Where an entry is not given, "known_values" may hold anything, even the answer. This puts zeros there."""
    if "known_mask" not in conditions:
        return conditions
    return {**conditions, "known_values": conditions["known_values"].where(conditions["known_mask"] != 0, 0)}


def _prefix(condition: str) -> str:
    """Of its regression's buffers, whose names can hold no dot."""
    return f"follows_{condition.replace('.', '/')}"


class Layers(nn.Module):
    """A sampler but for its network. The student trains through this, and the scheduler samples through it.

    Layer i takes a sample from the level `abar[i + 1]` to `abar[i]`. An `index` is one layer, or one per sample.

    Args:
        min_steps: The fewest steps after which a chain can stop. By default it takes all.
        gain: A (C, C) matrix, in samplers of format 2. The first layer adds its product with the channels' means.
    """

    abar: Tensor
    ends: Tensor
    gain: Tensor | None
    followed: tuple[str, ...] = ()

    def __init__(self, abar: Tensor, eta: float, min_steps: int | None = None, gain: Tensor | None = None) -> None:
        super().__init__()
        self.num_layers, self.eta = len(abar) - 1, eta
        self.step_counts = range(min_steps or self.num_layers, self.num_layers + 1)
        ends = torch.tensor(layer_ends(self.num_layers, self.step_counts[0]))
        for name, value in {"abar": abar, "ends": ends, "gain": gain}.items():
            self.register_buffer(name, None if value is None else value.to(abar.device), persistent=False)

    def start_from(self, prior: Prior, regressions: Mapping[str, Regression] | None = None) -> None:
        """From now on, the first layer turns its noise into a draw from this prior, which follows these conditions."""
        self.followed = tuple(regressions or ())
        parts: dict[str, Prior | Regression] = {_prefix(name): each for name, each in (regressions or {}).items()}
        for prefix, part in {"prior": prior, **parts}.items():
            for name, value in part._asdict().items():  # Laid out as a checkpoint has it, so that sums agree.
                laid_out = value.clone(memory_format=torch.contiguous_format)
                self.register_buffer(f"{prefix}_{name}", laid_out.to(self.abar.device))

    @property
    def prior(self) -> Prior | None:
        parts = [getattr(self, f"prior_{name}", None) for name in Prior._fields]
        return None if parts[0] is None else Prior(*cast(list[Tensor], parts))

    @property
    def regressions(self) -> dict[str, Regression]:
        return {
            name: Regression(*[getattr(self, f"{_prefix(name)}_{field}") for field in Regression._fields])
            for name in self.followed
        }

    def starting_noise(self, z: Tensor, conditions: Mapping[str, Tensor]) -> Tensor:
        """Standard noise, moved so that the prior's draw shows its class and its conditions, as the top rung does."""
        if not self.followed or (prior := self.prior) is None:
            return z
        conditions = only_known(conditions)
        offsets = [each.offsets(conditions[name], prior.mean.shape) for name, each in self.regressions.items()]
        return prior.moved(z, sum(offsets[1:], offsets[0]), self.abar[-1])

    def if_first(self, index: Tensor | int, changed: Callable[[], Tensor], x: Tensor) -> Tensor:
        """x, but `changed` for the samples at the first layer."""
        first = index == self.num_layers - 1
        if isinstance(first, Tensor):
            return torch.where(per_sample(first, x), changed(), x)
        return changed() if first else x

    def entering(self, x: Tensor, index: Tensor | int) -> Tensor:
        """What a layer works on."""
        if (prior := self.prior) is None:
            return x
        return self.if_first(index, lambda: prior.from_noise(x, self.abar[-1]), x)

    def gaussian(self, x: Tensor, eps: Tensor, index: Tensor | int, log_gamma: Tensor) -> Gaussian:
        """The layer at the level where it ends, from what it works on and the estimate of the noise in that."""
        abar, abar_end = per_sample(self.abar[index + 1], x), per_sample(self.abar[self.ends][index], x)
        mean, std = ddim_layer(x, eps, abar, abar_end, self.eta, log_gamma)
        if (gain := self.gain) is None:
            return Gaussian(mean, std)
        offsets = (x.mean((2, 3), keepdim=True)[:, None] * gain[..., None, None]).sum(2)
        return Gaussian(self.if_first(index, lambda: mean + offsets, mean), std)

    def onward(self, layer: Gaussian, index: Tensor | int) -> Gaussian:
        """That Gaussian at the level where the next layer starts."""
        if len(self.step_counts) == 1:
            return layer
        return diffuse(layer, *(per_sample(abar[index], layer.mean) for abar in (self.abar[self.ends], self.abar)))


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


def _tensors(lists: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: torch.tensor(values, dtype=torch.float32) for name, values in lists.items()}


class StoredLayers(Layers):
    """The layers of a scheduler's config. Each is chosen by a plain number, so that a chain of them can be exported."""

    log_gamma: Tensor

    def __init__(self, config: Any) -> None:
        abar = torch.tensor(config.alphas_cumprod, dtype=torch.float32)
        gain = torch.tensor(config.channel_gain).float() if config.channel_gain else None
        super().__init__(abar, config.eta, config.min_steps, gain)
        if config.prior:
            followed = {name: Regression(**_tensors(each)) for name, each in (config.regressions or {}).items()}
            self.start_from(Prior(**_tensors(config.prior)), followed)
        self.register_buffer("log_gamma", torch.tensor(config.log_gamma or [0.0], dtype=torch.float32))
        self.input_scales, starts = list(config.input_scales or [1.0] * self.num_layers), abar[1:].double()
        self.clip = config.clip
        self.noise_maps = config.noise_maps
        if not self.noise_maps:
            self.noise_maps = noise_map(*predicted_mix(config.prediction_type, starts), starts).tolist()

    def network_input(self, x: Tensor, i: int) -> Tensor:
        return self.entering(x, i) * self.input_scales[i]

    def forward(self, x: Tensor, i: int, output: Tensor) -> tuple[Gaussian, Tensor]:
        """Layer i at the level where the next one starts, and its estimate of the clean sample."""
        x, abar, (of_x, of_output) = self.entering(x, i), self.abar[i + 1], self.noise_maps[i]
        eps = of_x * x + of_output * output[:, : x.shape[1]]  # Further channels are a learned variance.
        layer = self.gaussian(x, eps, i, self.log_gamma[i % len(self.log_gamma)])
        can_stop = self.num_layers - i >= self.step_counts[0]
        clean = layer.mean if can_stop else (x - (1 - abar).sqrt() * eps) / abar.sqrt()
        return self.onward(layer, i), clean if self.clip is None else clean.clamp(-self.clip, self.clip)


@dataclass
class HSIVISchedulerOutput(SchedulerOutput):
    """`pred_original_sample` estimates the clean sample. Where a chain could stop, it is what that would give."""

    pred_original_sample: Tensor | None = None


class HSIVIScheduler(SchedulerMixin, ConfigMixin):
    """T Gaussian layers on fixed noise levels. Layer i takes a sample from `levels[i + 1]` to `levels[i]`.

    Samples are x = √ᾱ x₀ + √(1 - ᾱ) ε, whatever schedule the teacher had.

    Args:
        levels: The T + 1 timesteps of the teacher, cleanest first.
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
        channel_gain: A (C, C) matrix, in some samplers of format 2. See `Layers`.
        image_range: The values that stand for black and white in a clean sample, or in what its decoder gives.
        condition_channels: How many of the network's input channels hold a condition.
        condition_first: Whether those come before the sample's.
        null_class: A label that the network was not distilled for, since it stood for no class.
        guidance_scale: The classifier-free guidance that the network has learnt, for the record.
        custom_components: Those that are subclasses or are patched, so that they cannot be built from their files.
        min_steps: The fewest steps that it takes, from its first layer on. By default, all T.
        prior: The "mean", "axes" and "variances" of the teacher's samples. With them, `scale_model_input` and `step`
            turn the starting noise into a Gaussian that has the top level's moments.
        regressions: For each condition that the prior follows, its "centre", "weights" and "basis". `condition_noise`
            applies them.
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
    ) -> None:
        if format_version > FORMAT_VERSION:
            raise ValueError(
                f"This sampler's scheduler_config.json is in format version {format_version}, newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade hsivi-diffusers."
            )
        knows_prediction = noise_maps or prediction_type in PREDICTION_TYPES
        if len(levels) < 2 or len(levels) != len(alphas_cumprod) or not knows_prediction:
            raise ValueError(
                "HSIVIScheduler needs a trained sampler's `levels`, `alphas_cumprod` and `prediction_type`. Load one "
                "with from_pretrained, or make one with HSIVIPipeline.from_teacher."
            )
        self.num_inference_steps = len(levels) - 1
        self._layers = StoredLayers(self.config)
        self.timesteps = self._timesteps = torch.tensor(list(network_timesteps or levels[1:])[::-1])
        self._indices = {timestep: layer for layer, timestep in enumerate(reversed(self.timesteps.tolist()))}
        self._has_scaled = self._has_conditioned = False  # Since the last step.
        self._known: tuple[Tensor, Tensor] | None = None  # The present loop's mask of given entries, and their values.

    def __copy__(self) -> "HSIVIScheduler":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        names = "num_inference_steps", "timesteps", "_has_scaled", "_has_conditioned", "_known"
        state = {name: getattr(self, name) for name in names}
        return _latest_class(self).from_config, (dict(self.config),), state

    def __repr__(self) -> str:  # The inherited one would print every number of `log_gamma`.
        return f"HSIVIScheduler(timesteps={self.timesteps.tolist()}, eta={self.config.eta})"

    def set_timesteps(self, num_inference_steps: int | None = None, device: str | torch.device | None = None) -> None:
        """Choose a number of steps that the sampler was trained for, by default the most, and put them on `device`."""
        fewest, most = self._layers.step_counts[0], self._layers.num_layers
        steps = most if num_inference_steps is None else num_inference_steps
        if steps not in self._layers.step_counts:
            raise ValueError(
                f"This sampler was trained for {most if fewest == most else f'{fewest} to {most}'} steps and cannot "
                f"take num_inference_steps={steps}. Leave that argument out, or distil another sampler with "
                f"--num_steps {steps}. One that is distilled with --min_steps takes a range."
            )
        self.num_inference_steps, self.timesteps = int(steps), self._timesteps[: int(steps)].to(device or "cpu")

    def _index(self, timestep: Tensor | float) -> int:
        if float(timestep) not in self._indices:
            raise ValueError(f"No layer starts at timestep {float(timestep):g}. Loop over `scheduler.timesteps`.")
        return self._indices[float(timestep)]

    def _layers_on(self, device: torch.device) -> StoredLayers:
        return self._layers if self._layers.abar.device == device else self._layers.to(device)

    def layers(self) -> StoredLayers:
        """The layers as a module of their own, for a sampler that is exported."""
        return StoredLayers(self.config)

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
        """The starting noise, moved toward each sample's class and conditions, which are given as to the pipeline.

        Entries that are given then hold until the loop's last step.
        """
        if not self._layers.followed and not self._takes_known:
            return noise
        self._has_conditioned = True
        conditions = self.read_conditions(class_labels, condition)
        conditions = {name: rows.to(noise.device) for name, rows in conditions.items()}
        if self._takes_known:
            self._known = conditions["known_mask"].bool(), conditions["known_values"]
        return self._layers_on(noise.device).starting_noise(noise.float(), conditions).to(noise.dtype)

    @property
    def _takes_known(self) -> bool:
        return "known_mask" in (self.config.conditions or ())

    def _with_known(self, x: Tensor) -> Tensor:
        if self._known is None:
            return x
        mask, values = self._known
        return torch.where(mask, values.to(x.dtype), x)

    def _transforms_input(self, i: int) -> bool:
        is_first = i == self._layers.num_layers - 1
        return self._takes_known or self._layers.input_scales[i] != 1 or (is_first and bool(self._layers.prior))

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        """The sample as the network takes it at `timestep`. With a beta schedule and no prior, that is as it is."""
        if not any(map(self._transforms_input, range(self._layers.num_layers))):
            return sample
        if timestep is None:
            raise ValueError("This sampler's network takes a scaled sample: pass the timestep.")
        self._has_scaled, i = True, self._index(timestep)
        return self._with_known(self._layers_on(sample.device).network_input(sample.float(), i)).to(sample.dtype)

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor | float) -> Tensor:
        """Clean samples, noised for the layers that start at `timesteps`: one for all, or one each.

        For the first layer of a sampler with a prior, it gives the starting noise that the prior turns into that.
        """
        layers, listed = self._layers_on(noise.device), torch.as_tensor(timesteps).flatten().tolist()
        index = torch.tensor([self._index(timestep) for timestep in listed], device=noise.device)
        abar = per_sample(layers.abar[index + 1], noise)
        x = abar.sqrt() * original_samples.float() + (1 - abar).sqrt() * noise.float()
        if prior := layers.prior:
            x = layers.if_first(index, lambda: prior.to_noise(x, layers.abar[-1]), x)
            self._has_conditioned = True
        return x.to(original_samples.dtype)

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> HSIVISchedulerOutput | tuple[Tensor]:
        """Draw from the layer that starts at `timestep`, in float32. The last of `timesteps` gives its mean."""
        i, layers = self._index(timestep), self._layers_on(sample.device)
        taken = layers.num_layers - i
        if not self._has_scaled and self._transforms_input(i):
            raise ValueError(
                "This sampler's network takes a transformed sample. In each step of your loop, call it as:\n"
                "    output = unet(scheduler.scale_model_input(x, t), t)"
            )
        lacks_conditions = not self._has_conditioned and taken == 1 and (layers.followed or self._takes_known)
        if lacks_conditions or (self._takes_known and self._known is None):
            raise ValueError(
                "This sampler's scheduler must be told the class and the conditions. Before each loop, add:\n"
                "    x = scheduler.condition_noise(x, class_labels=..., condition=...)"
            )
        self._has_scaled = self._has_conditioned = False
        layer, clean = layers(sample.float(), i, model_output.float())
        clean = self._with_known(clean)
        if taken >= self.num_inference_steps:
            x, self._known = clean, None
        else:
            x = layer.draw(randn_tensor(clean.shape, generator, clean.device, clean.dtype))
        x, clean = x.to(sample.dtype), clean.to(sample.dtype)
        return HSIVISchedulerOutput(prev_sample=x, pred_original_sample=clean) if return_dict else (x,)
