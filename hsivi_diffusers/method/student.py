"""The student: one network, and a plan for each number of steps."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hsivi_diffusers.batches import Conditions, Generators, as_lists, joined, normal, taken
from hsivi_diffusers.bridge import nearest_timesteps
from hsivi_diffusers.method.plans import LearnedPlan
from hsivi_diffusers.scheduling_hsivi import Chain, Gaussian, HSIVIScheduler, Plan, Prior
from hsivi_diffusers.teachers.denoiser import Denoiser


class Inputs(NamedTuple):
    """A batch of starting noise.

    Args:
        layers: For each sample, the student's layer at which it is matched. They do not fall.
        twins: What the teacher's sampler drew from each noise, or NaN where that is not known.
    """

    noise: Tensor
    layers: Sequence[int]
    conditions: Conditions
    twins: Tensor | None = None

    def split(self, size: int) -> list["Inputs"]:
        parts = [slice(start, start + size) for start in range(0, len(self.noise), size)]
        return [self._rows(part) for part in parts]

    def _rows(self, part: slice) -> "Inputs":
        twins = None if self.twins is None else self.twins[part]
        return Inputs(self.noise[part], self.layers[part], taken(self.conditions, part), twins)

    def by_layer(self) -> dict[int, "Inputs"]:
        sizes = {layer: len(list(members)) for layer, members in itertools.groupby(self.layers)}
        stops = itertools.accumulate(sizes.values())
        return {layer: self._rows(slice(stop - sizes[layer], stop)) for layer, stop in zip(sizes, stops, strict=True)}

    def layers_on_device(self) -> Tensor:
        """They are filled in there, so that the host need not wait for it."""
        parts = self.by_layer().items()
        return torch.cat([part.noise.new_full((len(part.noise),), layer, dtype=torch.long) for layer, part in parts])


class _Running(NamedTuple):
    """The samples of one layer, on their way there."""

    plan: Plan
    steps: int
    conditions: Conditions
    x: Tensor
    chain: Chain


class Student(nn.Module):
    """It starts as a copy of the teacher. Its layers are those whose marginals training matches.

    By default, layer k is the last step of the plan with k steps fewer than the most, and gradients flow through all
    steps. With `by_step`, as in the paper, layer k is the step k before the last of the only plan, and the steps above
    it count as fixed (appendix C.3).

    Args:
        plans: From the fewest steps.

    Attributes:
        lengths: For each layer, how many steps lead up to its end.
        end_abar, end_levels: The level at which each layer ends, and the teacher's timestep for that.
    """

    end_abar: Tensor
    end_levels: Tensor

    def __init__(
        self, teacher: Denoiser, plans: Sequence[LearnedPlan], prior: Prior | None = None, by_step: bool = False
    ) -> None:
        super().__init__()
        self.denoiser, self.plans, self.prior = teacher.trainable_copy(), nn.ModuleList(plans), prior
        self.by_step, most = by_step, plans[-1].steps
        self.step_counts = range(plans[0].steps, most + 1)
        self.lengths = list(range(most, 0, -1) if by_step else reversed(self.step_counts))
        self.num_layers, abar = len(self.lengths), plans[-1].given.named()["abar"].flip(0)
        end_abar = abar[:-1].clone() if by_step else abar[:1].repeat(self.num_layers)
        end_levels = nearest_timesteps(teacher.abar, end_abar) * (torch.arange(self.num_layers) > 0) * by_step
        self.register_buffer("end_abar", end_abar, persistent=False)
        self.register_buffer("end_levels", end_levels, persistent=False)
        self.to(teacher.device)

    def plan(self, steps: int) -> Plan:
        return self.plans[steps - self.step_counts[0]]()

    def _outputs(self, i: int, running: Sequence[_Running]) -> Sequence[Tensor]:
        """The network's for step i of all these samples, in one pass."""
        x = torch.cat([each.x * each.plan.input_scales[i] for each in running])
        times = torch.cat([each.plan.timesteps[i].expand(len(each.x)) for each in running])
        output = self.denoiser.call(x, times, joined([each.conditions for each in running]))
        return output.split([len(each.x) for each in running])

    def forward(self, inputs: Inputs, generator: Generators) -> Gaussian:
        """Each sample's layer. Given entries have a mean of zero there, so that they count in no loss."""
        running, ended = dict[int, _Running](), dict[int, Gaussian]()
        for layer, part in inputs.by_layer().items():
            plan = self.plan(self.step_counts[-1] if self.by_step else self.lengths[layer])
            x, chain = plan.begin(part.noise, self.prior, Chain.under(part.conditions, self.prior))
            running[layer] = _Running(plan, self.lengths[layer], part.conditions, x, chain)

        def take_step(i: int, layers: list[int]) -> None:
            for layer, output in zip(layers, self._outputs(i, [running[k] for k in layers]), strict=True):
                each = running[layer]
                (mean, std), chain = each.plan.step(i, each.x, output, each.chain)
                gaussian = Gaussian(self.denoiser.masked(mean, each.conditions), std.expand_as(mean))
                if i + 1 == each.steps:
                    ended[layer] = gaussian
                else:
                    running[layer] = each._replace(x=gaussian.draw(normal(mean, generator)), chain=chain)

        for i in range(max(each.steps for each in running.values())):
            going = [layer for layer in running if layer not in ended]
            fixed = [layer for layer in going if self.by_step and i + 1 < running[layer].steps]
            if fixed:
                with torch.no_grad():
                    take_step(i, fixed)
            if trained := [layer for layer in going if layer not in fixed]:
                take_step(i, trained)
        return Gaussian(*map(torch.cat, zip(*(ended[layer] for layer in running), strict=True)))

    @torch.no_grad()
    def scheduler(self, **status: Any) -> HSIVIScheduler:
        plans = [_stored(self.plan(steps)) for steps in self.step_counts]
        settings: dict[str, Any] = status | (self.prior.config if self.prior else {})
        return self.denoiser.scheduler(plans=plans, **settings)


def _stored(plan: Plan) -> dict[str, list[Any]]:
    """A scheduler knows a step by its timestep, so any that have met at the end of their range are moved apart."""
    lists = {name: as_lists(tensor) for name, tensor in plan._asdict().items()}
    times = lists["timesteps"]
    for i in range(1, len(times)):
        if times[i] in times[:i]:
            times[i] += i * 1e-5 * max(abs(times[i]), 1)
    return lists
