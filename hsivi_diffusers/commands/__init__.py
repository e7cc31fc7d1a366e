"""`distill`, `evaluate` and `sample`: options in, library calls, a report out. Each checks before it loads torch."""
