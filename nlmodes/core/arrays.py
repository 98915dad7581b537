"""Type aliases for arrays."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

#: The dtype is left open: most routines take real and complex arrays alike, and say which.
Array: TypeAlias = NDArray[Any]


def rowwise(matrix: Any, vectors: Array) -> Array:
    """A matrix times each vector along the last axis. None stands for the identity."""
    if matrix is None:
        return vectors
    return (vectors.reshape(-1, vectors.shape[-1]) @ matrix.T).reshape(*vectors.shape[:-1], -1)
