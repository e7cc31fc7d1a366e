"""Teachers for the tests: tiny UNets, and denoisers whose answer is known in closed form."""

import json
from pathlib import Path

import torch
from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel, VQModel
from safetensors.torch import load_file
from torch import nn

from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.core.bridge import PAPER_ABAR
from hsivi_diffusers.distillation.calibration.reference import fit_prior
from hsivi_diffusers.distillation.recipes import Measurements, make_recipe
from hsivi_diffusers.distillation.student import Student
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.denoiser import Denoiser
from hsivi_diffusers.teacher.schedule import Schedule

TRAINED = Path(__file__).parents[1] / "benchmarks" / "images" / "teachers" / "width-32"  # Of 8×8 images.
# A run through all three phases: regression to update 4, the critic alone to 5, and then both.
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


def fast_recipe(steps=5, batch_size=16, measured=None, **options):
    options = DistillConfig(num_steps=steps, train_batch_size=batch_size, **options)
    return make_recipe(measured or Measurements(), options)


def paper_recipe():
    return make_recipe(Measurements(), DistillConfig(recipe="paper"))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def student_pipeline(min_steps):
    """An untrained student of 4 steps and its pipeline, with a prior if it takes fewer too."""
    teacher = load_teacher((tiny_unet(), DDPMScheduler(prediction_type="v_prediction")))
    student = Student(teacher.denoiser, teacher.levels(4, 450), 0.2, "shared", (), min_steps)
    if min_steps:
        student.start_from(fit_prior(torch.randn(6, 1, 4, 4, generator=seeded()), 3, paired=False))
    return student, HSIVIPipeline(student.denoiser.network, student.scheduler())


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
