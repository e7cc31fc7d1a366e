"""Every option of `hsivi sample`."""

from dataclasses import dataclass
from typing import Literal

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import option

__all__ = ["SampleConfig"]


@dataclass(frozen=True)
class SampleConfig:
    num_samples: int = option(64, "samples", "How many.", low=1)
    num_inference_steps: int | None = option(None, "samples", "Of those that it takes. Default: the most.", low=1)
    class_labels: tuple[str, ...] | None = option(None, "samples", "Numbers or names, taken in turn. Default: all.")
    conditions: str | None = option(None, "samples", "Images or arrays, taken in turn, if it takes any.")
    conditioning_image_column: str | None = option(None, "samples", "The column or folder that holds them.")
    seed: int = option(0, "samples", "The seed of all noise.", high=2**63 - 1)
    batch_size: int = option(32, "samples", "It is halved if it does not fit in memory.", low=1)

    output_dir: str = option(
        "samples", "files", "With classes, it also gets a metadata.csv of labels, for imagefolder."
    )
    output_type: Literal["pil", "latent"] = option("pil", "files", "latent writes the raw values as .npy files.")
    grid: bool = option(False, "files", "Write grid.png in place of one file for each image.")
    overwrite_output_dir: bool = option(False, "files", "Replace files of the same names.")

    def __post_init__(self) -> None:
        if self.grid and self.output_type == "latent":
            raise HSIVIError("A grid is a picture, and latents are arrays. Leave --grid or --output_type out.")
