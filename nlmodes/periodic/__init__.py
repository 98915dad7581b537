"""Periodic boundary-value problems by Fourier collocation: orbits, Floquet pairs, multipliers."""
