"""A network as the rest of the package sees it: a noise predictor on a variance-preserving schedule."""

import copy
import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import Conditions
from hsivi_diffusers.bridge import PAPER_ABAR
from hsivi_diffusers.hardware.devices import Cost, count_cost
from hsivi_diffusers.hardware.precision import DTYPES
from hsivi_diffusers.pipeline_hsivi import CHANNELS, KNOWN_MASK, call_network, stock_name
from hsivi_diffusers.scheduling_hsivi import PREDICTION_TYPES, HSIVIScheduler, per_sample, predicted_mix
from hsivi_diffusers.teachers.conditioning import Conditioning
from hsivi_diffusers.teachers.kinds import CONVOLUTIONS, inner_features, kind_of
from hsivi_diffusers.teachers.schedule import Schedule


class Denoiser(nn.Module):
    """ε(x, t) in float32, whatever the network predicts and whatever precision it runs in.

    Args:
        network: Of any kind that `kinds.py` knows.
        shape: The shape of one sample.
        clip: The bound on a clean sample's values, where the teacher's scheduler states one.

    Attributes:
        pictures: Whether the samples are pictures, or their latents.
        latent: Whether they are latents.
        guided: Whether it applies the conditioning's guidance, at the cost of a second pass.
        unfrozen: The names of the weights that their owner left to be trained. With none, all are.
        custom: The components, "unet" or "vqvae", that do something which their config and weights do not record.
    """

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        shape: tuple[int, ...],
        conditioning: Conditioning = Conditioning(),
        clip: float | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        network.eval()  # Also in training: the student that is trained must be the one that samples.
        self.schedule, self.shape, self.conditioning = schedule, shape, conditioning
        self.clip, self.guided = clip, conditioning.guidance_scale != 1
        self.pictures = len(shape) == 3 and shape[0] in (1, 3, 4)
        self.latent = False
        self.autocast: torch.dtype | None = None
        self.unfrozen = [name for name, weight in network.named_parameters() if weight.requires_grad]
        self.custom: tuple[str, ...] = ()

    @property
    def abar(self) -> Tensor:
        return self.schedule.abar

    @property
    def device(self) -> torch.device:
        return self.abar.device

    @property
    def in_colour(self) -> bool:
        """Whether the samples themselves are RGB pictures."""
        return self.pictures and not self.latent and self.shape[0] == 3

    @property
    def precision(self) -> str:
        """As `--mixed_precision` names it."""
        return next(name for name, dtype in DTYPES.items() if dtype == self.autocast)

    @functools.cached_property
    def cost(self) -> Cost:
        """Of one pass on one sample."""
        return count_cost(self, self.probe)

    @property
    def passes(self) -> int:
        """Through the network, for each estimate."""
        return 2 if self.guided else 1

    def name_classes(self, names: Sequence[str]) -> None:
        if classes := self.conditioning.classes:
            self.conditioning = dataclasses.replace(self.conditioning, classes=classes._replace(names=names))

    def trainable_copy(self) -> "Denoiser":
        """A copy that makes one pass for each estimate: any guidance is for it to learn.

        Weights that their owner froze stay frozen, unless all of them were.
        """
        student = copy.deepcopy(self)
        for name, weight in student.network.named_parameters():
            weight.requires_grad_(name in self.unfrozen or not self.unfrozen)
        student.guided = False
        return student

    def trained_weights(self, frozen: Collection[str] = ()) -> list[nn.Parameter]:
        """All but the spatial convolutions in the `frozen` parts of the network, which then get no gradients.

        Their biases are frozen too: a CPU computes a kernel's gradient whenever its bias needs one.
        """
        for name, module in self.network.named_modules():
            if isinstance(module, CONVOLUTIONS) and max(module.kernel_size) > 1 and name.partition(".")[0] in frozen:
                module.requires_grad_(False)
        return [weight for weight in self.parameters() if weight.requires_grad]

    def forward(self, x: Tensor, timesteps: Tensor, conditions: Conditions, guided: bool = True) -> Tensor:
        """x (N, ...) and timesteps (N,) -> the noise estimate (N, ...)."""
        of_x, of_output = (per_sample(column, x) for column in self.schedule.noise_maps[timesteps].unbind(1))
        return of_x * x + of_output * self.output(x, timesteps, conditions, guided)

    def call(self, x: Tensor, times: Tensor, conditions: Conditions, guided: bool = True) -> Tensor:
        """The network's whole output, for its own input and its own times."""

        def predict(conditions: Conditions) -> Tensor:
            with torch.autocast(x.device.type, self.autocast, enabled=self.autocast is not None):
                return call_network(self.network, x, times, conditions, self.conditioning.first)

        output = predict(conditions)
        if self.guided and guided:
            return predict(self.conditioning.without(conditions)).lerp(output, self.conditioning.guidance_scale)
        return output

    @functools.cached_property
    def takes_any_time(self) -> bool:
        """Whether the network's output is a smooth function of its time, and not looked up by whole timesteps."""
        (x, conditions), table = self.blank(1), self.schedule.network_timesteps
        whole = table[len(table) // 3 :][:1]
        try:
            with torch.enable_grad():
                output = self.call(x, times := whole.float().clone().requires_grad_(), conditions, guided=False)
                (slope,) = torch.autograd.grad(output.mean(), times)
        except Exception:  # The network may refuse such a time in any way.
            return False
        with torch.no_grad():
            expected = self.call(x, whole, conditions, guided=False)
            return bool(slope.isfinite().all() and (output - expected).norm() <= 0.02 * expected.norm())

    @functools.cached_property
    def sees_mean(self) -> bool:
        """A first layer that normalises its whole input hides a picture's brightness from the network."""
        (x, conditions), timesteps = self.blank(2), torch.zeros(2, dtype=torch.long, device=self.device)
        with torch.no_grad():
            plain, brighter = (self.output(each, timesteps, conditions, guided=False) for each in (x, x + 0.5))
        return bool((brighter - plain).norm() >= (1e-3 if self.autocast is None else 2e-2) * plain.norm())

    def output(self, x: Tensor, timesteps: Tensor, conditions: Conditions, guided: bool = True) -> Tensor:
        """The network's own prediction, without any learned variance.

        Where an entry is given, it is the exact prediction of a zero. So such entries count in no loss and no distance.
        """
        scaled = per_sample(self.schedule.input_scales[timesteps], x) * x
        output = self.call(scaled, self.schedule.network_timesteps[timesteps], conditions, guided)
        if output.shape[1:2] == (2 * x.shape[1],):
            output = output[:, : x.shape[1]]
        if KNOWN_MASK not in conditions:
            return output
        of_x, of_output = self.schedule.noise_maps[timesteps].unbind(1)
        exact = per_sample(((1 - self.abar[timesteps]).rsqrt() - of_x) / of_output, x) * x
        return torch.where(conditions[KNOWN_MASK].bool(), exact, output)

    def masked(self, x: Tensor, conditions: Conditions) -> Tensor:
        """With zeros where entries are given."""
        return x.masked_fill(conditions[KNOWN_MASK].bool(), 0) if KNOWN_MASK in conditions else x

    def probe(self, count: int = 1) -> tuple[Tensor, Tensor]:
        """Blank samples that ask for a gradient, and the network's unguided output for them."""
        (x, conditions), timesteps = self.blank(count), torch.zeros(count, dtype=torch.long, device=self.device)
        return x, self.output(x.requires_grad_(), timesteps, conditions, guided=False)

    def _probe_frozen(self) -> Tensor:
        """A pass in which only its one sample asks for a gradient."""
        trained = [weight for weight in self.parameters() if weight.requires_grad]
        try:
            self.requires_grad_(False)
            return self.probe()[1]
        finally:
            for weight in trained:
                weight.requires_grad_(True)

    @functools.cached_property
    def blocks(self) -> list[tuple[nn.Module, int]]:
        """Those whose outputs are a teacher's inner features."""
        return kind_of(self.network).blocks(self._probe_frozen)

    @property
    def time_layer(self) -> str | None:
        """The name of the layer that a teacher's timestep enters."""
        return kind_of(self.network).time_layer(self._probe_frozen)

    def features(self, x: Tensor, timesteps: Tensor, conditions: Conditions) -> list[Tensor]:
        """What the first part of the network makes of x: a few maps (N, C, ...)."""
        return inner_features(self.blocks, lambda: self.output(x, timesteps, conditions, guided=False))

    @property
    def stock_prediction_type(self) -> str:
        """The form in which Diffusers' solvers get the prediction: its own, if they know that."""
        return self.schedule.prediction_type if self.schedule.prediction_type in PREDICTION_TYPES else "v_prediction"

    def stock_prediction(self, x: Tensor, timesteps: Tensor, conditions: Conditions) -> Tensor:
        if self.stock_prediction_type == self.schedule.prediction_type:
            return self.output(x, timesteps, conditions)
        abar, eps = per_sample(self.abar[timesteps], x), self(x, timesteps, conditions)
        p, q = predicted_mix(self.stock_prediction_type, abar)
        return p * (x - (1 - abar).sqrt() * eps) / abar.sqrt() + q * eps

    def clipped(self, x: Tensor) -> Tensor:
        return x if self.clip is None else x.clamp(-self.clip, self.clip)

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, *self.shape, generator=generator, device=generator.device).to(self.device)

    def blank(self, count: int) -> tuple[Tensor, Conditions]:
        """Samples to try the network on, and their conditions. They need no random state."""
        conditions = self.conditioning.blank(count, generator := torch.Generator().manual_seed(0), self.device)
        return self.noise(count, generator), conditions

    def abar_at(self, levels: Sequence[int]) -> Tensor:
        """ᾱ at a bridge's levels. The last layer ends clean even if the schedule's first timestep is not."""
        abar = self.abar[list(levels)]
        abar[0] = abar[0].clamp(min=float(PAPER_ABAR[0]))
        return abar

    def scheduler(self, levels: Sequence[int] = (), eta: float = 0.2, **trained: Any) -> HSIVIScheduler:
        """For this network: DDIM on these levels, unless a student's own `trained` arguments hold its plans."""
        schedule, starts, conditioning = self.schedule, list(levels[1:]), self.conditioning
        if levels:
            trained |= {
                "levels": list(levels),
                "alphas_cumprod": self.abar_at(levels).tolist(),
                "eta": eta,
                "network_timesteps": schedule.network_timesteps[starts].tolist(),
                "input_scales": schedule.input_scales[starts].tolist(),
                "noise_maps": schedule.noise_maps[starts].tolist(),
            }
        is_stock, classes = bool(stock_name(self.network)), conditioning.classes
        channels = conditioning.specs[CHANNELS]["shape"][0] if is_stock and CHANNELS in conditioning.specs else 0
        return HSIVIScheduler(
            prediction_type=schedule.prediction_type,
            pictures=self.pictures,
            clip=self.clip,
            image_range=list(schedule.image_range),
            condition_channels=channels,
            condition_first=conditioning.first,
            null_class=conditioning.null_class,
            guidance_scale=conditioning.guidance_scale,
            sample_shape=list(self.shape),
            classes=classes and classes._asdict(),
            conditions=dict(conditioning.specs),
            preparation=conditioning.preparation._asdict(),
            custom_components=list(self.custom),
            **trained,
        )
