"""Scores, the verdict on them, and both in words. Needs no torch."""
