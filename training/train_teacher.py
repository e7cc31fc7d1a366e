"""Train a small diffusion model, to have a teacher to distil. The defaults make the demo's teacher.

python training/train_teacher.py --dataset zalando-datasets/fashion_mnist --output_dir teacher
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import diffusers
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.utils import set_seed
from diffusers import DDPMPipeline, DiTTransformer2DModel, EMAModel, UNet2DModel
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers import HSIVIError
from hsivi_diffusers.cli.parser import underscored
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice, Fitted
from hsivi_diffusers.hardware.devices import use_all_cores
from hsivi_diffusers.method.optimizer import Matrices
from hsivi_diffusers.teachers.copies import load_model
from hsivi_diffusers.teachers.source import locate


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"cannot be {text!r}; set it to a whole number of at least 1")
    return int(text)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--dataset", "--dataset_name", "--train_data_dir", required=True, help="A Hub data set, a folder or a zip.")
    add("--split", help="A split of the data set, or a subfolder.")
    add("--output_dir", type=Path, required=True)
    add("--resolution", type=positive, help="Default: that of the first image.")
    add("--class_conditional", action="store_true", help="Classes come from the labels, or from the folders' names.")
    add("--class_dropout", type=float, default=0, help="The share of labels replaced by a null class, the last one.")
    add("--upscale", type=positive, metavar="K", help="Condition on the image shrunk K times, as extra channels.")
    add("--block_out_channels", type=positive, nargs="+", default=[16, 32, 32], help="Multiples of 8.")
    add("--dit_layers", type=positive, help="Train a class-conditional DiT, as wide as the last of those channels.")
    add("--attention", action="store_true", help="Add self-attention to the deepest down block and up block.")
    add("--scheduler", choices=("ddpm", "flow", "edm"), default="ddpm", help="The next two apply to ddpm.")
    add("--beta_schedule", choices=("linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid"), default="linear")
    add("--prediction_type", choices=("epsilon", "v_prediction", "sample"), default="epsilon")
    add("--max_train_steps", type=positive, default=12_000)
    add("--train_batch_size", type=positive, default=32)
    add("--learning_rate", type=float, default=3e-3, help="The peak of one cycle.")
    add("--optimizer", choices=("adamw", "muon"), default="adamw", help="In a UNet, Muon moves convolutions alone.")
    add("--multiscale_loss", action="store_true", help="Also weigh coarse errors. It mends a small model's colours.")
    add("--init_from", help="Fine-tune this UNet2DModel, from a folder or a repo id, at any resolution.")
    add("--variant", choices=("fp16",), help="Save the weights in half precision.")
    add("--seed", type=int, default=0)
    return parser.parse_args(underscored(arguments))


def read_data(options: argparse.Namespace) -> tuple[Tensor, Tensor | None]:
    """All images in 8 bits, gray if the first hundred are, and their classes if those are wanted."""
    data = open_rows(options.dataset, Choice(split=options.split))
    if not data.are_pictures:
        raise HSIVIError(f"{data.name} holds no images. Set --dataset to a Hub data set, a folder or a zip.")
    first: list[Any] = [data.item(i) for i in range(min(100, len(data)))]
    channels = 1 if all(image.mode in ("1", "L") or image.mode[0] in "IF" for image in first) else 3
    width, height = (options.resolution,) * 2 if options.resolution else first[0].size
    stride = 2 ** (len(options.block_out_channels) - 1)
    if width % stride or height % stride or any(count % 8 for count in options.block_out_channels):
        raise HSIVIError(f"Set --resolution to a multiple of {stride}, and --block_out_channels to multiples of 8.")
    if options.class_conditional and data.labels is None:
        raise HSIVIError(f"{data.name} has no class labels. Leave --class_conditional out.")
    if options.class_dropout and not (options.class_conditional and 0 < options.class_dropout < 1):
        raise HSIVIError("Set --class_dropout between 0 and 1, and only with --class_conditional.")
    if options.dit_layers and (options.upscale or not options.class_conditional):
        raise HSIVIError("A DiT takes a class and nothing else. Add --class_conditional, and leave --upscale out.")
    print(fitted := Fitted(data, (channels, height, width), "--dataset"))
    parts = [range(len(data))[start : start + 256] for start in range(0, len(data), 256)]
    images = torch.cat([(255 * fitted.read(part)).round().byte() for part in tqdm(parts, "Reading", mininterval=1)])
    numbers = {name: label for label, name in enumerate(data.class_names)}
    return images, torch.tensor([numbers[name] for name in data.labels or ()]) if options.class_conditional else None


def downscaled(images: Tensor, factor: int) -> Tensor:
    """An upscaler's condition: the means of blocks, repeated to the images' own size."""
    return F.interpolate(F.avg_pool2d(images, factor, ceil_mode=True), images.shape[2:])


def make_unet(options: argparse.Namespace, shape: torch.Size, labels: Tensor | None) -> Any:
    channels, height, width = shape
    if options.init_from:
        unet = load_model(UNet2DModel, *locate(options.init_from).unet)
        unet.register_to_config(sample_size=height if height == width else (height, width))
        return unet
    if options.dit_layers and labels is not None:
        heads = {"num_attention_heads": options.block_out_channels[-1] // 16, "attention_head_dim": 16}
        sizes = {"in_channels": channels, "sample_size": height, "patch_size": 4, "num_layers": options.dit_layers}
        return DiTTransformer2DModel(**heads, **sizes, num_embeds_ada_norm=int(labels.max()) + 1)
    kinds = [""] * (len(options.block_out_channels) - 1) + ["Attn" if options.attention else ""]
    return UNet2DModel(
        sample_size=height if height == width else (height, width),
        in_channels=2 * channels if options.upscale else channels,
        out_channels=channels,
        block_out_channels=options.block_out_channels,
        down_block_types=[f"{kind}DownBlock2D" for kind in kinds],
        up_block_types=[f"{kind}UpBlock2D" for kind in reversed(kinds)],
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=min(16, options.block_out_channels[-1]),
        num_class_embeds=None if labels is None else int(labels.max()) + 1 + bool(options.class_dropout),
    )


def make_scheduler(options: argparse.Namespace) -> Any:
    if options.scheduler == "ddpm":
        return diffusers.DDPMScheduler(beta_schedule=options.beta_schedule, prediction_type=options.prediction_type)
    return diffusers.FlowMatchEulerDiscreteScheduler() if options.scheduler == "flow" else diffusers.EDMEulerScheduler()


def training_example(kind: str, scheduler: Any, clean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The network's input, its timestep and its target, as each kind of model is usually trained."""
    noise, column = torch.randn_like(clean), (len(clean), 1, 1, 1)
    if kind == "flow":
        sigma = torch.rand(column, device=clean.device)
        return clean.lerp(noise, sigma), sigma.flatten() * len(scheduler), noise - clean
    if kind == "edm":
        sigma, data = (1.4 * torch.randn(column, device=clean.device) - 0.4).exp(), scheduler.config.sigma_data
        noisy, spread = clean + sigma * noise, (sigma**2 + data**2).sqrt()
        return (
            noisy / spread,
            sigma.flatten().log() / 4,
            (clean - (data / spread) ** 2 * noisy) * spread / (sigma * data),
        )
    timesteps = torch.randint(len(scheduler), column[:1], device=clean.device)
    targets = {"epsilon": noise, "v_prediction": scheduler.get_velocity(clean, noise, timesteps), "sample": clean}
    return scheduler.add_noise(clean, noise, timesteps), timesteps, targets[scheduler.config.prediction_type]


def loss_of(error: Tensor, multiscale: bool) -> Tensor:
    """An image's mean colour is a few values among thousands, so the plain loss hardly trains it. Any quadratic loss
    has the same optimum.
    """
    blocks = [4, 8, 16, 32, 64, 128, 256] if multiscale else []
    coarse = [(k / 2 * F.avg_pool2d(error, k)).square().mean() for k in blocks if k <= min(error.shape[2:])]
    return error.square().mean() + sum(coarse)


def train(options: argparse.Namespace) -> None:
    if options.output_dir.exists() and any(options.output_dir.iterdir()):
        raise HSIVIError(f"{options.output_dir} is not empty. Choose another --output_dir.")
    images, labels = read_data(options)
    accelerator = Accelerator(step_scheduler_with_optimizer=False)
    if accelerator.device.type == "cpu":
        use_all_cores()
    set_seed(options.seed, device_specific=True)
    unet, scheduler = make_unet(options, images.shape[1:], labels).to(accelerator.device), make_scheduler(options)
    unet.train(not options.dit_layers)  # Each block of a DiT would drop labels of its own.
    optimizer = torch.optim.AdamW(unet.parameters(), fused=True)
    # A cycle needs a few steps to have both its rise and its fall.
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, options.learning_rate, max(options.max_train_steps, 10))
    model, optimizer, rates = accelerator.prepare(unet, optimizer, rates)
    ema = EMAModel(unet.parameters(), decay=0.998)
    kernels = Matrices(unet.parameters() if options.optimizer == "muon" else (), 0.9, not options.dit_layers)

    for _ in (bar := tqdm(range(options.max_train_steps), "Training", mininterval=1)):
        chosen = torch.randint(len(images), (options.train_batch_size,))
        clean = images[chosen].to(accelerator.device) / 127.5 - 1
        inputs, timesteps, target = training_example(options.scheduler, scheduler, clean)
        if options.upscale:
            inputs = torch.cat([inputs, downscaled(clean, options.upscale)], 1)
        classes = None if labels is None else labels[chosen].to(clean.device)
        if classes is not None and options.class_dropout:
            classes[torch.rand(len(classes)) < options.class_dropout] = (
                unet.config.get("num_embeds_ada_norm") or unet.config.num_class_embeds - 1
            )
        loss = loss_of(model(inputs, timesteps, classes).sample - target, options.multiscale_loss)
        unet.zero_grad()
        accelerator.backward(loss)
        accelerator.clip_grad_norm_(model.parameters(), 1)
        kernels.step(0.3 * rates.get_last_lr()[0])  # AdamW's steps are about that share of its learning rate.
        for kernel in kernels.weights:
            kernel.grad = None
        optimizer.step()
        rates.step()
        ema.step(unet.parameters())
        bar.set_postfix(loss=loss.item(), refresh=False)

    if accelerator.is_main_process:
        ema.copy_to(unet.parameters())
        saved = DDPMPipeline(unet.half() if options.variant else unet, scheduler)
        saved.save_pretrained(options.output_dir, variant=options.variant)
        print(f"Saved in {options.output_dir}.")


if __name__ == "__main__":
    try:
        train(parse(sys.argv[1:]))
    except HSIVIError as error:
        sys.exit(f"train_teacher: {error}")
