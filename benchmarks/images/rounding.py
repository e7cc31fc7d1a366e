"""What half precision costs a teacher of large images: the enlarged one at 224×224, at 2 steps.

Its network takes and gives values that are rounded as autocast rounds a real UNet's, which a CPU can do at full speed.
"""

from unittest import mock

import torch

from benchmarks.images.runs import Subject, suite_arguments
from benchmarks.report import save_table
from hsivi_diffusers.calibration import recipes
from hsivi_diffusers.hardware.precision import rounding_error

# The type that values are rounded to, and the one that the floor of the gap allows for.
CASES = {
    "float32": (torch.float32, None),
    "fp16": (torch.float16, torch.float16),
    "bf16, with the floor raised": (torch.bfloat16, torch.bfloat16),
    "bf16, on float32's floor": (torch.bfloat16, None),
}


def main() -> None:
    parser = suite_arguments(__doc__, ["fashion-224"])
    parser.add_argument("--max_train_steps", type=int, default=300)
    options = parser.parse_args()
    subject, rows = Subject(options.teachers[0], options), []
    settings = {"num_steps": 2, "max_train_steps": options.max_train_steps, "num_validation_images": 0}
    for number, (name, (dtype, allowed)) in enumerate(CASES.items()):
        subject.source[0].rounded_to = dtype
        with mock.patch.object(recipes, "rounding_error", return_value=rounding_error(allowed)):
            folder, record = subject.run(f"rounding-{number}", mixed_precision="no", **settings)
        scores = subject.scores(subject.rows(subject.sampler(folder)))
        rows.append(
            [name, record["recipe"]["matching"]["gap_floor"], scores["features"], scores["recall"], scores["pixels"]]
        )
    save_table(options.results_dir / "rounding.md", ["Precision", "Floor", "Features", "Recall", "Pixels"], rows)


if __name__ == "__main__":
    main()
