"""Distil a teacher on one device or many. The flags are those of `hsivi distill`.

accelerate launch training/train_hsivi.py --teacher google/ddpm-cifar10-32 --output_dir hsivi-cifar10-t5
"""

import sys

from hsivi_diffusers.commands import main

if __name__ == "__main__":
    sys.exit(main(["distill", *sys.argv[1:]]))
