"""Whether a run works: how its samples compare with those of the teacher and the stock solvers."""
