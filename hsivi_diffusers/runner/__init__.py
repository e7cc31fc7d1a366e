"""One run: its options, budget, processes, loop, validation, checkpoints and verdict."""
