"""Measure a teacher, and the reference that its student is held to, before a run trains."""
