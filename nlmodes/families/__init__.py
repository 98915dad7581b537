"""Families of periodic orbits: of one mode, of several, and on an invariant manifold."""
