"""LU factorisations, dense and sparse, and the one rule that chooses between them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from nlmodes.core.arrays import Array

#: The most unknowns for which a matrix is held dense whatever its pattern. Up to here LAPACK
#: factors it in a millisecond, and finds all of its eigenvalues in a few hundredths of a second.
DENSE_STATES = 200
# The largest share of nonzero entries at which sparse factors still beat dense ones.
_SPARSE_FILL = 0.25


def is_dense(size: int, entries: int = 0) -> bool:
    """Whether a square matrix of this size, with so many nonzero entries, is best held dense."""
    return size <= DENSE_STATES or entries > _SPARSE_FILL * size * size


class LU:
    """The factors of a real or complex square matrix, given as an array or as a sparse matrix.

    With `scales` (n,), a typical size of each unknown, rows and columns are balanced first, so
    that pivoting does not depend on units. A matrix that is exactly singular, or not finite,
    raises nothing: `singular` is then true, and every solution is NaN.
    """

    def __init__(self, matrix: Any, scales: Array | None = None) -> None:
        if sparse.issparse(matrix) and is_dense(matrix.shape[0], matrix.nnz):
            matrix = matrix.toarray()
        self._dtype = np.result_type(matrix.dtype, float)
        self._scales = None
        if scales is not None:
            sizes = abs(matrix) @ scales
            rows = 1 / np.where(sizes > 0, sizes, 1.0)
            matrix, self._scales = balanced(matrix, rows, scales), (rows, scales)
        self._sparse = self._dense = None
        if sparse.issparse(matrix):
            self._sparse = superlu(matrix.astype(self._dtype, copy=False))
        elif np.isfinite(matrix := np.asarray(matrix, self._dtype)).all():
            # LAPACK directly, since `lu_factor` warns of a singular matrix and costs more to call.
            getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
            factors, order, zero_pivot = getrf(matrix)
            self._dense = None if zero_pivot else (factors, order)
        self.singular = self._sparse is None and self._dense is None
        self._size = matrix.shape[0]

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """The solution for `right`, (n,) or (n, k). `transpose` is plain: it does not conjugate."""
        if self._scales is None:
            return self._solve(right, transpose)
        before, after = self._scales[::-1] if transpose else self._scales
        return (after * self._solve((before * right.T).T, transpose).T).T

    def pivots(self) -> Array:
        """The sizes (n,) of the pivots, after any balancing. Zeros if the matrix is singular."""
        if self._sparse is not None:
            return np.abs(self._sparse.U.diagonal())
        return np.zeros(self._size) if self._dense is None else np.abs(self._dense[0].diagonal())

    def _solve(self, right: Array, transpose: bool) -> Array:
        if right.dtype.kind == "c" and self._dtype.kind != "c":
            return self._solve(right.real, transpose) + 1j * self._solve(right.imag, transpose)
        right = right.astype(self._dtype, copy=False)
        if self._dense is not None:
            return self._getrs(*self._dense, right, trans=int(transpose))[0]
        if self._sparse is not None:
            return self._sparse.solve(right, "T" if transpose else "N")
        return np.full_like(right, np.nan)


def balanced(matrix: Any, rows: Array, columns: Array) -> Any:
    """A copy of a dense or sparse matrix, with each row and each column times its factor."""
    if not sparse.issparse(matrix):
        return rows[:, None] * matrix * columns
    out = sparse.csc_array(matrix, dtype=np.result_type(matrix.dtype, float), copy=True)
    out.data *= rows[out.indices] * np.repeat(columns, np.diff(out.indptr))
    return out


def superlu(matrix: Any, **options: Any) -> Any:
    """SciPy's `SuperLU` object, for kernels that need the triangles. None if there is none."""
    matrix = sparse.csc_array(matrix)
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix, **options)
    except RuntimeError:  # exactly singular
        return None
