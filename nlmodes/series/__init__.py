"""Fourier series in a phase, and Chebyshev series in an amplitude."""
