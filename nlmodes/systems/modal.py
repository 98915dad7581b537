"""The linear modes of a structure that finds its own undamped ones, as a meshed solid does."""

from typing import Any, Protocol

import numpy as np

from nlmodes.core.arrays import Array


class ModalStructure(Protocol):
    """M x'' + (a M + b K) x' + K x = B u for small motions of m coordinates about rest."""

    M: Any
    B: Any
    rayleigh: tuple[float, float]  #: (a, b)
    scales: Array  #: (2 m,)

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        """Undamped frequencies (count,) and M-orthonormal shapes (count, m); fewer if m is less."""


def is_modal(structure: Any) -> bool:
    return hasattr(structure, "lowest_modes")


def modal_eigenvalues(structure: ModalStructure, count: int) -> tuple[Array, Array]:
    """The eigenvalues with Im >= 0 of the lowest `count` modes, and the mode that each is of."""
    omega = structure.lowest_modes(count)[0]
    half = (structure.rayleigh[0] + structure.rayleigh[1] * omega**2) / 2
    root, index = np.sqrt(half**2 - omega**2 + 0j), np.arange(len(omega))
    real = root.imag == 0  # overdamped, or rigid: two real eigenvalues
    fast = -(half + root)
    slow = np.where(real, omega**2 / np.where(fast == 0, 1, fast), fast.conj())
    return np.r_[slow, fast[real]] + 0.0, np.r_[index, index[real]]


def modal_vectors(
    structure: ModalStructure, value: complex, omega: float, shape: Array
) -> tuple[Array, Array]:
    """Right and left eigenvectors (2 m,) for E = diag(I, M), with left @ E @ right = 1."""
    damping = structure.rayleigh[0] + structure.rayleigh[1] * omega**2
    left = np.r_[(value + damping) * (structure.M @ shape), shape] / (2 * value + damping)
    return np.r_[shape, value * shape], left
