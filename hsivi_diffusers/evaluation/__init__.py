"""How good a sampler is: features, distances, the stock solvers to compare with, and the report."""
