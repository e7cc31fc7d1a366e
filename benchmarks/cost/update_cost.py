"""Where an update's time goes, in a run for 1 to 5 steps. It needs an idle machine.

"Networks" are the forward and backward passes that an update cannot avoid, timed with nothing around them. "Steps" are
the two optimizers. "Speed-up" is over the same update with no convolution frozen. Also counts an update's arithmetic,
from which its cost on any device can be estimated. "Of peak" is its rate beside that of a large matrix product.
"""

import copy
import dataclasses
import functools
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.cost.timing import peak_bytes, race
from benchmarks.report import arguments, save_table
from hsivi_diffusers import Distiller
from hsivi_diffusers.method.critic import CriticTerm
from hsivi_diffusers.method.terms import Term
from hsivi_diffusers.method.trainer import Trainer
from hsivi_diffusers.training.distiller import default_terms

SIDE = 4096  # Of the matrices whose product shows the device's peak.


def bare_passes(training: Distiller) -> None:
    inputs = training.chains.batches[0]
    with torch.no_grad():
        training.teacher.output(*inputs)
    for network in (training.student.denoiser, training.terms[0].denoiser):
        network.output(*inputs).sum().backward()


def bare_steps(training: Trainer) -> None:
    for optimizer in training.optimizers.values():
        optimizer.step(0)


def variant(training: Distiller, terms: list[Term], is_frozen: bool) -> Trainer:
    recipe, student = training.recipe, copy.deepcopy(training.student)
    if not is_frozen:
        student.requires_grad_(True)
        recipe = dataclasses.replace(
            recipe, student=recipe.student._replace(frozen=()), critic=recipe.critic._replace(frozen=())
        )
    return Trainer(training.teacher, student, recipe, terms, training.reference, training.cluster, training.limit)


def measure(training: Distiller, repeats: int) -> dict[str, object]:
    with FlopCounterMode(display=False) as counter:
        training.step(0.5)
    peak = peak_bytes(training.device)
    trainers = [training, variant(training, [CriticTerm()], True), variant(training, default_terms(), False)]
    works = [functools.partial(trainer.step, 0.5) for trainer in trainers]
    works += [functools.partial(work, training) for work in (bare_passes, bare_steps)]
    matrix = torch.randn(SIDE, SIDE, device=training.device, dtype=training.teacher.autocast)
    works.append(lambda: matrix @ matrix)
    whole, without, all_trained, networks, steps, product = race(works, repeats)
    return {
        "Batch": training.recipe.batch_size,
        "Update, s": whole,
        "Speed-up": all_trained / whole,
        "Over the critic's alone": whole / without,
        "Networks, %": round(100 * networks / whole),
        "Steps, %": round(100 * steps / whole),
        "GFLOP": round(counter.get_total_flops() / 1e9),
        "Of peak, %": round(100 * (counter.get_total_flops() / whole) / (2 * SIDE**3 / product)),
        "Memory, GiB": peak / 2**30,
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
