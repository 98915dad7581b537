"""Models given as Python callables."""
