"""A model as solvers see it, its fixed point and its linear modes, wherever it came from."""
