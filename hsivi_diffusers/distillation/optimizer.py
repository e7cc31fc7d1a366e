"""The optimizer of the student and of the critic: Adam, and orthogonalised steps for weight matrices."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hsivi_diffusers.distillation.orthogonal import Matrices

__all__ = ["Groups", "Optimizer"]

Groups = Iterable[tuple[Iterable[nn.Parameter], float]]


class Optimizer:
    """It also clips, averages across processes, scales the loss for fp16, and drops a gradient that is not finite.

    All gradients are views of one buffer, so each of those is a single operation, and none waits for the device.

    Args:
        groups: Parameters, each group with its multiple of the learning rate.
        average_: Averages a tensor across processes, in place.
        autocast: The type in which the network runs, unless that is float32.

    Attributes:
        dropped: How many gradients were not finite.
    """

    def __init__(
        self,
        groups: Groups,
        average_: Callable[[Tensor], None],
        autocast: torch.dtype | None,
        kernels_only: bool = False,
        **adam: Any,
    ) -> None:
        listed: list[dict[str, Any]] = [{"params": list(weights), "boost": boost} for weights, boost in groups]
        self.weights: list[Tensor] = [weight for group in listed for weight in group["params"]]
        sizes = [weight.numel() for weight in self.weights]
        self.gradient = self.weights[0].new_zeros(sum(sizes))
        for weight, part in zip(self.weights, self.gradient.split(sizes), strict=True):
            weight.grad = part.as_strided(weight.shape, weight.stride())
        device = self.gradient.device.type
        self.adam = torch.optim.Adam(listed, fused=device in ("cpu", "cuda", "mps", "xpu"), **adam)
        self.matrices = Matrices(
            self.weights, 0, kernels_only, torch.bfloat16 if autocast == torch.bfloat16 else torch.float32
        )
        # Its own, since each loss overflows at another scale.
        self.scaler = torch.amp.GradScaler(device, enabled=autocast == torch.float16)
        self.dropped = self.gradient.new_zeros(())
        self.average_ = average_

    def backward(self, loss: Tensor, keep_graph: bool = False) -> None:
        """Add to the gradients of this optimizer's weights, and of no others on the way."""
        self.scaler.scale(loss).backward(inputs=self.weights, retain_graph=keep_graph)

    def step(self, rate: float, orthogonal: float = 0, **settings: Any) -> None:
        """With `orthogonal`, matrices take an orthogonalised step at that multiple of the rate, in place of Adam's.

        The gradient is left for its owner to zero.
        """
        for group in self.adam.param_groups:
            group.update(lr=rate * group["boost"], **settings)
        self.average_(self.gradient)
        self.scaler.unscale_(self.adam)
        norm = self.gradient.norm()
        finite = norm.isfinite()
        self.gradient.mul_(finite / norm.nan_to_num(1).clamp(min=1)).nan_to_num_(0, 0, 0)
        self.dropped += ~finite
        if orthogonal:
            self.matrices.step(rate * orthogonal)
        with _hidden_from_adam(self.matrices.weights if orthogonal else []):
            self.scaler.step(self.adam)
        self.scaler.update()

    def state_dict(self) -> dict[str, Tensor]:
        moments = self.adam.state_dict()["state"]
        state = {f"adam.{i}.{name}": value for i, values in moments.items() for name, value in values.items()}
        state |= {f"scaler.{name}": torch.tensor(value) for name, value in self.scaler.state_dict().items()}
        return state | {"dropped": self.dropped}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        moments: dict[int, dict[str, Tensor]] = {}
        scaler = {}
        shapes = {int(key.split(".")[1]): value.shape for key, value in state.items() if key.endswith("exp_avg")}
        fits = all(index < len(self.weights) and self.weights[index].shape == shape for index, shape in shapes.items())
        for key, value in state.items():
            if key.startswith("adam") and not fits:  # The run trained other weights, so Adam starts afresh.
                continue
            match key.split("."):
                case ["adam", index, "step"]:
                    moments.setdefault(int(index), {})["step"] = value.clone()
                case ["adam", index, name]:  # Fused Adam needs each moment laid out in memory like its weight.
                    moments.setdefault(int(index), {})[name] = torch.empty_like(self.weights[int(index)]).copy_(value)
                case ["scaler", name]:
                    scaler[name] = value.item()
        self.adam.load_state_dict(self.adam.state_dict() | {"state": moments})
        if scaler:
            self.scaler.load_state_dict(scaler)
        self.dropped.copy_(state["dropped"])


@contextmanager
def _hidden_from_adam(weights: list[Tensor]) -> Iterator[None]:
    """Adam passes over a weight that has no gradient: it neither moves it nor keeps moments for it."""
    gradients = [weight.grad for weight in weights]
    for weight in weights:
        weight.grad = None
    try:
        yield
    finally:
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient
