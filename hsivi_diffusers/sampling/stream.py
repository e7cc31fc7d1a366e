"""Many images from a pipeline, one batch in memory at a time."""

import random
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.sampling.pipeline import HSIVIPipeline, num_classes

__all__ = ["stream_images"]


def stream_images(
    pipeline: HSIVIPipeline, count: int, batch_size: int, seed: int, classes: Sequence[int] | None = None
) -> Iterator[Tensor]:
    """Images (C, H, W) in [0, 1]. Each has a generator of its own, so the batch size does not change it."""
    known = range(num_classes(pipeline.unet))
    if classes and not set(classes) <= set(known):
        remedy = f"Choose from 0 to {len(known) - 1}" if known else "It has no classes, so leave that flag out"
        raise HSIVIError(f"This sampler does not know the --class_labels {list(classes)}. {remedy}.")
    classes, seeds = classes or known, random.Random(seed)
    pipeline.set_progress_bar_config(disable=True)
    for first in tqdm(range(0, count, batch_size), desc="Sampling", unit=" batches", leave=False):
        numbers = range(first, min(first + batch_size, count))
        generators = [torch.Generator().manual_seed(seeds.getrandbits(63)) for _ in numbers]
        labels = [classes[number % len(classes)] for number in numbers] if classes else None
        yield from pipeline(generator=generators, class_labels=labels, output_type="pt")[0].cpu()
