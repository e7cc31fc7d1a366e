"""The names in a sampler's folder."""

__all__ = ["CARD", "CARD_FILES", "COMPARISON", "EVALUATION", "LOGS", "PIPELINE", "RUN", "SAMPLES", "TABLE"]

PIPELINE = ("model_index.json", "pipeline_hsivi.py", "scheduler", "unet", "vqvae")

CARD = "README.md"
SAMPLES = "samples.png"
COMPARISON = "comparison.png"
EVALUATION = "evaluation.json"
CARD_FILES = (CARD, SAMPLES, COMPARISON, EVALUATION)

# These, like checkpoints, are never uploaded.
RUN = "run.json"
LOGS = "logs"
TABLE = "table.md"
