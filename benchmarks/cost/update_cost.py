"""Where an update's time goes, for 1 to 5 steps, where every layer has every view. It needs an idle machine.

"Networks" are the forward and backward passes that an update cannot avoid, timed with nothing around them. "Steps" are
the two optimizers. "Speed-up" is over the same update with no convolution frozen. Also counts an update's arithmetic,
from which its cost on any device can be estimated.
"""

import copy
import dataclasses
import tempfile
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.cost.timing import peak_bytes, race
from benchmarks.report import arguments, save_table
from hsivi_diffusers.distillation.joint import JointTraining
from hsivi_diffusers.hardware.clock import now
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.options.distill import DistillConfig
from hsivi_diffusers.run.assembly import assemble


def bare_passes(training: JointTraining) -> None:
    inputs = training.chains.batches[0]
    with torch.no_grad():
        training.teacher.output(*inputs)
    for network in (training.student.denoiser, training.critic):
        network.output(*inputs).sum().backward()


def bare_steps(training: JointTraining) -> None:
    for optimizer in training.optimizers.values():
        optimizer.step(0, training.recipe.orthogonal)


def unfrozen(training: JointTraining) -> JointTraining:
    recipe = dataclasses.replace(training.recipe, frozen=(), critic_frozen=())
    return JointTraining(training.teacher, copy.deepcopy(training.student), recipe, moments=training.moments)


def measure(training: JointTraining, generator: torch.Generator, repeats: int) -> dict[str, object]:
    moments = training.moments

    def update(with_moments: bool = True) -> None:
        training.moments = moments if with_moments else None
        training.update(0.5, generator)

    with FlopCounterMode(display=False) as counter:
        update()
    peak, slow = peak_bytes(training.teacher.device), unfrozen(training)
    works = [lambda: update(False), update, lambda: bare_passes(training), lambda: bare_steps(training)]
    without, whole, networks, steps, all_trained = race([*works, lambda: slow.update(0.5, generator)], repeats)
    return {
        "Batch": training.recipe.batch_size,
        "Update, s": whole,
        "Speed-up": all_trained / whole,
        "Over one without moments": whole / without,
        "Networks, %": round(100 * networks / whole),
        "Steps, %": round(100 * steps / whole),
        "GFLOP": round(counter.get_total_flops() / 1e9),
        "Peak, GiB": peak / 2**30,
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--teacher", default="google/ddpm-cifar10-32")
    parser.add_argument("--train_batch_size", type=int)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = {"min_steps": 1, "max_train_steps": 1, "train_batch_size": options.train_batch_size}
        run, _ = assemble(DistillConfig(output_dir=folder, **settings), options.teacher, Cluster(), None, now())
    row = measure(run.training, run.cluster.generator(), options.repeats)
    save_table(Path(options.results_dir, "update_cost.md"), list(row), [list(row.values())])


if __name__ == "__main__":
    main()
