"""The names in a sampler's folder."""

__all__ = [
    "CARD",
    "CARD_FILES",
    "COMPARISON",
    "DECODERS",
    "EVALUATION",
    "FIGURES",
    "LOGS",
    "PIPELINE",
    "RUN",
    "SAMPLES",
    "TABLE",
    "UNET_WEIGHTS",
]

PIPELINE = ("model_index.json", "pipeline_hsivi.py", "scheduler", "unet", "vqvae")
UNET_WEIGHTS = "unet/diffusion_pytorch_model.safetensors"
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

FIGURES = (SAMPLES, COMPARISON, EVALUATION, TABLE)  # They hold for one set of weights alone.
