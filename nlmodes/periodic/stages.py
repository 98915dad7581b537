"""One implicit Runge-Kutta step of the linear system E e' = J(t) e + d(t).

The three stages are solved together, so there is no Newton iteration however fast J varies. Both
schemes are L-stable and end on their last stage, which keeps unresolved fast modes quiet.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs

from nlmodes.arrays import Array
from nlmodes.systems.field import VectorField

Solver: TypeAlias = Callable[[Array], Array]

#: Radau IIA, of order 5: its nodes, and the inverse of its Butcher matrix.
RADAU_NODES = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1])
_POWERS = np.arange(1, 4)
RADAU = (_POWERS * RADAU_NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(
    RADAU_NODES[:, None] ** _POWERS
)
#: Lobatto IIIC, of order 4, whose nodes are the ends and the midpoint.
LOBATTO = np.array([[3.0, 4, -1], [-1, 0, 1], [1, -4, 3]])

_BANDED_STATES = 100
_NARROW = 150
_REUSE_RTOL = 1e-5


class Stages:
    """The stage equations of one scheme for one field, ordered to make their matrix banded."""

    def __init__(self, field: VectorField, scheme: Array) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        n = field.n_states
        mass = sparse.coo_array(sparse.eye_array(n) if field.mass is None else field.mass)
        pattern = field.matrix(np.ones(len(field.indices))) + abs(mass)
        order = reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
        self.field, self.size = field, 3 * n
        #: (3, n): the unknown that each state is at each stage
        self._unknown = 3 * np.argsort(order) + np.arange(3)[:, None]
        self._owner = np.repeat(np.arange(n), np.diff(field.indptr))
        self._mass_sizes = abs(mass) @ field.scales
        self._inertia = scheme[:, :, None] * mass.data
        self._inertia_rows = mass.row
        rows, columns = np.broadcast_arrays(
            self._unknown[:, None, mass.row], self._unknown[None, :, mass.col]
        )
        self._rows = np.append(rows, self._unknown[:, self._owner])
        self._columns = np.append(columns, self._unknown[:, field.indices])
        self._width = int(np.abs(self._rows - self._columns).max())
        self._banded = n <= _BANDED_STATES or self._width <= _NARROW
        self._places = self._columns * 3 * self._width + 2 * self._width + self._rows
        start = sparse.csr_array(
            (
                np.outer(scheme.sum(axis=1), mass.data).ravel(),
                (self._unknown[:, mass.row].ravel(), np.tile(mass.col, 3)),
            ),
            shape=(3 * n, n),
        )
        self._start = start.toarray() if n <= 30 else start
        self._weights = np.ones(n)
        self._row_weights = np.ones((3 * n, 1))
        self._kept: Solver | None = None

    def balance(self, entries: Array, h: float) -> None:
        """Scale the equations alike for steps near this one, so that pivoting ignores units."""
        terms = np.abs(entries) * self.field.scales[self.field.indices]
        weights = 1 / (self._mass_sizes / h + np.bincount(self._owner, terms, len(self._weights)))
        self._weights, self._row_weights[self._unknown, 0], self._kept = weights, weights, None
        self._weighted = (
            (self._inertia * weights[self._inertia_rows]).ravel(),
            -weights[self._owner],
        )

    def factorise(self, entries: Array, h: float) -> Solver:
        """For a step of length h with the Jacobians `entries` (3, nnz) at its nodes."""
        if not self._banded:
            return _sparse_solver(self._matrix(entries, h))
        width = self._width
        band = np.bincount(self._places, self._values(entries, h), self.size * (3 * width + 1))
        lu, pivots, _ = dgbtrf(band.reshape(self.size, -1).T, width, width, overwrite_ab=True)
        return lambda right: dgbtrs(lu, width, width, right, pivots)[0]

    def solver(self, entries: Array, h: float) -> Solver:
        """Like `factorise`, but dear factors are kept for as long as they can be iterated on."""
        if self._banded:
            return self.factorise(entries, h)
        return partial(self._iterate, self._matrix(entries, h))

    def step(self, solve: Solver, h: float, e: Array, d: Array | None = None) -> Array:
        """The columns of e (n, k) one step later. d (3, n) is the forcing at the nodes."""
        right = self._start @ (e / h)
        if d is not None:
            right[self._unknown, 0] += d
        return solve(right * self._row_weights)[self._unknown[2]]

    def _values(self, entries: Array, h: float) -> Array:
        inertia, weights = self._weighted
        return np.concatenate((inertia / h, (entries * weights).ravel()))

    def _matrix(self, entries: Array, h: float) -> sparse.csc_array:
        places = self._rows, self._columns
        return sparse.csc_array((self._values(entries, h), places), shape=(self.size, self.size))

    def _iterate(self, matrix: sparse.csc_array, right: Array) -> Array:
        if self._kept is not None:
            last, scales = self._unknown[2], self.field.scales[:, None]
            solution = self._kept(right)
            for _ in range(6):
                change = self._kept(right - matrix @ solution)
                solution += change
                moved, size = (np.abs(v[last] / scales).max() for v in (change, solution))
                if moved <= _REUSE_RTOL * size:
                    return solution
        self._kept = _sparse_solver(matrix)
        return self._kept(right)


def _sparse_solver(matrix: sparse.csc_array) -> Solver:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix).solve
    except RuntimeError:  # singular, or not finite
        return lambda right: np.full_like(right, np.nan)
