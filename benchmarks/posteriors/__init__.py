"""Accuracy on posteriors."""
