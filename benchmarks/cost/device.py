"""Check the rules for precision and batch on your own device: an update's time, memory and overflows.

The networks are Google's architectures for 32 and 256 pixels, with random weights, so nothing is downloaded and
ResNet-18's view is left out. "At once" is below the batch if that did not fit in memory. "Overflows" counts the
gradients that were dropped, and a trained network's may differ. On a CPU, the memory is the whole process's peak.
"""

import functools

import torch
import torch.nn.functional as F
from diffusers import DDPMScheduler, UNet2DModel

from benchmarks.cost.timing import peak_bytes, race
from benchmarks.report import arguments, save_table
from hsivi_diffusers.core.bridge import Shift
from hsivi_diffusers.distillation.calibration.measuring import FEWEST_REFERENCES, default_batch_sizes
from hsivi_diffusers.distillation.calibration.reference import Reference, fit_reference, reference_rows
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.distillation.recipes import Measurements, make_recipe
from hsivi_diffusers.distillation.views import make_views
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import device_name, use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit, no_swapping
from hsivi_diffusers.hardware.precision import DTYPES, rounding_error, tf32
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.networks import make_student, make_training
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.autocast import precision_for, set_precision

WIDTHS = {32: (128, 256, 256, 256), 256: (128, 128, 256, 256, 512, 512)}


def architecture(size: int) -> UNet2DModel:
    """It has attention at 16×16."""
    kinds = ["Attn" * (size >> depth == 16) for depth in range(len(WIDTHS[size]))]
    down, up = [f"{kind}DownBlock2D" for kind in kinds], [f"{kind}UpBlock2D" for kind in reversed(kinds)]
    return UNet2DModel(
        size, block_out_channels=WIDTHS[size], down_block_types=down, up_block_types=up, attention_head_dim=None
    )


def training_of(size: int, config: DistillConfig, cluster: Cluster) -> JointTraining:
    """As a run assembles it, but with no samples of the teacher: smooth noise is the reference."""
    teacher = load_teacher((architecture(size), DDPMScheduler()), device=cluster.device)
    denoiser = teacher.denoiser
    set_precision(denoiser, precision_for(denoiser, config.mixed_precision, print))
    sizes = {"values": 3 * size**2, "weights": denoiser.cost.weights, "references": FEWEST_REFERENCES}
    measured = Measurements(
        default_batch_sizes(denoiser)[0], rounding=rounding_error(denoiser.autocast), grain=True, **sizes
    )
    recipe = make_recipe(measured, config)
    student, limit = make_student(config, teacher, recipe), BatchLimit(recipe.batch_size, print)
    views, clean = (
        make_views(denoiser, student, Shift()),
        F.interpolate(torch.randn(FEWEST_REFERENCES, 3, 8, 8) / 2, size),
    )
    rows = reference_rows([(clean.to(cluster.device), {})], student, views, limit, cluster.generator())
    reference = Reference(None, {}, fit_reference(rows, student, views, recipe))
    return make_training(config, denoiser, student, recipe, views, reference, cluster, limit)


def row_of(size: int, config: DistillConfig, cluster: Cluster, updates: int) -> dict[str, object]:
    training = training_of(size, config, cluster)
    (seconds,) = race([functools.partial(training.update, 0.5, cluster.generator())], updates)
    return {
        "Device": device_name(cluster.device),
        "Pixels": size,
        "Weights, M": round(training.teacher.cost.weights / 1e6),
        "Precision": training.teacher.precision,
        "Batch": training.recipe.batch_size,
        "At once": training.limit.size,
        "Update, s": seconds,
        "Peak, GiB": peak_bytes(cluster.device) / 2**30,
        "Overflows": f"{training.dropped_gradients} in {training.updates} updates",
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=WIDTHS, default=list(WIDTHS))
    parser.add_argument("--updates", type=int, default=20, help="That are timed, after one to warm up.")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--mixed_precision", choices=DTYPES)
    options, cluster = parser.parse_args(), Cluster()
    use_all_cores()
    torch.manual_seed(0)
    config = DistillConfig(
        min_steps=1, train_batch_size=options.train_batch_size, mixed_precision=options.mixed_precision
    )
    with tf32(cluster.device), no_swapping(cluster.device):
        rows = [row_of(size, config, cluster, options.updates) for size in sorted(options.sizes)]
    save_table(options.results_dir / "device.md", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
