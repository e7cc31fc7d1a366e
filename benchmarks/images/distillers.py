"""Three other distillers, each in its plainest form, on any teacher of the suite. All use Adam and no data.

Each takes one update at a time, and ends in samplers for the step counts that it serves.
"""

import copy
import itertools

import torch
from torch import Tensor

from hsivi_diffusers.batches import normal
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.scheduling_hsivi import Prior, per_sample
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.solvers import Sampler

__all__ = ["ConsistencyDistillation", "Distiller", "ScoreIdentityDistillation", "TrajectoryRegression"]

BATCH = 16


def solve(teacher: Denoiser, x: Tensor, timesteps: Tensor) -> Tensor:
    """DPM-Solver++ 2M along `timesteps` (steps + 1, N), from any level to any other."""
    previous: tuple[Tensor, Tensor] | None = None
    for start, end in itertools.pairwise(timesteps):
        abar, abar_next = per_sample(teacher.abar[start], x), per_sample(teacher.abar[end], x)
        clean = teacher.clipped((x - (1 - abar).sqrt() * teacher(x, start, {})) / abar.sqrt())
        h, estimate = (abar_next.logit() - abar.logit()) / 2, clean
        if previous is not None:  # The last step is long in log-SNR, and extrapolating over all of it overshoots.
            estimate = clean + (h / (2 * previous[1])).nan_to_num().clamp(max=0.5) * (clean - previous[0])
        x = ((1 - abar_next) / (1 - abar)).sqrt() * x - abar_next.sqrt() * torch.expm1(-h) * estimate
        previous = clean, h
    return x


class Distiller:
    """Each rival has the teacher's shift and its fitted prior, as HSIVI does. Levels are standard timesteps.

    Without the prior, the two that only regress would keep the bias of starting from pure noise where signal is left.
    """

    def __init__(
        self, teacher: Denoiser, shift: Shift, prior: Prior, counts: list[int], betas: tuple[float, float]
    ) -> None:
        self.teacher, self.counts, self.student = teacher, counts, teacher.trainable_copy()
        self.timesteps, self.shift = shift.timesteps(teacher.abar).to(teacher.device), shift
        self.prior = prior.to(teacher.device)
        self.ema, self.updates = copy.deepcopy(self.student).requires_grad_(False), 0
        self.optimizer = torch.optim.Adam(self.student.parameters(), betas=betas)
        self.generator = torch.Generator().manual_seed(0)

    def update(self, rate: float) -> None:
        raise NotImplementedError

    def sampler(self, steps: int) -> Sampler:
        raise NotImplementedError

    def way(self, top: int, steps: int, power: float = 1.5) -> Tensor:
        """The teacher's timesteps from `top` to 0, (steps + 1, 1)."""
        standard = torch.linspace(1, 0, steps + 1) ** power * self.shift.within(top, self.teacher.abar)
        return self.timesteps[standard.round().long()][:, None]

    def entering(self, noise: Tensor, timestep: Tensor) -> Tensor:
        abar, prior = self.teacher.abar[timestep], self.prior
        centred = prior.scaled(noise, (abar * prior.variances + 1 - abar).sqrt(), (1 - abar).sqrt())
        return abar.sqrt() * prior.mean({}) + centred

    def noised(self, clean: Tensor, timesteps: Tensor, noise: Tensor) -> Tensor:
        abar = per_sample(self.teacher.abar[timesteps], clean)
        return abar.sqrt() * clean + (1 - abar).sqrt() * noise

    def estimates(self, network: Denoiser, x: Tensor, timesteps: Tensor) -> tuple[Tensor, Tensor]:
        """Of the clean sample, and of the noise."""
        abar, eps = per_sample(self.teacher.abar[timesteps], x), network(x, timesteps.expand(len(x)), {})
        return (x - (1 - abar).sqrt() * eps) / abar.sqrt(), eps

    def step(self, loss: Tensor, rate: float) -> None:
        self.optimizer.param_groups[0]["lr"], weights = rate, list(self.student.parameters())
        self.optimizer.zero_grad()
        loss.backward(inputs=weights)
        torch.nn.utils.clip_grad_norm_(weights, 1)
        self.optimizer.step()
        self.updates += 1
        for average, weight in zip(self.ema.parameters(), weights, strict=True):
            average.lerp_(weight.detach(), 6 / (self.updates + 5))


def _pseudo_huber(gap: Tensor) -> Tensor:
    return (gap.square().flatten(1).mean(1) + 1e-4).sqrt()


class ConsistencyDistillation(Distiller):
    """Song et al. (2023), on a growing store of the teacher's samples, each of which is used about 16 times.

    It has the pseudo-Huber loss and the stop-gradient target of Song and Dhariwal (2024), and 8 levels.
    """

    def __init__(self, teacher: Denoiser, shift: Shift, prior: Prior, counts: list[int]) -> None:
        super().__init__(teacher, shift, prior, counts, (0.9, 0.99))
        self.levels, self.store = self.way(520, 8)[:, 0], torch.empty(0, *teacher.shape, device=teacher.device)

    def update(self, rate: float) -> None:
        with torch.no_grad():
            if self.updates % 32 == 0:
                fresh = solve(self.teacher, self.teacher.noise(32, self.generator), self.way(850, 12, 2).expand(-1, 32))
                self.store = torch.cat([self.store, fresh])
            clean = self.store[torch.randint(len(self.store), (BATCH,), generator=self.generator)]
            index = torch.arange(BATCH) % (len(self.levels) - 1)
            start, end = self.levels[index], self.levels[index + 1]
            x = self.noised(clean, start, normal(clean, self.generator))
            estimate, eps = self.estimates(self.teacher, x, start)
            target = self.estimates(self.student, below := self.noised(estimate, end, eps), end)[0]
            target = self.teacher.clipped(below.where(per_sample(end == self.levels[-1], x), target))
        self.step(_pseudo_huber(self.estimates(self.student, x, start)[0] - target).mean(), rate)

    def sampler(self, steps: int) -> Sampler:
        def sample(x: Tensor, given: dict, generators: list[torch.Generator]) -> Tensor:
            x = self.entering(x, self.levels[0])
            for start, end in itertools.pairwise(self.levels[:: 8 // steps, None]):
                clean = self.teacher.clipped(self.estimates(self.ema, x, start)[0])
                x = self.noised(clean, end, normal(x, generators))
            return clean

        return sample


class TrajectoryRegression(Distiller):
    """SFD (Zhou et al., 2024): along the teacher's whole trajectory, one update for each step, with an L1 loss.

    The student goes on from its own point. The teacher takes four steps of DPM-Solver++ to each of the student's.
    """

    def __init__(self, teacher: Denoiser, shift: Shift, prior: Prior, counts: list[int]) -> None:
        super().__init__(teacher, shift, prior, counts, (0.9, 0.99))
        (steps,) = counts
        self.fine = self.way({1: 450, 2: 550}.get(steps, 600), 4 * steps).expand(-1, BATCH)

    def _ddim(self, network: Denoiser, x: Tensor, start: Tensor, end: Tensor) -> Tensor:
        clean, eps = self.estimates(network, x, start[:1])
        return self.noised(clean, end[:1], eps)

    def update(self, rate: float) -> None:
        with torch.no_grad():
            x = self.entering(self.teacher.noise(BATCH, self.generator), self.fine[0, 0])
            starts = range(0, len(self.fine) - 1, 4)
            targets = [
                *itertools.accumulate(starts, lambda y, k: solve(self.teacher, y, self.fine[k : k + 5]), initial=x)
            ]
        for (start, end), target in zip(itertools.pairwise(self.fine[::4]), targets[1:], strict=True):
            x = self._ddim(self.student, x.detach(), start, end)
            self.step((x - target).abs().mean(), rate)

    def sampler(self, steps: int) -> Sampler:
        def sample(x: Tensor, given: dict, generators: list[torch.Generator]) -> Tensor:
            x = self.entering(x, self.fine[0, 0])
            for start, end in itertools.pairwise(self.fine[::4]):
                x = self._ddim(self.ema, x, start, end)
            return x

        return sample


class ScoreIdentityDistillation(Distiller):
    """SiD (Zhou et al., 2024) at α = 1, from σ = 2.5. Its critic learns from the student's own batch."""

    def __init__(self, teacher: Denoiser, shift: Shift, prior: Prior, counts: list[int]) -> None:
        super().__init__(teacher, shift, prior, counts, (0.0, 0.999))
        self.start, self.critic = self.timesteps[440][None], teacher.trainable_copy()
        self.critic_optimizer = torch.optim.Adam(self.critic.parameters(), betas=(0.0, 0.999))

    def _generate(self, network: Denoiser, z: Tensor) -> Tensor:
        return self.estimates(network, self.entering(z, self.start[0]), self.start)[0]

    def update(self, rate: float) -> None:
        x = self._generate(self.student, self.teacher.noise(BATCH, self.generator))
        timesteps = self.way(700, 700, 1)[torch.randint(690, (BATCH,), generator=self.generator), 0]
        y = self.noised(x, timesteps, noise := normal(x, self.generator))
        (real, _), (fake, eps) = (self.estimates(network, y, timesteps) for network in (self.teacher, self.critic))
        weight = (x - real).detach().abs().flatten(1).mean(1).clamp(min=1e-5)
        # The critic's gradient is taken first, and applied last: the student's flows through the critic's weights.
        gradients = torch.autograd.grad((eps - noise).square().mean(), [*self.critic.parameters()], retain_graph=True)
        self.step((((real - fake) * (fake - x)).flatten(1).mean(1) / weight).mean(), rate)
        for weights, gradient in zip(self.critic.parameters(), gradients, strict=True):
            weights.grad = gradient
        self.critic_optimizer.param_groups[0]["lr"] = 3 * rate
        self.critic_optimizer.step()

    def sampler(self, steps: int) -> Sampler:
        return lambda x, given, generators: self._generate(self.ema, x)
