"""Measurements, each one command: `python -m benchmarks.NAME --help`. Their results are in `docs/`."""
