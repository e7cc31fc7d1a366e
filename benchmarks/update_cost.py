"""The time of each kind of update, and the peak memory, on the architecture of google/ddpm-cifar10-32 or a teacher.

"Networks" is the time of the same forward and backward passes with nothing around them.
"""

import resource
import time
from collections.abc import Callable

import torch
from diffusers import DDPMScheduler, UNet2DModel

from benchmarks.report import arguments, save_table
from hsivi_diffusers import hardware
from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.game import Game
from hsivi_diffusers.distillation.recipes import Phase
from hsivi_diffusers.distillation.setup import make_game
from hsivi_diffusers.teacher.adapter import load_teacher


def cifar10_architecture() -> tuple[UNet2DModel, DDPMScheduler]:
    unet = UNet2DModel(
        sample_size=32,
        block_out_channels=(128, 256, 256, 256),
        down_block_types=("DownBlock2D", "AttnDownBlock2D", "DownBlock2D", "DownBlock2D"),
        up_block_types=("UpBlock2D", "UpBlock2D", "AttnUpBlock2D", "UpBlock2D"),
        attention_head_dim=None,
    )
    return unet, DDPMScheduler(variance_type="fixed_large")


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The best of a few tries, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def bare_passes(game: Game) -> None:
    x, layer, labels = game.chains[0]
    with torch.no_grad():
        game.teacher.output(x, layer, labels)
    for network in (game.student.denoiser, game.critic):
        network.output(x, layer, labels).sum().backward()


def measure(source: str | None, precision: str | None, batch_size: int | None, repeats: int) -> list[object]:
    cluster, teacher = Cluster(), load_teacher(source or cifar10_architecture())
    precision = precision or hardware.choose_precision(cluster.device, min(teacher.denoiser.widths))
    hardware.tune(teacher.to(cluster.device).denoiser, precision)
    game = make_game(DistillConfig(train_batch_size=batch_size), teacher, cluster)
    generator, warmup = cluster.generator(), game.recipe.warmup_ratio
    moments = {Phase.REGRESSION: warmup / 2, Phase.CRITIC: warmup, Phase.BOTH: 0.5}
    times = [seconds(lambda at=progress: game.update(at, generator), repeats) for progress in moments.values()]
    assert all(game.done[phase] == repeats + 1 for phase in moments)
    times.append(seconds(lambda: bare_passes(game), repeats))
    on_gpu = cluster.device.type == "cuda"
    peak = torch.cuda.max_memory_allocated() if on_gpu else 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [precision, game.recipe.batch_size, *times, peak / 2**30]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", help="Default: the CIFAR-10 architecture, with random weights.")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    hardware.use_all_cores()
    # The default goes first, since the peak of memory never falls again.
    rows = [measure(options.teacher, None, options.train_batch_size, options.repeats)]
    if rows[0][0] != "no":
        rows.append(measure(options.teacher, "no", options.train_batch_size, options.repeats))
    header = ["Mixed precision", "Batch", "Regression, s", "Critic, s", "Game, s", "Networks, s", "Peak, GiB"]
    save_table(options.output_dir / "update_cost.md", header, rows)


if __name__ == "__main__":
    main()
