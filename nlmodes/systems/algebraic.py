"""Which variables and equations of E x' = f(x, u) are algebraic: the null spaces of E."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.linalg.factors import LU

# The largest pivot or singular value of a balanced E that is taken for rounding error.
_NEGLIGIBLE = 1e-14
# The most coupled rows of E whose null spaces are found by a dense SVD, which takes seconds.
_LARGEST_BLOCK = 2000


@final
@dataclass(frozen=True, eq=False)
class Algebraic:
    """E @ right = 0 and left.T @ E = 0. The constraints are left.T @ f(x, u) = 0.

    Moving x along `right` leaves E x as it is. The index is 1 where left.T @ J @ right is regular.
    """

    right: sparse.csc_array  #: (n, count); unit vectors for the zero columns of E
    left: sparse.csc_array  #: (n, count); unit vectors for the zero rows of E

    @property
    def count(self) -> int:
        return int(self.right.shape[1])

    @cached_property
    def variables(self) -> Array:
        """The indices of the states that jump when the input does, or a start is put right."""
        return np.unique(self.right.indices)

    @cached_property
    def determined(self) -> Array:
        """For each constraint, the index of a variable that no other column of `right` moves."""
        right = self.right.tocoo()
        alone = np.bincount(right.row)[right.row] == 1
        rows, columns = right.row[alone], right.col[alone]
        order = np.argsort(~np.isin(rows, self.left.indices), kind="stable")  # a row's own first
        return np.sort(rows[order][np.unique(columns[order], return_index=True)[1]])

    def block(self, jacobian: Any) -> Any:
        """The derivative (count, count) of the constraints by the algebraic variables."""
        return self.left.T @ (jacobian @ self.right)


def find_algebraic(mass: Any) -> Algebraic | None:
    """The null spaces of a square sparse matrix; None if it is regular."""
    mass = sparse.csr_array(mass, dtype=float, copy=True)
    mass.eliminate_zeros()
    n = mass.shape[0]
    graph = sparse.block_array([[None, mass], [mass.T, None]], format="csr")
    count, blocks = connected_components(graph, directed=False)
    heights, widths = (np.bincount(side, minlength=count) for side in (blocks[:n], blocks[n:]))
    identity = sparse.eye_array(n, format="csc")
    left = [identity[:, np.flatnonzero(widths[blocks[:n]] == 0)]]
    right = [identity[:, np.flatnonzero(heights[blocks[n:]] == 0)]]
    coupled = heights * widths > 1
    # Most often all that is wrong with E is its zero rows and columns: one factorisation shows it.
    whole = mass[np.flatnonzero(coupled[blocks[:n]])][:, np.flatnonzero(coupled[blocks[n:]])]
    if coupled.any() and not _is_regular(whole):
        for block in np.flatnonzero(coupled):
            rows, columns = (np.flatnonzero(side == block) for side in (blocks[:n], blocks[n:]))
            if not _is_regular(part := mass[rows][:, columns]):
                over_rows, over_columns = _null_spaces(part)
                left.append(identity[:, rows] @ sparse.csc_array(over_rows))
                right.append(identity[:, columns] @ sparse.csc_array(over_columns))
    found = Algebraic(*(sparse.csc_array(sparse.hstack(side)) for side in (right, left)))
    if found.count == n:
        raise NlmodesError("The mass matrix is zero, so the model has no differential equation.")
    return found if found.count else None


def echelon(basis: Array, noise: float) -> Array:
    """Columns with the same span, each 1 in a row where the others are 0, without noise."""
    if not basis.shape[1]:
        return basis
    rows = np.sort(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    basis = np.linalg.solve(basis[rows].T, basis.T).T
    return np.where(np.abs(basis) > noise, basis, 0.0)


def _balanced(matrix: Any) -> tuple[Any, Array, Array]:
    """The matrix with the largest entry of each row and column near 1, and the factors."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(6):  # each pass halves the exponent of what is left
        down, across = (abs(matrix).max(axis=k).toarray().ravel() ** -0.5 for k in (1, 0))
        matrix = sparse.diags_array(down) @ matrix @ sparse.diags_array(across)
        rows, columns = rows * down, columns * across
    return matrix, rows, columns


def _is_regular(matrix: Any) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    # Rounding can leave a pivot well above the singular value, so the SVD decides where it can.
    least = _NEGLIGIBLE * (1e4 if matrix.shape[0] <= _LARGEST_BLOCK else 1)
    return bool(LU(_balanced(matrix)[0]).pivots().min() > least)


def _null_spaces(block: Any) -> tuple[Array, Array]:
    if max(block.shape) > _LARGEST_BLOCK:
        raise NlmodesError(
            f"The mass matrix is singular within {max(block.shape):,} coupled rows. Change "
            "variables so that each massless one has a row and a column of zeros."
        )
    block, rows, columns = _balanced(block)
    left, values, right = np.linalg.svd(block.toarray())
    rank = int((values > _NEGLIGIBLE * max(block.shape) * values[0]).sum())
    return (
        rows[:, None] * echelon(left[:, rank:], _NEGLIGIBLE),
        columns[:, None] * echelon(right[rank:].T, _NEGLIGIBLE),
    )
