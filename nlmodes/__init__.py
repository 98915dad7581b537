"""Nonlinear modes of ODEs with a stable fixed point, and small models built on them."""
