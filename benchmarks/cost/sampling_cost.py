"""The time of the pipeline beside that of its bare UNet calls, and of `hsivi --help`. Run it on an idle machine."""

import subprocess
import sys

import torch

from benchmarks.cost.timing import race
from benchmarks.report import arguments, save_table
from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.hardware.devices import best_device


@torch.no_grad()
def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("sampler", help="A sampler's folder or repo id.")
    parser.add_argument("--batch_size", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    pipeline, count = HSIVIPipeline.from_pretrained(options.sampler).to(best_device()), options.batch_size
    pipeline.set_progress_bar_config(disable=True)

    unet, timesteps = pipeline.unet, pipeline.scheduler.config.levels[1:]
    size = unet.config.sample_size
    shape = (count, unet.config.in_channels, *((size, size) if isinstance(size, int) else size))
    x = torch.randn(shape, device=unet.device)
    labels = torch.zeros(count, dtype=torch.long, device=unet.device) if unet.config.num_class_embeds else None
    works = {
        f"{len(timesteps)} bare UNet calls": lambda: [unet(x, timestep, labels) for timestep in timesteps],
        "The pipeline, to PIL images": lambda: pipeline(count, class_labels=labels),
    }
    times = race(list(works.values()), options.repeats)
    rows = [[name, seconds, f"{seconds / times[0]:.3f}"] for name, seconds in zip(works, times, strict=True)]
    command = [sys.executable, "-m", "hsivi_diffusers", "--help"]
    rows.append(["hsivi --help", *race([lambda: subprocess.run(command, check=True, capture_output=True)], 5), ""])
    save_table(options.results_dir / "sampling_cost.md", ["", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
