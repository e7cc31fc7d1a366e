"""The version of everything that this release stores. The community pipeline carries a copy of this file."""

__all__ = ["FORMAT_VERSION", "UNUSABLE"]

FORMAT_VERSION = 5
# The outcomes of a run after which its sampler should not be used.
UNUSABLE = {"failed": "It did not work.", "lost": "A stock solver is better.", "doubtful": "Do not rely on it."}
