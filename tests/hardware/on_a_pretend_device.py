"""Every command, the pipeline and `vi.fit` under a device's rules: python -m ... KIND FOLDER"""

import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from diffusers import DDPMScheduler, FlowMatchEulerDiscreteScheduler
from PIL import Image
from torch.distributions import AffineTransform, Normal

from hsivi_diffusers import HSIVIPipeline, vi
from hsivi_diffusers.cli import commands, main
from tests.models import RUN, flags, record, save_teacher, tiny_decoder
from tests.pretend_device import pretend

kind = sys.argv[1]
os.chdir(sys.argv[2])
save_teacher("latent", DDPMScheduler(prediction_type="v_prediction"), num_class_embeds=3)
tiny_decoder().save_pretrained("latent/vqvae")
save_teacher("upscaler", FlowMatchEulerDiscreteScheduler(), in_channels=2)
np.save("conditions.npy", np.random.default_rng(0).random((9, 1, 8, 8)))
options = flags({name: value for name, value in RUN.items() if name != "mixed_precision"})
# Only one run takes the device's own batch, which is large for so small a teacher.
own_batch = [flag for flag in options if not flag.startswith("--train_batch_size")]


def hsivi(*arguments):
    assert main(list(arguments)) == 0


def check_posteriors():
    def log_prob(x):
        assert x.device.type == kind
        return -(x - 1).square().sum(1) / 2

    ones = torch.ones(2, device=kind)
    on_device = {"base": Normal(0 * ones, 3 * ones), "transform": AffineTransform(ones, 2 * ones), "device": kind}
    posterior = vi.fit(log_prob, 2, steps=3, num_layers=2, progress=False, **on_device)
    posterior.save("posterior.safetensors")
    for fitted in (posterior, vi.Posterior.load("posterior.safetensors", device=kind)):
        draws = fitted.sample(500)
        assert draws.device.type == kind and abs(float(draws.mean()) - 1) < 0.3


with pretend(kind), mock.patch.dict(commands.DEMO, max_train_steps=2, train_batch_size=2, num_validation_images=8):
    hsivi("demo", "--num_steps=1")
    hsivi("distill", "--teacher=latent", "--output_dir=a", "--guidance_scale=2", "--null_class=2", *own_batch)
    hsivi("distill", "--resume_from_checkpoint=a/checkpoint-9", "--output_dir=b")
    hsivi(
        "distill",
        "--teacher=latent",
        "--output_dir=c",
        "--init_from=a",
        "--recipe=paper",
        "--train_batch_size=2",
        "--max_train_steps=21",
    )
    hsivi("distill", "--teacher=upscaler", "--output_dir=d", "--conditions=conditions.npy", *options)
    hsivi("distill", "--teacher=latent", "--output_dir=e", "--min_steps=1", *options)
    image = torch.rand(3, 16, 16)
    for sampler, editing in (("a", {"strength": 0.5}), ("e", {"mask_image": image[0] > 0.5})):
        pipe = HSIVIPipeline.from_pretrained(sampler).to(kind)
        assert pipe(image=image, class_labels=0, output_type="pt", **editing).images.device.type == kind
    hsivi("sample", "a", "--num_samples=3")
    hsivi("sample", "d", "--num_samples=3", "--conditions=conditions.npy", "--output_type=latent")
    hsivi("evaluate", "a", "--features=dinov2", "--num_samples=8")
    hsivi("evaluate", "d", "--features=dinov2", "--num_samples=8", "--baselines=none", "--conditions=conditions.npy")
    hsivi("push", "a", f"org/pretend-{kind}")
    pipe = HSIVIPipeline.from_pretrained("d").to(kind)
    for generator in (None, torch.Generator(), torch.Generator(kind)):
        assert pipe(2, generator, condition=Image.new("L", (8, 8)), output_type="pt").images.device.type == kind
    assert pipe(condition=torch.zeros(1, 8, 8)).images[0].size == (8, 8)
    check_posteriors()
assert record(Path("a"))["cost"]["device"] in ("pretend", "mps")
