"""What the image benchmarks share: a teacher of the suite with its judge, its samples and its runs."""

import argparse
import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from diffusers import DDPMScheduler
from diffusers.utils import logging
from safetensors.torch import load_file, save_file
from torch import Tensor

from benchmarks.images.enlarged import enlarged_teacher
from benchmarks.images.judges import colour_judge, gray_judge
from benchmarks.report import arguments
from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.calibration.reference import TeacherSamples
from hsivi_diffusers.calibration.shift import measure_shift
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice, Fitted
from hsivi_diffusers.errors import without_bars
from hsivi_diffusers.evaluation.evaluator import Contender
from hsivi_diffusers.hardware.devices import BatchLimit, best_device, use_all_cores
from hsivi_diffusers.options.commands import DEMO_TEACHER
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, read_record
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import Sampler, Solver, draw, reference_solver

TEACHERS = Path(__file__).with_name("teachers")
# Each data set's flag, its default and the split that samples are measured against.
DATA = {
    "fashion_mnist": ("zalando-datasets/fashion_mnist", "test"),
    "mnist": ("ylecun/mnist", "train"),
    "cifar10": ("uoft-cs/cifar10", "test"),
}


class Sizes(NamedTuple):
    """How thoroughly a teacher's samplers are measured.

    Args:
        samples, real: How many samples are judged, against how many real images.
        settings, first_round: How many solvers' settings are searched, by default all, and from how many samples.
    """

    samples: int
    real: int
    settings: int | None = None
    first_round: int = 48


GRAY, COLOUR = Sizes(1500, 10_000), Sizes(300, 2000, settings=6, first_round=16)
TEACHER_STEPS = 12


class Entry(NamedTuple):
    """A teacher of the suite. `source` is a folder of `teachers/`, unless it is given."""

    data: str
    source: Callable[[argparse.Namespace], Any] | None = None
    usage: Usage = Usage()
    sizes: Sizes = GRAY


def public_mnist(options: argparse.Namespace) -> tuple:
    """A network of another author's own class, with its weights. This runs that repository's model.py."""
    network = runpy.run_path(options.public_mnist / "src/diffusion_model_experiment/model.py")["MnistDiffusionUNet"]()
    network.load_state_dict(torch.load(options.public_mnist / "mnist_diffusion_model_conditioned.pth", "cpu"))
    return network, DDPMScheduler()


PUBLIC_USAGE = Usage({"c": torch.arange(10)}, guidance_scale=2.0, null_class=10, sample_shape=(1, 28, 28))
SUITE = {
    "fashion-28": Entry("fashion_mnist", lambda _: DEMO_TEACHER),
    "fashion-224": Entry("fashion_mnist", lambda _: enlarged_teacher(8)),
    "ddpm-cifar10-32": Entry("cifar10", lambda _: "google/ddpm-cifar10-32", sizes=COLOUR),
    "public-mnist": Entry("mnist", public_mnist, PUBLIC_USAGE),
    "cosine-v": Entry("fashion_mnist"),
    "width-32": Entry("fashion_mnist"),
    "width-128": Entry("fashion_mnist"),
    "flow": Entry("fashion_mnist"),
    "edm": Entry("fashion_mnist"),
    "upscaler": Entry("fashion_mnist"),
    "digits": Entry("mnist"),
    "dit": Entry("fashion_mnist"),
    "guided": Entry("fashion_mnist", usage=Usage(guidance_scale=2.0, null_class=10)),
}


def suite_arguments(description: str | None, teachers: list[str]) -> argparse.ArgumentParser:
    parser = arguments(description)
    parser.add_argument("--teachers", nargs="+", choices=SUITE, default=teachers)
    for name, (default, _) in DATA.items():
        parser.add_argument(f"--{name}", default=default, help="A Hub data set or a folder. Default: %(default)s.")
    parser.add_argument("--public_mnist", type=Path, help="A clone of rpw1134/diffusion-model-experiment.")
    return parser


def sampler_of(pipeline: HSIVIPipeline, steps: int | None = None) -> Sampler:
    steps = steps or pipeline.scheduler.step_counts[-1]
    return Contender.of_pipeline(pipeline, [steps]).samplers[steps]


class Subject:
    """A teacher of the suite, by name. What is costly to make is kept in `--output_dir`, and made only once."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        use_all_cores()
        self.name, self.entry, self.folder = name, SUITE[name], options.output_dir / name
        self.data = getattr(options, self.entry.data)
        self.source = self.entry.source(options) if self.entry.source else TEACHERS / name
        self.usage = (
            self.entry.usage._replace(conditions=self._conditions()) if name == "upscaler" else self.entry.usage
        )
        self.teacher = load_teacher(self.source, self.usage, best_device())
        self.denoiser, self.sizes = self.teacher.denoiser, self.entry.sizes
        self.judge = gray_judge() if self.denoiser.shape[0] == 1 else colour_judge()

    def kept(self, name: str, make: Callable[[], Tensor]) -> Tensor:
        path = self.folder / f"{name}.safetensors"
        if not path.is_file():
            rows = make()
            with atomic(path) as draft:
                save_file({"rows": rows.contiguous()}, draft)
        return load_file(path)["rows"]

    def _real(self, shape: tuple[int, ...], count: int) -> tuple[Fitted, list[int]]:
        rows = open_rows(self.data, Choice(split=DATA[self.entry.data][1]))
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count].tolist()
        return Fitted(rows, shape, "--dataset"), order

    def _real_images(self, shape: tuple[int, ...], count: int) -> Tensor:
        images, order = self._real(shape, count)
        return images.read(order)

    def labelled_images(self, count: int) -> tuple[Tensor, Tensor]:
        images, order = self._real(self.denoiser.shape, count)
        names, labels = images.rows.class_names, images.rows.labels
        return images.read(order), torch.tensor([names.index(labels[index]) for index in order])

    def _conditions(self) -> str:
        from training.train_teacher import downscaled

        self.kept("conditions", lambda: downscaled(self._real_images((1, 16, 16), 10_000) * 2 - 1, 4))
        return str(self.folder / "conditions.safetensors")

    @functools.cached_property
    def real(self) -> Tensor:
        """The judge's rows for real images, at the teacher's size or else at their own."""
        channels, size, _ = self.denoiser.shape
        shape = channels, *[min(size, 28) if channels == 1 else size] * 2
        images = functools.partial(self._real_images, shape, self.sizes.real)
        return self.kept("real", lambda: torch.cat([*map(self.judge.rows, images().split(100))]))

    @functools.cached_property
    def many_steps(self) -> Solver:
        """The teacher at its best, as validation runs it."""
        shift, _ = measure_shift(self.denoiser, TeacherSamples(self.denoiser), 32, BatchLimit(32))
        return reference_solver(self.denoiser, TEACHER_STEPS, shift)

    def samples(self, sampler: Sampler | Solver, numbers: range, seed: int | str = 0) -> Any:
        sample = sampler.on(self.denoiser) if isinstance(sampler, Solver) else sampler
        return draw(sample, self.denoiser, numbers, seed, BatchLimit(32))

    def rows(self, sampler: Sampler | Solver, numbers: range | None = None, seed: int | str = 0) -> Tensor:
        """The judge's rows for a sampler's images. One seed gives every sampler the same starting noise."""
        batches = self.samples(sampler, numbers or range(self.sizes.samples), seed)
        return torch.cat([self.judge.rows(self.teacher.images(x)) for x, _ in batches])

    def scores(self, rows: Tensor) -> dict[str, float]:
        """The judge's distances of these rows from real images, and their recall."""
        return self.judge.scores(rows, self.real)

    def run(self, name: str, **options: Any) -> tuple[Path, dict[str, Any]]:
        """The folder and the record of a distillation, which is run first unless it is there."""
        from hsivi_diffusers import distill

        usage = {
            name: value for name, value in self.usage._asdict().items() if name != "hold_out" and value is not None
        }
        folder, record = self.folder / name, self.folder / name / layout.RUN
        if not record.is_file() or read_record(record)["status"] != "finished":
            distill(self.source, output_dir=folder, overwrite_output_dir=True, **usage | options)
        return folder, read_record(record)

    def sampler(self, folder: Path, steps: int | None = None) -> Sampler:
        with without_bars(logging):
            pipeline = HSIVIPipeline.from_pretrained(folder, **self.teacher.custom_components)
        return sampler_of(pipeline.to(self.denoiser.device), steps)
