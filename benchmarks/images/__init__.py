"""Quality on images: the suite of teachers, learning rates, validation and ablations."""
