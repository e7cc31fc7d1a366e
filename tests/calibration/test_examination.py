"""A teacher that is described wrongly is stopped with the remedy, and a right one raises no alarm."""

import pytest
import torch
import torch.nn.functional as F
from diffusers import DDPMScheduler, EDMEulerScheduler, FlowMatchEulerDiscreteScheduler
from torch import nn

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline
from hsivi_diffusers.calibration.examination import examine
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import QUICK, TRAINED, Normal, Plain, distilled, latents, tiny_unet

pytestmark = pytest.mark.checked

COSINE = {"beta_schedule": "squaredcos_cap_v2"}


class Wrapped(nn.Module):
    def __init__(self, inner, call):
        super().__init__()
        self.inner, self.call = inner, call

    def forward(self, x, t):
        return self.call(self.inner, x, t)


def trained(name, call=lambda network, x, t: network(x, t).sample):
    return Wrapped(load_teacher(TRAINED.with_name(name)).denoiser.network, call)


def examined(network, scheduler, shape=(1, 16, 16)):
    return examine(load_teacher((network, scheduler), Usage(sample_shape=shape)).denoiser, None)


def preconditioned(network, x, sigma):
    spread = (sigma**2 + 0.25).sqrt().view(-1, 1, 1, 1)
    output = network(x / spread, sigma.clamp(min=1e-3).log() / 4).sample
    return x / (4 * spread**2) + sigma.view_as(spread) / (2 * spread) * output


@pytest.mark.parametrize(
    ("name", "call", "scheduler", "remedy"),
    [
        ("cosine-v", lambda f, x, t: f(x, t)[0], DDPMScheduler(**COSINE), 'prediction_type="v_prediction" in'),
        ("flow", lambda f, x, t: f(x, t)[0], DDPMScheduler(), "Give it FlowMatchEuler"),
        ("flow", lambda f, x, t: -f(x, 1000 * (1 - t))[0], FlowMatchEulerDiscreteScheduler(), r"-network\(x, 1 - t /"),
        ("flow", lambda f, x, t: f(x, t / 1000)[0], FlowMatchEulerDiscreteScheduler(), r"n network\(x, t \* 1000"),
        ("edm", preconditioned, EDMEulerScheduler(), "already preconditioned"),
    ],
    ids=["prediction type", "scheduler", "direction", "scale", "preconditioned"],
)
def test_a_wrong_description_is_stopped_with_the_line_that_corrects_it(name, call, scheduler, remedy):
    with pytest.raises(HSIVIError, match=remedy):
        examined(trained(name, call), scheduler)


@pytest.mark.parametrize("seed", range(5))
def test_untrained_networks_raise_no_alarm(seed):
    for network, shape in ((Plain((2,)), (2,)), (Plain((2, 8)), (2, 8)), (tiny_unet(), None)):
        torch.manual_seed(seed)
        for module in network.modules():
            getattr(module, "reset_parameters", bool)()
        assert examined(network, DDPMScheduler(), shape).warning is None


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f, x, t: f(F.dropout(x, 0.1), t), "random in eval mode"),
        (lambda f, x, t: f(x - x.mean(0), t), "another output in another batch"),
        (lambda f, x, t: f(x, t).squeeze(), r"fails on x \(1, 8\)"),
        (lambda f, x, t: f(x, t) * (torch.arange(8) > 1), "25% of a sample's entries explode.*known_mask"),
    ],
    ids=["random", "batch statistics", "squeeze", "explodes"],
)
def test_a_network_that_cannot_work_is_refused_in_words(call, cause):
    with pytest.raises(HSIVIError, match=cause):
        examined(Wrapped(Normal(8), call), DDPMScheduler(), (8,))


def test_a_teacher_that_cannot_see_brightness_does_not_push_it_and_the_moments_do():
    blind = Wrapped(Normal(64, 0.0, 0.3), lambda f, x, t: f(x - x.mean((1, 2, 3), keepdim=True), t))
    distiller = Distiller((blind, DDPMScheduler()), sample_shape=(1, 8, 8), **QUICK)
    assert "moments/brightness" in distiller.step(0.5)
    gradients = []

    def note(module, inputs, layers):
        if layers.mean.requires_grad:
            layers.mean.register_hook(gradients.append)

    distiller.student.register_forward_hook(note)
    distiller.terms[1].trust.zero_()
    del distiller.terms[2]
    distiller.step(0.5)
    assert gradients[0].mean((1, 2, 3)).abs().max() < 1e-4 * gradients[0].abs().max()


def test_a_backward_pass_that_always_asks_for_its_weights_gradients_distils(tmp_path):
    class Recompute(torch.autograd.Function):
        @staticmethod
        def forward(context, layer, x, *weights):
            context.layer, context.x = layer, x
            return layer(x)

        @staticmethod
        def backward(context, gradient):
            with torch.enable_grad():
                output = context.layer(x := context.x.detach().requires_grad_())
            return None, *torch.autograd.grad(output, (x, *context.layer.parameters()), gradient)

    layers = nn.Sequential(*(nn.Linear(4, 4) for _ in range(5)))
    network = Wrapped(layers, lambda f, x, t: f[1:](Recompute.apply(f[0], x, *f[0].parameters())))
    assert latents(distilled(network, (4,), tmp_path), 2).isfinite().all()


def test_methods_that_return_nothing_and_a_dotted_condition_distil(tmp_path):
    class Silent(Normal):
        def train(self, mode=True):
            super().train(mode)

        def _apply(self, *arguments, **options):
            super()._apply(*arguments, **options)

    network, rows = Silent(2, lambda **named: named["observation.state"]), {"observation.state": torch.randn(40, 2)}
    distilled(network, (2,), tmp_path, conditions=rows, checkpointing_steps=2)
    pipe = distilled(network, (2,), tmp_path, conditions=rows, resume_from_checkpoint="checkpoint-2")
    assert latents(pipe, condition=rows).isfinite().all()


def test_each_condition_gets_an_equal_share_of_a_larger_batch():
    teacher, rows = (Normal(2, lambda c: c, 0.01), DDPMScheduler(clip_sample=False)), torch.tensor([[-1.0, -1], [1, 1]])
    pipe = HSIVIPipeline.from_teacher(teacher, sample_shape=(2,), conditions={"c": rows})
    torch.testing.assert_close(latents(pipe, 6, condition=rows), rows.repeat_interleave(3, 0), atol=0.1, rtol=0)
    with pytest.raises(HSIVIError, match="same number"):
        latents(pipe, 5, condition=rows)


@pytest.mark.parametrize(("mean", "std"), [(30.0, 1.0), (300.0, 1.0), (0.0, 50.0), (5.0, 0.01)])
@pytest.mark.parametrize("columns", [1, 16])
def test_a_right_teacher_whose_columns_have_their_own_scales_passes(mean, std, columns):
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.usual, self.own = Normal(16), Normal(16, mean, std)

        def forward(self, x, t):
            return torch.where(torch.arange(16) < columns, self.own(x, t), self.usual(x.clamp(-5, 5), t))

    assert examined(Table(), DDPMScheduler(clip_sample=False), (16,)).warning is None


def test_a_direction_that_is_never_denoised_is_named():
    def centred(network, x, t):
        estimate = network(x - x.mean(1, keepdim=True), t)
        return estimate - estimate.mean(1, keepdim=True)

    with pytest.raises(HSIVIError, match="never denoises the mean along axis 1"):
        examined(Wrapped(Normal(600, std=0.4), centred), DDPMScheduler(), (200, 3))
    with pytest.raises(HSIVIError, match="centre of a set of points"):  # With few points, it also seems to misfit.
        examined(Wrapped(Normal(60, std=0.4), centred), DDPMScheduler(clip_sample=False), (20, 3))
    blind = torch.linspace(1, 2, 64) / torch.linspace(1, 2, 64).norm()
    network = Wrapped(Normal(64), lambda f, x, t: f(x, t) - (f(x, t) @ blind)[:, None] * blind)
    with pytest.raises(HSIVIError, match="never denoises"):
        examined(network, DDPMScheduler(), (64,))


def test_another_number_of_timesteps_is_named():
    abar = DDPMScheduler(4000, **COSINE).alphas_cumprod

    def exact(network, x, t):
        return (1 - abar[t, None]).sqrt() * x / (1 - 0.75 * abar[t, None])

    with pytest.raises(HSIVIError, match=r"Give it DDPMScheduler\(4000"):
        examined(Wrapped(Normal(1), exact), DDPMScheduler(**COSINE), (64,))
