"""Opinions on a set of samples that come from outside the run that made them."""

import importlib.util
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.images import pixels
from hsivi_diffusers.evaluation.activations import ActivationDistance, activations
from hsivi_diffusers.evaluation.distances import frechet, precision_recall, summarise
from hsivi_diffusers.evaluation.images import load_images
from hsivi_diffusers.teacher.adapter import Teacher

__all__ = ["Classifier", "Panel", "labelled_images", "load_judge"]


def load_judge(path: Path) -> Callable[[Tensor], tuple[float, float]]:
    """The function `score(images in [-1, 1]) -> (distance on features, on pixels)` of a Python file."""
    spec = importlib.util.spec_from_file_location("judge", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise SystemExit(f"{path} is not a Python file. Set --judge to one that defines score(images).")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.score


def labelled_images(
    dataset: str, split: str | None, shape: tuple[int, ...], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Up to 12,000 images in [0, 1], and their labels."""
    data = load_images(dataset, split)
    if "label" not in data.rows.column_names:
        raise SystemExit(f"{dataset} has no labels. Set --dataset to one that has, or to a folder for each class.")
    chosen = torch.randperm(len(data), generator=generator)[:12_000]
    images = torch.stack([data.tensor(i, shape) for i in chosen.tolist()]) / 255
    return images, torch.tensor(list(data.rows["label"]))[chosen]


class Classifier:
    """A judge for any labelled images in [-1, 1]: a small network trained on them, and its 64 last features."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        torch.manual_seed(0)
        widths = zip((images.shape[1], 16, 32), (16, 32, 32), (1, 2, 2), strict=True)
        convolutions = [part for a, b, stride in widths for part in (nn.Conv2d(a, b, 3, stride, 1), nn.ReLU())]
        self.body = nn.Sequential(*convolutions, nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(512, 64))
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(64, int(labels.max()) + 1))
        optimizer = torch.optim.Adam([*self.body.parameters(), *self.head.parameters()], 2e-3)
        for chosen in torch.randint(len(images), (1000, 64)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(self.head(self.body(images[chosen])), labels[chosen]).backward()
            optimizer.step()
        self.body.requires_grad_(False)
        self.real = summarise(self.body(images))

    def distance(self, images: Tensor, reference: Tensor | None = None) -> float:
        """From `reference`, or else from the real images."""
        return frechet(
            summarise(self.body(images)), self.real if reference is None else summarise(self.body(reference))
        )

    def classify(self, images: Tensor) -> Tensor:
        return self.head(self.body(images)).argmax(1)


class Panel:
    """Quality and diversity, by the best means on offer. Samples are the teacher's own kind: latents, if it has them.

    Args:
        reference: Draws the teacher's own samples. With no data set, they and its activations are what is compared.
        judge: A file for `load_judge`. Its two distances then stand in for the one on features.
        dataset: Labelled images, for a `Classifier`.
    """

    def __init__(
        self, teacher: Teacher, reference: Callable[[], Tensor], judge: Path | None, dataset: str | None
    ) -> None:
        self.teacher, self.judge, self.classifier = teacher, judge and load_judge(judge), None
        if dataset is None:
            self.reference = self._features(reference())
            self._distance = ActivationDistance(self.reference)
        else:
            shape = pixels(torch.zeros(1, *teacher.denoiser.shape), teacher).shape[1:]
            images, labels = labelled_images(dataset, None, shape, torch.Generator().manual_seed(0))
            self.classifier = Classifier(images * 2 - 1, labels)
            self.reference = self.classifier.real.rows

    def _features(self, x: Tensor) -> Tensor:
        if self.classifier:
            return self.classifier.body(pixels(x, self.teacher))
        denoiser = self.teacher.denoiser
        batches = enumerate(x.to(denoiser.device).split(50))
        return torch.cat([activations(denoiser, part, denoiser.even_labels(50 * k, len(part))) for k, part in batches])

    def distances(self, x: Tensor) -> dict[str, float]:
        if self.judge:
            return dict(zip(("Features", "Pixels"), self.judge(pixels(x, self.teacher)), strict=True))
        if self.classifier:
            return {"Classifier's features": self.classifier.distance(pixels(x, self.teacher))}
        return {"Teacher's activations": self._distance(self._features(x))}

    def distance(self, x: Tensor) -> float:
        """The one that ranks."""
        return next(iter(self.distances(x).values()))

    def scores(self, x: Tensor) -> dict[str, float]:
        scores = self.distances(x) | {"Recall": precision_recall(self._features(x), self.reference)[1]}
        if self.classifier:
            counts = self.classifier.classify(pixels(x, self.teacher)).bincount(
                minlength=self.classifier.head[1].out_features
            )
            shares = 100 * counts / len(x)
            scores |= {"Rarest class, %": float(shares.min()), "Commonest class, %": float(shares.max())}
        return scores
