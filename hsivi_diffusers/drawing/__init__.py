"""One way to draw a set of samples from any sampler of a teacher, and Diffusers' own solvers."""
