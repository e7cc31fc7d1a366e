"""One way to measure, for a run and for `evaluate`: draw samples, describe them, and score them."""
