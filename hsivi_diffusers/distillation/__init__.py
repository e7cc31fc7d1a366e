"""The algorithm alone, on tensors: the student, its warm start, one update, the recipes and the optimizer."""
