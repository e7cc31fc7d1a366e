"""A whole sampler as one plain module, for `torch.export`, `torch.compile` and ONNX."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.sampling.editing import decode
from hsivi_diffusers.sampling.network import Signature, call_network
from hsivi_diffusers.sampling.scheduler import StoredLayers

__all__ = ["SamplerModule"]


class SamplerModule(nn.Module):
    """It shares its networks with a pipeline. It draws no noise, and reads no value back from the device.

    Attributes:
        noise_shape: Of one sample's standard noise: (steps, *sample_shape).
    """

    timesteps: Tensor

    def __init__(
        self, unet: nn.Module, vqvae: Any, config: Any, signature: Signature, timesteps: Tensor, decodes: bool
    ) -> None:
        super().__init__()
        device = next(unet.parameters()).device
        self.unet, self.vqvae, self.layers = unet, vqvae if decodes else None, StoredLayers(config).to(device)
        self.register_buffer("timesteps", timesteps.to(device, copy=True))
        self.noise_shape, self.training = (len(timesteps), *signature.shape), False
        self._classes, self._conditions = signature.classes and signature.classes.name, list(signature.conditions)
        self._condition_first, self._image_range = config.condition_first, config.image_range if decodes else None

    def forward(
        self, noise: Tensor, class_labels: Tensor | None = None, condition: Tensor | Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """From noise (N, steps, *sample_shape), and one row for each sample of all that the pipeline takes."""
        if noise.shape[1:] != self.noise_shape:
            raise ValueError(f"noise must have shape (N, {', '.join(map(str, self.noise_shape))}).")
        given, dtype = self._given(class_labels, condition), next(self.unet.parameters()).dtype
        x = clean = self.layers.starting_noise(noise[:, 0].float(), given)
        given = {name: rows.to(dtype) if rows.is_floating_point() else rows for name, rows in given.items()}
        for step in range(self.noise_shape[0]):
            i, times = self.layers.num_layers - 1 - step, self.timesteps[step].expand(x.shape[0])
            inputs = self.layers.network_input(x, i).to(dtype)
            layer, clean = self.layers(x, i, call_network(self.unet, inputs, times, given, self._condition_first))
            if step + 1 < self.noise_shape[0]:
                x = layer.draw(noise[:, step + 1].float())
        return clean if self._image_range is None else decode(clean, self.vqvae, self._image_range)

    def _given(self, class_labels: Tensor | None, condition: Any) -> dict[str, Tensor]:
        only = self._conditions[0] if self._conditions else ""
        given = {only: condition} if torch.is_tensor(condition) else dict(condition or {})
        if class_labels is not None:
            given[self._classes or ""] = class_labels
        if sorted(given) != sorted([*self._conditions, *([self._classes] if self._classes else [])]):
            takes = [*["class_labels"] * bool(self._classes), *(f"the condition {name}" for name in self._conditions)]
            raise ValueError(f"This sampler takes {' and '.join(['noise', *takes])}: pass those, and nothing else.")
        return given
