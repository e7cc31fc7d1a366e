"""One way to measure, for a run and for `evaluate`: draw a set of samples, describe it, and compare two."""
