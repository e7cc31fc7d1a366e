"""The names in a sampler's folder, and the version of its files."""

import re

FORMAT_VERSION = 6  # The scheduler, which ships alone, has this number too.

INDEX = "model_index.json"
CODE = "pipeline_hsivi*.py"  # No other folder has it.
SCHEDULER = "scheduler/scheduler_config.json"
COMPONENTS = ("scheduler", "unet", "vqvae")
# Patterns of all files that loading needs.
PIPELINE = (
    *(INDEX, CODE, SCHEDULER, "scheduler/*_hsivi*.py"),
    *("unet/config.json", "unet/diffusion_pytorch_model*.safetensors*"),
    *("vqvae/config.json", "vqvae/diffusion_pytorch_model*.safetensors*"),
)
NETWORKS = ("UNet2DModel", "UNet2DConditionModel", "UNet1DModel", "DiTTransformer2DModel")  # What "unet" may hold.
DECODERS = ("VQModel", "AutoencoderKL")  # What "vqvae" may hold.

CARD = "README.md"
SAMPLES = "samples.png"
COMPARISON = "comparison.png"
EVALUATION = "evaluation.json"
CARD_FILES = (CARD, SAMPLES, COMPARISON, EVALUATION)

# These, like checkpoints, are never uploaded.
RUN = "run.json"
LOGS = "logs"
TABLE = "table.md"
HELD_OUT = "logs/held-out.png"
LOG_FILES = (
    *(HELD_OUT, "logs/samples-[0-9][0-9][0-9][0-9][0-9][0-9]*.png", "logs/card-????????.md", "logs/card-pushed-to-*"),
    *("logs/replaced-*-evaluation.json", "logs/smaller-*-evaluation.json", "logs/of-weights-*"),
    *("logs/finished-after-*-updates/**/*", "logs/hsivi/**/*"),
)

STATE, BEST = "state.json", "best"  # In a checkpoint.
ABANDONED = "abandoned"  # Before the name of a checkpoint that its run has gone back from.

FIGURES = (SAMPLES, COMPARISON, EVALUATION, TABLE)  # They hold for one set of weights alone.

# The pictures of `hsivi sample` have such names and name this software, so that they are not taken for data.
SAMPLE_NAME, SOFTWARE = re.compile(r"(.*/)?(\d{5,}|grid)\.png"), "hsivi-diffusers"


# Why a sampler is private.
COPIES = "it copies rows of the data set"
UNCHECKED = "it was trained with your data, and copies of those have not been looked for"
MAY_COPY = (COPIES, UNCHECKED)
OLD_PRIOR = "an earlier release may have fitted its prior to your rows, which can be recovered from it"


# For whoever loads or pushes a sampler, by its run's outcome.
WARNINGS = {
    "failed": "This sampler's run ended in the verdict: It did not work.",
    "lost": "This sampler's run ended in the verdict: It did not work, and a stock solver is better.",
    "doubtful": "This sampler's run ended in the verdict: Do not rely on it.",
}
