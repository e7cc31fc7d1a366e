"""Where an update's time goes, on the architecture of google/ddpm-cifar10-32 or a teacher. It needs an idle machine.

"Networks" are the forward and backward passes that an update cannot avoid, timed with nothing around them. "Steps" are
the two optimizers. Also counts an update's arithmetic, from which its cost on any device can be estimated.
"""

import resource

import torch
from diffusers import DDPMScheduler, UNet2DModel
from hsivi_diffusers.run.recipe import draft_recipe
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.cost.timing import race
from benchmarks.report import arguments, save_table
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import use_all_cores
from hsivi_diffusers.hardware.memory import BatchLimit
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.assembly import make_training
from hsivi_diffusers.teacher.adapter import load_teacher
from hsivi_diffusers.teacher.precision import precision_for, set_precision


def cifar10_architecture() -> tuple[UNet2DModel, DDPMScheduler]:
    unet = UNet2DModel(
        sample_size=32,
        block_out_channels=(128, 256, 256, 256),
        down_block_types=("DownBlock2D", "AttnDownBlock2D", "DownBlock2D", "DownBlock2D"),
        up_block_types=("UpBlock2D", "UpBlock2D", "AttnUpBlock2D", "UpBlock2D"),
        attention_head_dim=None,
    )
    return unet, DDPMScheduler(variance_type="fixed_large")


def bare_passes(training: JointTraining) -> None:
    inputs = training.chains.batches[0]
    with torch.no_grad():
        training.teacher.output(*inputs)
    for network in (training.student.denoiser, training.critic):
        network.output(*inputs).sum().backward()


def bare_steps(training: JointTraining) -> None:
    for optimizer in training.optimizers.values():
        optimizer.step(0, training.recipe.orthogonal)


def measure(source: str | None, precision: str | None, batch_size: int | None, repeats: int) -> dict[str, object]:
    cluster, config = Cluster(), DistillConfig(train_batch_size=batch_size)
    teacher = load_teacher(source or cifar10_architecture(), device=cluster.device)
    set_precision(teacher.denoiser, precision := precision_for(teacher.denoiser, precision, print))
    recipe, generator = draft_recipe(config, teacher.denoiser), cluster.generator()
    training = make_training(config, teacher, recipe, cluster, BatchLimit(recipe.batch_size))
    training.update(0.5, generator)
    update, networks, steps = race(
        [lambda: training.update(0.5, generator), lambda: bare_passes(training), lambda: bare_steps(training)], repeats
    )
    with FlopCounterMode(display=False) as whole:
        training.update(0.5, generator)
    with FlopCounterMode(display=False) as forward, torch.no_grad():
        training.teacher.output(*training.chains.batches[0])
    on_gpu = cluster.device.type == "cuda"
    peak = torch.cuda.max_memory_allocated() if on_gpu else 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Mixed precision": precision,
        "Batch": training.recipe.batch_size,
        "Update, s": update,
        "Networks, %": 100 * networks / update,
        "Steps, %": 100 * steps / update,
        "Update, GFLOP": round(whole.get_total_flops() / 1e9, 1),
        "One image forward, GFLOP": forward.get_total_flops() / training.recipe.batch_size / 1e9,
        "Peak, GiB": peak / 2**30,
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", help="Default: the CIFAR-10 architecture, with random weights.")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    use_all_cores()
    # The default goes first, since the peak of memory never falls again.
    rows = [measure(options.teacher, None, options.train_batch_size, options.repeats)]
    if rows[0]["Mixed precision"] != "no":
        rows.append(measure(options.teacher, "no", options.train_batch_size, options.repeats))
    save_table(options.results_dir / "update_cost.md", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
