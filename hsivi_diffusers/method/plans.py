"""A plan whose numbers are learned: its levels, its time inputs, its multiples, its offsets and its variances."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hsivi_diffusers.scheduling_hsivi import Plan, Tensors
from hsivi_diffusers.teachers.denoiser import Denoiser

MOST_OCTAVES = 5  # Of blurs, between a direction's finest detail and its mean.
# The unit of most parameters, so that Adam's equal steps move a sample about equally.
UNIT = 0.3
CLEAN_SPREAD = 0.2  # The last layer's, as a share of the clean level's noise. Only the critic's game draws from it.


def log_sigma(abar: Tensor) -> Tensor:
    return -abar.logit() / 2


def first_plan(
    teacher: Denoiser, levels: Sequence[int], eta: float, variance: str, has_prior: bool, is_ddim: bool = False
) -> Plan:
    """Where learning starts: DPM-Solver++ 2M with DDIM's noise level `eta`, or DDIM itself.

    Args:
        levels: The teacher's T + 1 timesteps, cleanest first.
        variance: `shared` is one diagonal for all layers, `per_layer` one each, and `isotropic` one number each.
    """
    plan, shape = teacher.scheduler(levels, eta).layers().plan, teacher.shape
    steps, abar = plan.steps, plan.abar
    sizes = {"shared": (1, *shape), "per_layer": (steps, *shape), "isotropic": (steps, *[1] * len(shape))}
    plan = plan._replace(log_gamma=torch.zeros(sizes[variance]))
    if is_ddim:
        return plan

    plan.carried[-1], plan.stds[-1] = 0, CLEAN_SPREAD * (1 - abar[-1]).sqrt()
    octaves = min(max(int(math.log2(max(shape[1:], default=1))) - 1, 0), MOST_OCTAVES)
    multiples, falls = torch.zeros(steps, steps + 2, octaves + 2 if len(shape) > 1 else 1), -log_sigma(abar).diff()
    kept = plan.carried * (abar[:-1] / (1 - abar[:-1])).sqrt()  # The share of its estimate that a step's input carries.
    for i in range(1, steps - 1):
        multiples[i, 2, 0] = (abar[i + 1].sqrt() - kept[i]) * (falls[i] / falls[i - 1] / 2).clamp(max=0.5)
    if not has_prior:  # Pure noise carries none of the sample, so the first estimate must make up for that.
        multiples[0, 1, 0] = kept[0]
    return plan._replace(multiples=multiples)


def _interpolated(table: Tensor, levels: Tensor, wanted: Tensor) -> Tensor:
    """Rows of a table by rising `levels`, linearly between them."""
    above = torch.searchsorted(levels, wanted.detach().contiguous()).clamp(1, len(levels) - 1)
    share = ((wanted - levels[above - 1]) / (levels[above] - levels[above - 1]).clamp(min=1e-6)).clamp(0, 1)
    return table[above - 1].lerp(table[above], share.view(-1, *[1] * (table.ndim - 1)))


class LearnedPlan(nn.Module):
    """Changes to a given plan, which start at zero. Calling it gives the changed plan.

    Args:
        axes: How many the prior has.
        offset_units: (C,). The samples' spread in each channel, or None for no offsets.
        learns_levels: Whether levels and time inputs are learned too.
        only_variance: Whether to learn γ alone, as the paper does.
    """

    offset_units: Tensor

    def __init__(
        self,
        teacher: Denoiser,
        plan: Plan,
        axes: int,
        offset_units: Tensor | None,
        learns_levels: bool,
        only_variance: bool,
    ) -> None:
        super().__init__()
        self.schedule, self.steps = teacher.schedule, plan.steps
        self.only_variance, self.learns_levels = only_variance, learns_levels
        if not only_variance:
            start = first_plan(teacher, range(plan.steps + 1), 0, "isotropic", has_prior=True)
            absent = {"multiples": torch.zeros_like(start.multiples), "spread": torch.zeros(axes)}
            if offset_units is not None:
                absent["offsets"] = torch.zeros(plan.steps + 1, teacher.shape[0])
            plan = plan._replace(**{name: zeros for name, zeros in absent.items() if not getattr(plan, name).numel()})
        if self.learns_levels:
            plan = plan._replace(timesteps=plan.timesteps.float())
        self.given = Tensors(plan._asdict(), persistent=True)
        self.register_buffer("offset_units", torch.zeros(()) if offset_units is None else offset_units.clone())
        names = ["log_gamma"] if only_variance else ["log_gamma", "multiples", "offsets", "spread"]
        changes = {name: torch.zeros_like(getattr(plan, name)) for name in names}
        if self.learns_levels:
            changes |= {"falls": torch.zeros(plan.steps), "times": torch.zeros(plan.steps)}
        # They are flat, so that they take Adam's steps.
        self.changes = nn.ParameterDict({name: zeros.flatten() for name, zeros in changes.items() if zeros.numel()})

    @torch.no_grad()
    def start_from(self, plan: Plan) -> None:
        """From a plan that it once gave."""
        for name, tensor in self.given.named().items():
            if getattr(plan, name).numel():
                tensor.copy_(getattr(plan, name))
        for change in self.changes.values():
            change.zero_()

    def _at_learned_levels(self, plan: Plan) -> Plan:
        """Each step keeps its shares of carried noise and of fresh noise."""
        schedule, levels, old = self.schedule, log_sigma(self.schedule.abar), log_sigma(plan.abar[:-1])
        new = (old + self.changes["falls"].cumsum(0)).clamp(levels[0], levels[-1])

        def moved(values: Tensor, table: Tensor, to: Tensor) -> Tensor:
            return values + (_interpolated(table, levels, to) - _interpolated(table, levels, old))

        abar = torch.cat([(-2 * new).sigmoid(), plan.abar[-1:]])
        times, noise = schedule.network_timesteps.float(), ((1 - abar[1:]) / (1 - plan.abar[1:])).sqrt()
        return plan._replace(
            abar=abar,
            timesteps=moved(plan.timesteps, times, new + self.changes["times"]).clamp(times.min(), times.max()),
            input_scales=moved(plan.input_scales, schedule.input_scales, new),
            noise_maps=moved(plan.noise_maps, schedule.noise_maps, new),
            carried=plan.carried * noise,
            stds=plan.stds * noise,
        )

    def _multiples(self, plan: Plan) -> Tensor:
        """The parameters are a gain for each band of frequencies, and `filtered` takes their differences."""
        signal, noise = plan.abar[1:].sqrt(), (1 - plan.abar[1:]).sqrt()
        last_noise = UNIT * log_sigma(plan.abar[-2:-1]).exp()  # The last step ends with none of its own.
        units = [UNIT * torch.cat([noise[:-1], last_noise]), UNIT * signal, signal, *[UNIT * signal] * (self.steps - 1)]
        gains = self.changes["multiples"].view_as(plan.multiples) * torch.stack(units, 1)[..., None]
        return plan.multiples + gains.diff(dim=2, prepend=torch.zeros_like(gains[..., :1]))

    def forward(self) -> Plan:
        plan, changes = Plan(**self.given.named()), self.changes
        plan = plan._replace(log_gamma=plan.log_gamma + changes["log_gamma"].view_as(plan.log_gamma))
        if self.learns_levels:
            plan = self._at_learned_levels(plan)
        if "multiples" in changes:
            plan = plan._replace(multiples=self._multiples(plan))
        if "offsets" in changes:
            units = UNIT / 2 * plan.abar.sqrt()[:, None] * self.offset_units
            plan = plan._replace(offsets=plan.offsets + units * changes["offsets"].view_as(plan.offsets))
        if "spread" in changes:
            plan = plan._replace(spread=plan.spread + UNIT * changes["spread"])
        return plan
