"""Train a small diffusion model, to have a teacher to distil. The defaults make the demo's teacher.

python training/train_teacher.py --dataset zalando-datasets/fashion_mnist --output_dir teacher
"""

import argparse
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.utils import set_seed
from diffusers import DDPMPipeline, DDPMScheduler, EMAModel, UNet2DModel
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers import HSIVIError, hardware
from hsivi_diffusers.cli.parser import positive, underscored
from hsivi_diffusers.distillation.orthogonal import Kernels
from hsivi_diffusers.evaluation.images import load_images


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--dataset", "--dataset_name", "--train_data_dir", required=True, help="A Hub data set, a folder or a zip.")
    add("--split", help="A split of the data set, or a subfolder.")
    add("--output_dir", type=Path, required=True)
    add("--resolution", type=positive, help="Default: that of the first image.")
    add("--class_conditional", action="store_true", help="Classes come from the labels, or from the folders' names.")
    add("--block_out_channels", type=positive, nargs="+", default=[16, 32, 32], help="Multiples of 8.")
    add("--attention", action="store_true", help="Add self-attention to the deepest down block and up block.")
    add("--beta_schedule", choices=("linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid"), default="linear")
    add("--prediction_type", choices=("epsilon", "v_prediction", "sample"), default="epsilon")
    add("--max_train_steps", type=positive, default=12_000)
    add("--train_batch_size", type=positive, default=32)
    add("--learning_rate", type=float, default=3e-3, help="The peak of one cycle.")
    add("--optimizer", choices=("adamw", "muon"), default="adamw", help="Muon applies to the convolutions alone.")
    add("--variant", choices=("fp16",), help="Save the weights in half precision.")
    add("--seed", type=int, default=0)
    return parser.parse_args(underscored(arguments))


def read_data(options: argparse.Namespace) -> tuple[Tensor, Tensor | None]:
    """All images in 8 bits, gray if the first hundred are, and their classes if those are wanted."""
    data = load_images(options.dataset, options.split)
    channels = 1 if all(data.open(i).mode == "L" for i in range(min(100, len(data)))) else 3
    width, height = (options.resolution,) * 2 if options.resolution else data.open(0).size
    stride = 2 ** (len(options.block_out_channels) - 1)
    if width % stride or height % stride or any(count % 8 for count in options.block_out_channels):
        raise HSIVIError(f"Set --resolution to a multiple of {stride}, and --block_out_channels to multiples of 8.")
    if options.class_conditional and "label" not in data.rows.column_names:
        raise HSIVIError(f"{data.name} has no class labels. Leave --class_conditional out.")
    images = [data.tensor(i, (channels, height, width)) for i in tqdm(range(len(data)), "Reading", mininterval=1)]
    return torch.stack(images), torch.tensor(list(data.rows["label"])) if options.class_conditional else None


def train(options: argparse.Namespace) -> None:
    if options.output_dir.exists() and any(options.output_dir.iterdir()):
        raise HSIVIError(f"{options.output_dir} is not empty. Choose another --output_dir.")
    images, labels = read_data(options)
    accelerator = Accelerator(step_scheduler_with_optimizer=False)
    if accelerator.device.type == "cpu":
        hardware.use_all_cores()
    set_seed(options.seed, device_specific=True)
    _, channels, height, width = images.shape
    kinds = [""] * (len(options.block_out_channels) - 1) + ["Attn" if options.attention else ""]
    unet = UNet2DModel(
        sample_size=height if height == width else (height, width),
        in_channels=channels,
        out_channels=channels,
        block_out_channels=options.block_out_channels,
        down_block_types=[f"{kind}DownBlock2D" for kind in kinds],
        up_block_types=[f"{kind}UpBlock2D" for kind in reversed(kinds)],
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=min(16, options.block_out_channels[-1]),
        num_class_embeds=None if labels is None else int(labels.max()) + 1,
    )
    scheduler = DDPMScheduler(beta_schedule=options.beta_schedule, prediction_type=options.prediction_type)
    optimizer = torch.optim.AdamW(unet.to(accelerator.device).parameters(), fused=True)
    # A cycle needs a few steps to have both its rise and its fall.
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, options.learning_rate, max(options.max_train_steps, 10))
    model, optimizer, rates = accelerator.prepare(unet, optimizer, rates)
    ema = EMAModel(unet.parameters(), decay=0.998)
    kernels = Kernels(unet.parameters() if options.optimizer == "muon" else (), momentum=0.9)

    for _ in (bar := tqdm(range(options.max_train_steps), "Training", mininterval=1)):
        chosen = torch.randint(len(images), (options.train_batch_size,))
        clean = images[chosen].to(accelerator.device) / 127.5 - 1
        noise, timesteps = torch.randn_like(clean), torch.randint(len(scheduler), chosen.shape, device=clean.device)
        velocity = scheduler.get_velocity(clean, noise, timesteps)
        target = {"epsilon": noise, "v_prediction": velocity, "sample": clean}[options.prediction_type]
        classes = None if labels is None else labels[chosen].to(clean.device)
        loss = F.mse_loss(model(scheduler.add_noise(clean, noise, timesteps), timesteps, classes).sample, target)
        accelerator.backward(loss)
        accelerator.clip_grad_norm_(model.parameters(), 1)
        kernels.step(0.3 * rates.get_last_lr()[0])  # AdamW's steps are about that share of its learning rate.
        optimizer.step()
        rates.step()
        optimizer.zero_grad()
        ema.step(unet.parameters())
        bar.set_postfix(loss=loss.item(), refresh=False)

    if accelerator.is_main_process:
        ema.copy_to(unet.parameters())
        unet.to(torch.float16 if options.variant else torch.float32)
        DDPMPipeline(unet, scheduler).save_pretrained(options.output_dir, variant=options.variant)
        print(f"Saved in {options.output_dir}.")


if __name__ == "__main__":
    try:
        train(parse(sys.argv[1:]))
    except HSIVIError as error:
        sys.exit(f"train_teacher: {error}")
