"""An exact teacher of large images, at the cost of a small one.

If x₀ is a small image with each pixel repeated k × k times, the mean of each block of a noisy x is the small image
with k² times the signal-to-noise ratio, and the rest of x is pure noise. So a small noise predictor gives the large one
exactly. As in real large images, layout and brightness are settled at much noisier timesteps.
"""

import torch
import torch.nn.functional as F
from diffusers import DDPMScheduler, UNet2DModel
from diffusers.models.unets.unet_2d import UNet2DOutput
from torch import Tensor

from hsivi_diffusers.teachers.source import DEMO_FOLDER

__all__ = ["Enlarged", "enlarged_teacher"]


class Enlarged(UNet2DModel):
    k: int
    abar: Tensor
    rounded_to = torch.float32

    def forward(
        self, sample: Tensor, timestep: Tensor, class_labels: Tensor | None = None, return_dict: bool = True
    ) -> UNet2DOutput | tuple[Tensor]:
        sample = sample.to(self.rounded_to).float()
        abar = self.abar[torch.as_tensor(timestep).long().expand(len(sample))].view(-1, 1, 1, 1)
        spread = (abar + (1 - abar) / self.k**2).sqrt()
        small_abar = abar / spread**2
        # The small network's fractional timestep with that much noise.
        wanted, table = -small_abar.flatten().logit(), -self.abar.logit()
        upper = torch.searchsorted(table, wanted).clamp(1, len(table) - 1)
        small_timestep = (upper - (table[upper] - wanted) / (table[upper] - table[upper - 1])).clamp(min=0)
        z = F.avg_pool2d(sample, self.k) / spread
        eps = super().forward(z, small_timestep, class_labels).sample
        clean = (z - (1 - small_abar).clamp(min=0).sqrt() * eps) / small_abar.sqrt()
        output = (sample - abar.sqrt() * F.interpolate(clean, scale_factor=self.k)) / (1 - abar).sqrt()
        output = output.to(self.rounded_to).float()
        return UNet2DOutput(output) if return_dict else (output,)


def enlarged_teacher(k: int) -> tuple[Enlarged, DDPMScheduler]:
    """The demo's teacher, k times as high and as wide."""
    unet = UNet2DModel.from_pretrained(DEMO_FOLDER, subfolder="unet")
    scheduler = DDPMScheduler.from_pretrained(DEMO_FOLDER, subfolder="scheduler")
    unet.register_to_config(sample_size=unet.config.sample_size * k)
    unet.__class__, unet.k = Enlarged, k
    unet.register_buffer("abar", scheduler.alphas_cumprod.clone(), persistent=False)
    return unet, scheduler
