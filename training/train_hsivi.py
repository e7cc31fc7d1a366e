"""Distil a teacher on one device or many. The flags are those of `hsivi distill`, and `run` is the whole run.

accelerate launch training/train_hsivi.py --teacher google/ddpm-cifar10-32 --output_dir hsivi-cifar10-t5
"""

import sys

from hsivi_diffusers import default_terms
from hsivi_diffusers.cli import exit_status
from hsivi_diffusers.cli.parser import parse
from hsivi_diffusers.training.request import make_request
from hsivi_diffusers.training.run import run


def main() -> None:
    _, flags = parse(["distill", *sys.argv[1:]])
    run(make_request(**flags), terms=default_terms())  # A term of your own joins this list.


if __name__ == "__main__":
    sys.exit(exit_status(main))
