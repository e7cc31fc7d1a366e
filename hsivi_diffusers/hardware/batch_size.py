"""The default batch of an update, from the network's cost and the device."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hsivi_diffusers.hardware.devices import Capacity

__all__ = ["SMALLEST_BATCH", "Cost", "accelerator_batch_size", "count_cost", "cpu_batch_size"]

# The host takes about 0.1 s to dispatch an update of the CIFAR-10 architecture, whose forward pass calls 261 modules.
HOST_SECONDS_PER_MODULE = 0.1 / 261
PASSES = 7  # Of an update, with a backward pass counted as two.
SMALLEST_BATCH, LARGEST = 4, 128
LEAST_FLOPS = 1e8  # However small a network is, a pass takes about as long as this much arithmetic.


@dataclass
class Cost:
    """Of one sample's forward pass: its arithmetic, the values that its modules put out, and their number of calls."""

    weights: int
    flops: int = 0
    activations: int = 0
    modules: int = 0

    def passes_in(self, flops: float) -> float:
        """How many passes take as long as this much arithmetic."""
        return flops / max(self.flops, LEAST_FLOPS)


@torch.no_grad()
def count_cost(network: nn.Module, forward: Callable[[], object]) -> Cost:
    """`forward` passes one sample through the network."""
    cost = Cost(sum(weight.numel() for weight in network.parameters()))

    def count(module: nn.Module, inputs: object, output: object) -> None:
        cost.modules += 1
        if isinstance(output, Tensor):
            cost.activations += output.numel()
            if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.Linear):
                cost.flops += 2 * output.numel() * math.prod(module.weight.shape[1:])

    with ExitStack() as hooks:
        for leaf in (module for module in network.modules() if not list(module.children())):
            hooks.enter_context(leaf.register_forward_hook(count))
        forward()
    return cost


def cpu_batch_size(shape: tuple[int, ...]) -> int:
    """A CPU's time grows with the batch, so a small one allows the most updates. Vectors and series cost little."""
    if len(shape) < 3:
        return min(max(2 ** int(math.log2(max(2048 / math.prod(shape), 1))), 16), 256)
    return max(SMALLEST_BATCH, min(16, 16 * 64**2 // math.prod(shape[1:])))


def accelerator_batch_size(cost: Cost, device: Capacity, half_precision: bool, least: int) -> int:
    """The power of two that the device works through while the host dispatches the update, and that fits in memory.

    Up to that size, more samples cost no time. It is below `least` only for want of memory.
    """
    flops = device.half_flops if half_precision else device.flops
    free = cost.modules * HOST_SECONDS_PER_MODULE * flops / (PASSES * max(cost.flops, 1))
    # Four networks, two gradients and Adam's moments, and then the activations of the student and of the critic,
    # and those of half the teacher.
    fits = (0.7 * device.memory - 10 * 4 * cost.weights) / (2.5 * 4 * cost.activations)
    return min(max(least, int(2 ** round(math.log2(max(free, 1))))), 2 ** math.floor(math.log2(max(fits, 1))), LARGEST)
