"""Finite-element programs export one triangle of a symmetric matrix. Used as it is, it misleads."""

from typing import Any

from scipy import sparse


def missing_triangle(matrix: Any) -> str | None:
    """The empty side, "lower" or "upper", of a square matrix that has entries on the other."""
    entries = sparse.coo_array(matrix)
    offsets = (entries.col - entries.row)[entries.data != 0]
    above, below = (offsets > 0).any(), (offsets < 0).any()
    if entries.shape[0] != entries.shape[1] or above == below:
        return None
    return "lower" if above else "upper"
