"""Teachers for the tests: tiny UNets, and denoisers whose answer is known in closed form."""

import json
from pathlib import Path

import torch
from diffusers import (
    DDPMPipeline,
    DDPMScheduler,
    DiTTransformer2DModel,
    UNet1DModel,
    UNet2DConditionModel,
    UNet2DModel,
    VQModel,
)
from safetensors.torch import load_file
from torch import nn

from hsivi_diffusers import HSIVIPipeline, distill
from hsivi_diffusers.bridge import PAPER_ABAR, place_levels
from hsivi_diffusers.calibration.recipes import Measurements, make_recipe
from hsivi_diffusers.method.plans import LearnedPlan, first_plan
from hsivi_diffusers.method.recipe import Forks
from hsivi_diffusers.method.student import Inputs, Student
from hsivi_diffusers.options.commands import DistillConfig
from hsivi_diffusers.scheduling_hsivi import Prior
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.schedule import Schedule

TRAINED = Path(__file__).parents[1] / "benchmarks" / "images" / "teachers" / "width-32"  # Of 8×8 images.
# A run through both stages: the plans to update 4, and then the weights.
RUN = {
    "num_steps": 2,
    "max_train_steps": 14,
    "warmup_ratio": 0.28,
    "train_batch_size": 4,
    "checkpointing_steps": 1,
    "num_validation_images": 8,
    "mixed_precision": "no",
}
QUICK = {"num_steps": 2, "max_train_steps": 4, "train_batch_size": 2, "mixed_precision": "no"}


def flags(options):
    return [f"--{name}={value}" for name, value in options.items()]


def tiny_unet(**changes):
    torch.manual_seed(0)
    config = {
        "sample_size": 8,
        "in_channels": 1,
        "out_channels": 1,
        "block_out_channels": (8,),
        "down_block_types": ("DownBlock2D",),
        "up_block_types": ("UpBlock2D",),
        "mid_block_type": None,
        "layers_per_block": 1,
        "norm_num_groups": 4,
    }
    return UNet2DModel(**config | changes)


def tiny_decoder(**changes):
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    return VQModel(**blocks, block_out_channels=(8, 8), latent_channels=1, norm_num_groups=4, **changes)


def resnet18():
    """With random weights, and random statistics in its batch norms."""
    import torchvision

    torch.manual_seed(0)
    network = torchvision.models.resnet18(num_classes=1)
    network.layer4 = nn.Identity()
    network.fc = nn.Identity()
    network(torch.randn(4, 3, 32, 32))
    return network.eval()


def save_teacher(folder, scheduler=None, **changes):
    DDPMPipeline(tiny_unet(**changes), scheduler or DDPMScheduler()).save_pretrained(folder)
    return folder


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def fast_recipe(steps=5, batch_size=16, measured=None, **options):
    options = DistillConfig(num_steps=steps, train_batch_size=batch_size, **options)
    return make_recipe((measured or Measurements())._replace(batch_size=batch_size), Forks(), options)


def paper_recipe():
    return make_recipe(Measurements(), Forks(), DistillConfig(recipe="paper"))


def student_of(teacher, counts, top, eta, variance="shared", prior=None, by_step=False):
    axes, units = (len(prior.variances), torch.ones(teacher.shape[0])) if prior else (0, None)
    plans = [first_plan(teacher, place_levels(teacher.abar, n, top), eta, variance, True, by_step) for n in counts]
    learns_levels = teacher.takes_any_time and not by_step
    learned = [LearnedPlan(teacher, plan, axes, units, learns_levels, by_step) for plan in plans]
    return Student(teacher, learned, prior, by_step)


@torch.no_grad()
def shaken(student):
    """With every number of its plans changed a little."""
    for change in student.plans.parameters():
        change += 0.05 * torch.randn(change.shape, generator=seeded())
    return student


def student_pipeline(min_steps):
    """A student of 4 steps and its pipeline: DDIM, or if it takes fewer too, changed plans from a prior."""
    teacher = load_teacher((tiny_unet(), DDPMScheduler(prediction_type="v_prediction", clip_sample=False))).denoiser
    student = student_of(teacher, [4], 450, 0.2, by_step=True)
    if min_steps:
        rows = torch.randn(4, 16, generator=seeded())
        moments = {"mean": rows[0].view(1, 4, 4), "axes": torch.linalg.qr(rows[1:].T).Q.T, "variances": rows[0, :3] + 9}
        prior = Prior(teacher.shape, {name: each.tolist() for name, each in moments.items()} | {"cosines": True})
        student = shaken(student_of(teacher, range(min_steps, 5), 450, 0.2, prior=prior))
    return student, HSIVIPipeline(student.denoiser.network, student.scheduler())


@torch.no_grad()
def as_trained(student, x, generator, steps=None):
    """What training's own plan makes of the noise x in this many steps."""
    layer = student.lengths.index(steps or student.step_counts[-1])
    return student(Inputs(x, [layer] * len(x), {}), generator).mean


def weights(folder, part="unet/diffusion_pytorch_model"):
    return load_file(folder / f"{part}.safetensors")


def record(folder, name="run.json"):
    return json.loads((folder / name).read_text())


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


class MixtureNetwork(nn.Module):
    """The exact noise predictor of an even mixture of N(mean_k, std² I), plus a trainable MLP that starts at zero."""

    def __init__(self, means, std):
        super().__init__()
        torch.manual_seed(0)
        self.means, self.std, dim = torch.tensor(means), std, len(means[0])
        self.correction = nn.Sequential(
            nn.Linear(dim + 3, 48), nn.SiLU(), nn.Linear(48, 48), nn.SiLU(), nn.Linear(48, dim)
        )
        nn.init.zeros_(self.correction[-1].weight)
        nn.init.zeros_(self.correction[-1].bias)

    def forward(self, x, timesteps, class_labels=None, return_dict=False):
        abar = PAPER_ABAR.float()[timesteps, None]
        variance, offsets = abar * self.std**2 + 1 - abar, x[:, None] - abar.sqrt()[:, None] * self.means
        shares = (-offsets.square().sum(2) / (2 * variance)).softmax(1)
        exact = (1 - abar).sqrt() * (shares[..., None] * offsets).sum(1) / variance
        return (exact + self.correction(torch.cat([x, 2 * abar, 2 * (1 - abar).sqrt(), abar.logit() / 3], 1)),)


def mixture_teacher(means, std):
    schedule = Schedule.variance_preserving(PAPER_ABAR)
    return Denoiser(MixtureNetwork(means, std), schedule, (len(means[0]),)).requires_grad_(False)


class Normal(nn.Module):
    """The exact noise predictor of N(mean, std²), plus a small network near zero. `mean` may follow the conditions."""

    def __init__(self, size, mean=0.0, std=1.0):
        super().__init__()
        torch.manual_seed(0)
        self.mean, self.std = mean, std
        self.layers = nn.Sequential(
            nn.Linear(size + 1, 16), nn.SiLU(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, size)
        )
        nn.init.normal_(self.layers[-1].weight, std=1e-3)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, x, timesteps, **given):
        abar = PAPER_ABAR.float()[timesteps].view(-1, *[1] * (x.ndim - 1))
        spread = (abar * self.std**2 + 1 - abar).sqrt()
        z = (x - abar.sqrt() * (self.mean(**given) if given else self.mean)) / spread
        correction = self.layers(torch.cat([z.flatten(1), timesteps[:, None] / 1000], 1)).view_as(x)
        return (1 - abar).sqrt() * z / spread + correction / max(self.std, 1)


def distilled(network, shape, folder, scheduler=None, **options):
    """A quick run on a module of one's own."""
    teacher = network, scheduler or DDPMScheduler(clip_sample=False)
    return distill(teacher, sample_shape=shape, output_dir=folder, **QUICK | options)


def latents(pipe, count=None, **given):
    return pipe(count, seeded(), output_type="latent", **given).images


class Plain(nn.Module):
    """A user's own network, for samples of any shape, with any of a label `y` and a vector `scene`."""

    def __init__(self, shape, scene=0):
        super().__init__()
        torch.manual_seed(0)
        size = torch.Size(shape).numel()
        self.first, self.labels = nn.Linear(size + 1 + scene, 16), nn.Embedding(4, 16)
        self.rest = nn.Sequential(nn.SiLU(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, size))

    def forward(self, x, timesteps, y=None, scene=None):
        hidden = self.first(
            torch.cat([x.flatten(1), timesteps[:, None] / 1000, *([] if scene is None else [scene])], 1)
        )
        return self.rest(hidden if y is None else hidden + self.labels(y)).view_as(x)


def rows_of(*shape):
    return torch.randn(20, *shape, generator=seeded())


def tiny_dit():
    torch.manual_seed(0)
    heads = {"num_attention_heads": 1, "attention_head_dim": 8, "num_layers": 2, "num_embeds_ada_norm": 3}
    return DiTTransformer2DModel(**heads, in_channels=1, out_channels=2, sample_size=8, patch_size=4)


def tiny_conditioned_unet():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["CrossAttnDownBlock2D"], "up_block_types": ["UpBlock2D"], "mid_block_type": None}
    sizes = {"block_out_channels": [8], "layers_per_block": 1, "norm_num_groups": 4, "attention_head_dim": 1}
    return UNet2DConditionModel(4, 1, 1, cross_attention_dim=6, **blocks, **sizes)


def tiny_series_unet():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownResnetBlock1D"] * 2, "up_block_types": ["UpResnetBlock1D"]}
    ends = {"mid_block_type": "MidResTemporalBlock1D", "out_block_type": "OutConv1DBlock", "act_fn": "mish"}
    times = {"time_embedding_type": "positional", "use_timestep_embedding": True}
    return UNet1DModel(8, in_channels=2, out_channels=2, block_out_channels=[8, 16], **blocks, **ends, **times)


# Each kind of network: how to build it, the options that it needs, and what its pipeline is given for two samples.
KINDS = {
    "dit": (tiny_dit, {"guidance_scale": 2}, {"class_labels": torch.tensor([0, 2])}),
    "embeddings": (
        tiny_conditioned_unet,
        {"conditions": rows_of(3, 6), "guidance_scale": 2, "null_condition": 0},
        {"condition": rows_of(5, 6)[:2]},
    ),
    "series": (tiny_series_unet, {}, {}),
    "vectors": (lambda: Plain((3,)), {"sample_shape": (3,)}, {}),
    "paths": (
        lambda: Plain((2, 8), scene=3),
        {"sample_shape": (2, 8), "conditions": {"scene": rows_of(3), "y": torch.arange(20) % 3}},
        {"class_labels": torch.tensor([0, 2]), "condition": {"scene": rows_of(3)[:2]}},
    ),
    "volumes": (lambda: Plain((1, 4, 4, 4)), {"sample_shape": (1, 4, 4, 4)}, {}),
}


def teacher_of(kind):
    return KINDS[kind][0](), DDPMScheduler(prediction_type="v_prediction", clip_sample=False)
