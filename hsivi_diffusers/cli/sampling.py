"""`hsivi sample`: write a stored sampler's samples as pictures or as arrays."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.data.metadata import as_cell
from hsivi_diffusers.errors import HSIVIError, say
from hsivi_diffusers.options.commands import SampleConfig
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.files import atomic, write_text
from hsivi_diffusers.storage.samplers import chosen_steps, locate_sampler, scheduler_config

if TYPE_CHECKING:
    from torch import Tensor

    from hsivi_diffusers.pipeline import HSIVIPipeline


def sample(sampler: str, **flags: Any) -> None:
    options, folder = SampleConfig(**parse_options(SampleConfig, flags)), locate_sampler(sampler)
    chosen_steps(scheduler_config(folder), [steps] if (steps := options.num_inference_steps) else [])
    output_dir = Path(options.output_dir).expanduser()
    suffix = {"pil": ".png", "latent": ".npy", "npz": ".npz"}[options.output_type]
    is_one_file = options.grid or options.output_type == "npz"
    names = [f"{i:05}" for i in range(options.num_samples)]
    if is_one_file:
        names = ["grid" if options.grid else "samples"]
    paths = [output_dir / f"{name}{suffix}" for name in names]
    _check_free(paths, options)

    import numpy as np
    import torch
    from PIL import PngImagePlugin

    from hsivi_diffusers import pictures
    from hsivi_diffusers.hardware.devices import advice_on_memory, best_device
    from hsivi_diffusers.pipeline import HSIVIPipeline

    pipeline = HSIVIPipeline.from_pretrained(folder).to(best_device())
    classes = pipeline.scheduler.signature.classes
    if options.output_type != "latent" and not options.grid and not pipeline.draws_pictures:
        raise HSIVIError(
            f"These samples, of shape {pipeline.sample_shape}, are no pictures. Add --output_type latent to write "
            "them as arrays, or --grid for a plot."
        )
    labels, listing = _labels(pipeline, options), output_dir / "metadata.csv"
    if labels and not is_one_file:
        _check_free([listing], options)
    samples, marks = _samples(pipeline, labels, options), PngImagePlugin.PngInfo()
    marks.add_text("Software", layout.SOFTWARE)
    output_dir.mkdir(parents=True, exist_ok=True)
    with advice_on_memory("Lower --batch_size."):
        if options.grid and not pipeline.draws_pictures:
            values = torch.stack(list(samples))
            pictures.grid(pictures.as_pictures(values, values)).save(paths[0], pnginfo=marks)
        elif options.grid and classes and len({*labels}) <= pictures.MOST_COLUMNS:
            titles = {label: classes.title(label) for label in labels}
            pictures.by_class(list(samples), labels, titles, len(labels)).save(paths[0], pnginfo=marks)
        elif options.grid:
            pictures.grid(list(samples)).save(paths[0], pnginfo=marks)
        elif options.output_type == "npz":
            # As OpenAI's evaluator reads them: RGB bytes (N, H, W, 3) in arr_0, and any labels in arr_1.
            images = np.stack([np.asarray(pictures.to_pil(x).convert("RGB")) for x in samples])
            with atomic(paths[0]) as draft, draft.open("wb") as file:
                np.savez(file, *([images, np.array(labels)] if labels else [images]))
        else:
            for x, path in zip(samples, paths, strict=True):
                if options.output_type == "latent":
                    np.save(path, x.numpy())
                else:
                    pictures.to_pil(x).save(path, pnginfo=marks)
    if classes and not is_one_file:
        rows = [(path.name, as_cell(classes.title(label))) for path, label in zip(paths, labels, strict=True)]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows([("file_name", "label"), *rows])
        write_text(listing, text.getvalue())
    say(f"Wrote {paths[0]}." if len(paths) == 1 else f"Wrote {len(paths)} samples to {output_dir}.")


def _check_free(paths: Sequence[Path], options: SampleConfig) -> None:
    if not options.overwrite_output_dir and (taken := next((path for path in paths if path.exists()), None)):
        raise HSIVIError(f"{taken} exists. Choose another --output_dir, or add --overwrite_output_dir.")


def _labels(pipeline: "HSIVIPipeline", options: SampleConfig) -> list[int]:
    """Of each sample, if there are classes. They take turns."""
    from hsivi_diffusers.scheduling_hsivi import read_labels

    if (classes := pipeline.scheduler.signature.classes) is None:
        if options.class_labels:
            raise HSIVIError(
                "This sampler does not know any --class_labels. It has no classes, so leave that flag out."
            )
        return []
    asked = []
    for each in options.class_labels or ():
        asked += [each] if each in classes.names else each.split(",")
    try:
        labels = read_labels(asked or list(classes.labels), classes, pipeline.scheduler.config.null_class).tolist()
    except ValueError as error:
        raise HSIVIError(f"This sampler does not know the --class_labels {' '.join(asked)}. {error}") from None
    return [labels[number % len(labels)] for number in range(options.num_samples)]


def _samples(pipeline: "HSIVIPipeline", labels: list[int], options: SampleConfig) -> Iterator["Tensor"]:
    """One at a time. The conditions take turns, in their own order."""
    import torch
    from tqdm.auto import tqdm

    from hsivi_diffusers.batches import in_batches
    from hsivi_diffusers.data.conditions import open_conditions
    from hsivi_diffusers.data.rows import Choice
    from hsivi_diffusers.hardware.devices import BatchLimit

    shape, _, specs = pipeline.scheduler.signature
    if bool(specs) != (options.conditions is not None):
        needs = "takes a condition. Set" if specs else "takes no condition. Leave out"
        raise HSIVIError(f"This sampler {needs} --conditions.")
    conditions, choice = None, Choice(column=options.conditioning_image_column)
    if specs:
        conditions = open_conditions(
            options.conditions, specs, shape[1:], choice, pipeline.scheduler.preparation, shape
        )
        say(str(conditions))
    pipeline.set_progress_bar_config(disable=True)

    def draw(numbers: range, generators: list[torch.Generator]) -> "Tensor":
        return pipeline(
            generator=generators,
            num_inference_steps=options.num_inference_steps,
            class_labels=labels[numbers.start : numbers.stop] or None,
            condition=conditions.read([number % len(conditions) for number in numbers]) if conditions else None,
            output_type="latent" if options.output_type == "latent" else "pt",
        )[0].cpu()

    batches = in_batches(draw, range(options.num_samples), options.seed, BatchLimit(options.batch_size, say))
    return iter(tqdm((x for batch in batches for x in batch), "Sampling", options.num_samples, leave=False))
