"""Pictures of variations and of inpainting, by a stored sampler on samples of its own."""

from pathlib import Path

import torch

from benchmarks.report import arguments
from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.pictures import labelled_rows


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("sampler", type=Path, help="Such as the folder that `hsivi demo` writes.")
    options = parser.parse_args()
    pipe, generator = HSIVIPipeline.from_pretrained(options.sampler), torch.Generator().manual_seed(0)

    def drawn(**given: object) -> torch.Tensor:
        return pipe(16, generator, output_type="pt", **given).images

    image = drawn()
    variations = {f"strength={strength}": drawn(image=image, strength=strength) for strength in (0.4, 0.8)}
    labelled_rows({"image": image} | variations).save(options.results_dir / "variations.png")
    mask = torch.zeros(image.shape[2:])
    mask[len(mask) // 2 :] = 1
    painted = {f"Painted, draw {k}": drawn(image=image, mask_image=mask) for k in (1, 2)}
    labelled_rows({"image, with mask_image in gray": image.lerp(0 * image + 0.5, mask)} | painted).save(
        options.results_dir / "inpainting.png"
    )


if __name__ == "__main__":
    main()
