"""Where an update's time goes, on the architecture of google/ddpm-cifar10-32 or a teacher. It needs an idle machine.

"Networks" are the forward and backward passes that an update cannot avoid, timed with nothing around them. "Steps" are
the two optimizers. Also counts an update's arithmetic, from which its cost on any device can be estimated.
"""

import resource

import torch
from diffusers import DDPMScheduler, UNet2DModel
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.report import arguments, save_table
from benchmarks.timing import race
from hsivi_diffusers import hardware
from hsivi_diffusers.distillation.cluster import Cluster
from hsivi_diffusers.distillation.config import DistillConfig
from hsivi_diffusers.distillation.game import Game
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


def bare_passes(game: Game) -> None:
    x, layer, labels = game.chains[0]
    with torch.no_grad():
        game.teacher.output(x, layer, labels)
    for network in (game.student.denoiser, game.critic):
        network.output(x, layer, labels).sum().backward()


def bare_steps(game: Game) -> None:
    for learner in game.learners.values():
        learner.step(0, game.recipe.orthogonal)


def measure(source: str | None, precision: str | None, batch_size: int | None, repeats: int) -> dict[str, object]:
    cluster, teacher = Cluster(), load_teacher(source or cifar10_architecture())
    precision = precision or hardware.choose_precision(cluster.device, min(teacher.denoiser.widths))
    hardware.tune(teacher.to(cluster.device).denoiser, precision)
    game, generator = make_game(DistillConfig(train_batch_size=batch_size), teacher, cluster), cluster.generator()
    game.update(0.5, generator)
    update, networks, steps = race(
        [lambda: game.update(0.5, generator), lambda: bare_passes(game), lambda: bare_steps(game)], repeats
    )
    with FlopCounterMode(display=False) as whole:
        game.update(0.5, generator)
    with FlopCounterMode(display=False) as forward, torch.no_grad():
        game.teacher.output(*game.chains[0])
    on_gpu = cluster.device.type == "cuda"
    peak = torch.cuda.max_memory_allocated() if on_gpu else 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Mixed precision": precision,
        "Batch": game.recipe.batch_size,
        "Update, s": update,
        "Networks, %": 100 * networks / update,
        "Steps, %": 100 * steps / update,
        "Update, GFLOP": round(whole.get_total_flops() / 1e9, 1),
        "One image forward, GFLOP": forward.get_total_flops() / game.recipe.batch_size / 1e9,
        "Peak, GiB": peak / 2**30,
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", help="Default: the CIFAR-10 architecture, with random weights.")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    hardware.use_all_cores()
    # The default goes first, since the peak of memory never falls again.
    rows = [measure(options.teacher, None, options.train_batch_size, options.repeats)]
    if rows[0]["Mixed precision"] != "no":
        rows.append(measure(options.teacher, "no", options.train_batch_size, options.repeats))
    save_table(options.output_dir / "update_cost.md", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
