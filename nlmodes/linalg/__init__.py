"""Factorisations, Krylov methods and eigenvalues. Nothing here knows of a model."""
