"""One training run: its loop, budget, checkpoints and best weights."""
