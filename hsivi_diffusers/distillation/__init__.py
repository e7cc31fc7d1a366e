"""Training a few-step sampler from a teacher. Accelerate lives here."""
