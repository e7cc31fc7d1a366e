"""Where an update's time goes, in a run for 1 to 5 steps. It needs an idle machine.

It is one that trains the weights. "Steps" are the two optimizers. Also counts an update's arithmetic, from which its
cost on any device can be estimated. "Of peak" is its rate beside that of a large matrix product. "Plan" is what a
plan's last step adds to the network's pass when one sample is drawn.
"""

import functools
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.cost.timing import peak_bytes, race
from benchmarks.report import arguments, save_table
from hsivi_diffusers import Distiller

SIDE = 4096  # Of the matrices whose product shows the device's peak.


def bare_steps(training: Distiller) -> None:
    for optimizer in training.optimizers.values():
        optimizer.step(0)


@torch.no_grad()
def plan_share(training: Distiller, repeats: int) -> float:
    layers, (x, output) = training.pipeline().scheduler.layers().to(training.device), training.teacher.probe(1)[:2]
    steps = layers.plan.steps
    chain = layers.chain({})._replace(history=(x,) * steps)
    plan, network = race([lambda: layers(steps - 1, x, output, chain), lambda: training.teacher.probe(1)], 10 * repeats)
    return plan / network


def measure(training: Distiller, repeats: int) -> dict[str, object]:
    training.step(0.5)  # The first one prepares the terms.
    with FlopCounterMode(display=False) as counter:
        training.step(0.5)
    peak = peak_bytes(training.device)
    matrix = torch.randn(SIDE, SIDE, device=training.device, dtype=training.teacher.autocast)
    works = [functools.partial(training.step, 0.5), functools.partial(bare_steps, training), lambda: matrix @ matrix]
    whole, steps, product = race(works, repeats)
    return {
        "Batch": training.recipe.batch_size,
        "Update, s": whole,
        "Steps, %": round(100 * steps / whole),
        "GFLOP": round(counter.get_total_flops() / 1e9),
        "Of peak, %": round(100 * (counter.get_total_flops() / whole) / (2 * SIDE**3 / product)),
        "Memory, GiB": peak / 2**30,
        "Plan, %": 100 * plan_share(training, repeats),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", default="google/ddpm-cifar10-32")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    settings = {"min_steps": 1, "max_train_steps": 1, "train_batch_size": options.train_batch_size}
    row = measure(Distiller(options.teacher, **settings), options.repeats)
    save_table(Path(options.results_dir, "update_cost.md"), list(row), [list(row.values())])


if __name__ == "__main__":
    main()
