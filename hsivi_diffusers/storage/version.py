"""The version of everything that this release stores. The community pipeline carries a copy of this file."""

__all__ = ["FORMAT_VERSION"]

FORMAT_VERSION = 4
