"""How many UNet passes does `hsivi evaluate` make at its defaults, for a sampler of 5 steps?

They are counted, not estimated: the real command runs on a network that only counts, with a few pixels in place of
Inception's features. It uses only the command line, so it can count an earlier release too: put that on PYTHONPATH,
run this file by its path, and name the release with --label.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path
from unittest import mock

RESULTS = Path(__file__).parents[1] / "results" / "evaluation_passes"


def count(folder: Path) -> dict[str, int]:
    import torch
    from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel
    from PIL import Image

    from hsivi_diffusers import HSIVIPipeline
    from hsivi_diffusers.cli import main

    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [32]}
    DDPMPipeline(UNet2DModel(2, **blocks), DDPMScheduler()).save_pretrained(folder / "teacher")
    for name, eta in (("first", 0.2), ("second", 0.5)):
        HSIVIPipeline.from_teacher(folder / "teacher", 5, eta=eta).save_pretrained(folder / name)
    (folder / "real").mkdir()
    for i, pixels in enumerate(torch.randint(256, (64, 2, 2, 3), dtype=torch.uint8).numpy()):
        Image.fromarray(pixels).save(folder / "real" / f"{i}.png")
    passes = []

    def forward(self: UNet2DModel, sample: torch.Tensor, *_: object, **__: object) -> tuple[torch.Tensor]:
        passes.append(len(sample))
        return (0.99 * sample,)

    data = ["--dataset", folder / "real"]
    cases = {"With a data set": ["first", *data], "A second sampler": ["second", *data], "With no data set": ["first"]}
    counts = {}
    extractor = mock.patch("hsivi_diffusers.evaluation.features._inception", lambda _: lambda x: x.flatten(1) / 255)
    with extractor, mock.patch.object(UNet2DModel, "forward", forward):
        for case, (sampler, *flags) in cases.items():
            command = ["evaluate", folder / sampler, "--teacher", folder / "teacher", "--batch_size", 5000, *flags]
            if main(list(map(str, command))):
                raise SystemExit(1)
            counts[case], passes[:] = sum(passes), []
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--label", default="current")
    label = parser.parse_args().label
    with tempfile.TemporaryDirectory() as folder:
        os.environ["HF_ASSETS_CACHE"] = folder  # Read on import, and no real cache must hold these features.
        counts = count(Path(folder))
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{label}.json").write_text(json.dumps(counts, indent=1) + "\n")
    print(counts)


if __name__ == "__main__":
    main()
