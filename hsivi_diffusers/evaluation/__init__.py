"""The table of `hsivi evaluate`: a sampler and its rivals, on a pretrained network's features."""
