"""Hartley series, in which a real periodic function has real coefficients.

A function is the sum of h_k (cos k theta + sin k theta) for k = -H..H. The coefficients h have the
shape and the norm of the Fourier coefficients c, and for a real function h = Re c - Im c.
"""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel
from nlmodes.series import fourier

#: A CSR matrix: (indptr, indices, entries).
Compressed: TypeAlias = tuple[Array, Array, Array]


def to_fourier(h: Array) -> Array:
    return h * (0.5 - 0.5j) + fourier.mirrored(h) * (0.5 + 0.5j)


def from_fourier(c: Array) -> Array:
    """Complex, with no imaginary part if the function is real."""
    return c * (0.5 + 0.5j) + fourier.mirrored(c) * (0.5 - 0.5j)


@lru_cache(maxsize=64)
def _waves(harmonics: int, count: int) -> Array:
    phases = np.outer(fourier.angles(count), np.arange(-harmonics, harmonics + 1))
    return np.cos(phases) + np.sin(phases)


def sampled(h: Array, count: int) -> Array:
    """Values at `fourier.angles(count)`."""
    return _waves(h.shape[-2] // 2, count) @ h


@lru_cache(maxsize=64)
def transforms(harmonics: int) -> tuple[Array, Array]:
    """The matrices from coefficients to samples at 2H + 1 phases, and back."""
    synthesis = _waves(harmonics, 2 * harmonics + 1)
    return synthesis, np.ascontiguousarray(synthesis.T) / len(synthesis)


@kernel
def subtract_rate(mass: Compressed, h: Array, omega: float, out: Array) -> None:
    """out -= omega E dh/dtheta. An E without rows stands for the identity."""
    indptr, indices, entries = mass
    count, n = h.shape
    for k in range(count):
        factor, other = omega * (k - count // 2), np.uint64(count - 1 - k)
        if len(indptr) == 0:
            for i in range(n):
                out[k, i] += factor * h[other, i]
            continue
        for i in range(n):
            total = 0.0
            for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total += entries[entry] * h[other, np.uint64(indices[entry])]
            out[k, i] += factor * total
