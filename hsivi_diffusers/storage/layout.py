"""The names in a sampler's folder."""

import re

__all__ = [
    "CARD",
    "CARD_FILES",
    "CODE",
    "COMPARISON",
    "COPIES",
    "DECODERS",
    "EVALUATION",
    "FIGURES",
    "HELD_OUT",
    "LOGS",
    "NETWORKS",
    "OLD_PRIOR",
    "PIPELINE",
    "RUN",
    "SAMPLES",
    "SAMPLE_NAME",
    "SOFTWARE",
    "TABLE",
    "UNCHECKED",
]

CODE = "pipeline_hsivi.py"  # No other folder has it.
PIPELINE = ("model_index.json", CODE, "scheduler", "unet", "vqvae")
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

FIGURES = (SAMPLES, COMPARISON, EVALUATION, TABLE)  # They hold for one set of weights alone.

# The pictures of `hsivi sample` have such names and name this software, so that they are not taken for data.
SAMPLE_NAME, SOFTWARE = re.compile(r"(.*/)?(\d{5,}|grid)\.png"), "hsivi-diffusers"


# Why a sampler is private.
COPIES = "it copies rows of the data set"
UNCHECKED = "its run has not ended, so copies of the data set have not been looked for"
OLD_PRIOR = "an earlier release may have fitted its prior to your rows, which can be recovered from it"
