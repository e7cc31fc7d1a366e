"""`hsivi sample`: write a stored sampler's samples as pictures or as arrays."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.sample import SampleConfig
from hsivi_diffusers.storage.samplers import chosen_steps, locate_sampler

if TYPE_CHECKING:
    from torch import Tensor

    from hsivi_diffusers.pipeline import HSIVIPipeline

__all__ = ["command"]


def command(sampler: str, **flags: Any) -> None:
    options = SampleConfig(**parse_options(SampleConfig, flags))
    num_samples, grid, output_type = options.num_samples, options.grid, options.output_type
    output_dir, steps = Path(options.output_dir), options.num_inference_steps
    folder, suffix = locate_sampler(sampler), ".npy" if output_type == "latent" else ".png"
    chosen_steps(folder, [steps] if steps else [])
    paths = [output_dir / f"{name}{suffix}" for name in (["grid"] if grid else [f"{i:05}" for i in range(num_samples)])]
    if not options.overwrite_output_dir and (taken := next((path for path in paths if path.exists()), None)):
        raise HSIVIError(f"{taken} exists. Choose another --output_dir, or add --overwrite_output_dir.")

    import numpy as np

    from hsivi_diffusers.hardware.devices import best_device
    from hsivi_diffusers.hardware.memory import advice_on_memory
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.sampling import pictures

    pipeline = HSIVIPipeline.from_pretrained(folder).to(best_device())
    if output_type != "latent" and pipeline.vqvae is None and pipeline.sample_shape[0] not in (1, 3, 4):
        print("These samples are no pictures. --output_type latent writes all their channels, unclamped, as arrays.")
    kind = "latent" if output_type == "latent" else "pt"
    labels = [*map(int, options.class_labels or ())]
    samples = _samples(pipeline, num_samples, options.batch_size, options.seed, labels, options.conditions, kind, steps)
    output_dir.mkdir(parents=True, exist_ok=True)
    with advice_on_memory("Lower --batch_size."):
        if grid:
            pictures.grid(list(samples)).save(paths[0])
        else:
            for x, path in zip(samples, paths, strict=True):
                if output_type == "latent":
                    np.save(path, x.numpy())
                else:
                    pictures.to_pil(x).save(path)
    print(f"Wrote {paths[0]}." if len(paths) == 1 else f"Wrote {len(paths)} samples to {output_dir}.")


def _samples(
    pipeline: "HSIVIPipeline",
    count: int,
    batch_size: int,
    seed: int,
    classes: Sequence[int] | None,
    source: str | os.PathLike[str] | None,
    output_type: str,
    steps: int | None,
) -> Iterator["Tensor"]:
    """One at a time. The classes take turns, and so do the conditions, in their own order."""
    import torch
    from tqdm.auto import tqdm

    from hsivi_diffusers.data.conditions import load_conditions
    from hsivi_diffusers.hardware.memory import BatchLimit
    from hsivi_diffusers.sampling.batches import in_batches

    config = pipeline.scheduler.config
    known = [label for label in range(pipeline.unet.config.num_class_embeds or 0) if label != config.null_class]
    if classes and not set(classes) <= set(known):
        remedy = f"Choose from {known[0]} to {known[-1]}" if known else "It has no classes, so leave that flag out"
        raise HSIVIError(f"This sampler does not know the --class_labels {list(classes)}. {remedy}.")
    if bool(config.condition_channels) != (source is not None):
        needs = "takes a condition. Set" if config.condition_channels else "takes no condition. Leave out"
        raise HSIVIError(f"This sampler {needs} --conditions.")
    labels, shape = classes or known, (config.condition_channels, *pipeline.sample_shape[1:])
    conditions = None if source is None else load_conditions(source, shape)
    pipeline.set_progress_bar_config(disable=True)

    def draw(numbers: range, generators: list[torch.Generator]) -> "Tensor":
        return pipeline(
            generator=generators,
            num_inference_steps=steps,
            class_labels=[labels[number % len(labels)] for number in numbers] if labels else None,
            condition=conditions.read([number % len(conditions) for number in numbers]) if conditions else None,
            output_type=output_type,
        )[0].cpu()

    batches = in_batches(draw, range(count), seed, BatchLimit(batch_size, tqdm.write))
    return iter(tqdm((x for batch in batches for x in batch), "Sampling", count, leave=False))
