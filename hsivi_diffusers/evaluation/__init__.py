"""One way to draw, describe and compare samples, for a run's validation and for `evaluate`."""
