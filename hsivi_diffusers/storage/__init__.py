"""Folders, repos, weight files, atomic writes and the format version. Nothing here needs torch."""
