"""A run of training: the public `Distiller`, and the loop, validation and checkpoints that `distill` adds."""
