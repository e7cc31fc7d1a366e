"""Check the rules for precision and batch on your own device: an update's time, memory and overflows.

The networks are Google's architectures for 32 and 256 pixels, with random weights, so nothing is downloaded and
the ResNets' features are left out. "At once" is below the batch if that did not fit in memory. "Overflows" counts the
gradients that were dropped, and a trained network's may differ. On a CPU, the memory is the whole process's peak.
"""

import argparse
import functools

import torch
from diffusers import DDPMScheduler, UNet2DModel

from benchmarks.cost.timing import peak_bytes, race
from benchmarks.report import arguments, save_table
from hsivi_diffusers import Distiller
from hsivi_diffusers.hardware.devices import device_name
from hsivi_diffusers.hardware.precision import DTYPES

WIDTHS = {32: (128, 256, 256, 256), 256: (128, 128, 256, 256, 512, 512)}


def architecture(size: int) -> UNet2DModel:
    """It has attention at 16×16."""
    kinds = ["Attn" if size >> depth == 16 else "" for depth in range(len(WIDTHS[size]))]
    down, up = [f"{kind}DownBlock2D" for kind in kinds], [f"{kind}UpBlock2D" for kind in reversed(kinds)]
    return UNet2DModel(
        size, block_out_channels=WIDTHS[size], down_block_types=down, up_block_types=up, attention_head_dim=None
    )


def row_of(size: int, options: argparse.Namespace) -> dict[str, object]:
    settings = {"train_batch_size": options.train_batch_size, "mixed_precision": options.mixed_precision}
    # A budget of one update keeps the calibration short.
    settings |= {"min_steps": 1, "max_train_steps": 1, "pretrained_features": False, "quiet": True}
    training = Distiller((architecture(size), DDPMScheduler()), **settings)
    (seconds,) = race([functools.partial(training.step, 0.5)], options.updates)
    return {
        "Device": device_name(training.device),
        "Pixels": size,
        "Weights, M": round(training.teacher.cost.weights / 1e6),
        "Precision": training.teacher.precision,
        "Batch": training.recipe.batch_size,
        "At once": training.limit.size,
        "Update, s": seconds,
        "Peak, GiB": peak_bytes(training.device) / 2**30,
        "Overflows": f"{training.dropped_gradients} in {training.updates} updates",
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=WIDTHS, default=list(WIDTHS))
    parser.add_argument("--updates", type=int, default=20, help="That are timed, after one to warm up.")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--mixed_precision", choices=DTYPES)
    options = parser.parse_args()
    torch.manual_seed(0)
    rows = [row_of(size, options) for size in sorted(options.sizes)]
    save_table(options.results_dir / "device.md", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
