"""Measure a teacher, its data set, and the reference that its student is matched to, before a run trains."""
