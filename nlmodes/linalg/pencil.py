"""The linear algebra of E x' = J x: shifted solves, and the eigenvalues of small problems."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.linalg.factors import DENSE_STATES as DENSE_STATES
from nlmodes.linalg.factors import LU

# Rounding splits a threefold real eigenvalue by about 1e-5 of its size.
_LEAST_IMAGINARY = 1e-4

# The most differential variables of a model with constraints for which all eigenvalues are found.
# That takes about a second, and such models, as grids, have their weak modes among many others.
_MOST_ELIMINATED = 800

Solver = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class Pencil:
    """J and E, both dense or both sparse, with a typical size for each state."""

    jacobian: Any
    mass: Any
    scales: Array
    #: For a singular E, its sparse right and left null spaces, each (n, count). Every column has
    #: a row to itself.
    nulls: tuple[Any, Any] | None = None

    @property
    def complete(self) -> bool:
        """Whether all finite eigenvalues are to be found."""
        return self.explicit is not None

    @cached_property
    def explicit(self) -> "Pencil | None":
        """A dense pencil with a regular E and the same finite eigenvalues.

        None if it would be too large, or if the constraints are singular.
        """
        if self.nulls is None:
            return self if self.dense else None
        right, left = self.nulls
        if len(self.scales) - right.shape[1] > _MOST_ELIMINATED:
            return None
        columns, rows = _unclaimed(right), _unclaimed(left)
        jacobian, mass = sparse.csr_array(self.jacobian), sparse.csr_array(self.mass)
        constraints = left.T @ jacobian
        factors = LU(constraints @ right, 1 / (abs(right).T @ (1 / self.scales)))
        slaved = factors.solve(constraints[:, columns].toarray())
        reduced = jacobian[rows][:, columns].toarray() - (jacobian[rows] @ right) @ slaved
        if not np.isfinite(reduced).all():
            return None
        return Pencil(reduced, mass[rows][:, columns].toarray(), self.scales[columns])

    @property
    def dense(self) -> bool:
        return isinstance(self.jacobian, np.ndarray)

    def solver(self, shift: complex) -> Solver:
        """`solve(b, transpose=False)` for J - shift E, with b (n,) or (n, k). See `LU`."""
        return LU(self.jacobian - shift * self.mass, self.scales).solve

    def rough_eigenvalues(self) -> Array:
        """All eigenvalues of a `complete` pencil, each to the rounding error of the largest."""
        if self.nulls is not None and self.explicit is not None:
            return self.explicit.rough_eigenvalues()
        sizes = np.abs(self.mass) @ self.scales
        scaling = self.scales / sizes[:, None]
        return np.linalg.eigvals(np.linalg.solve(self.mass * scaling, self.jacobian * scaling)) + 0j

    def rate(self) -> float:
        """The unit of rate: |eigenvalue| of the slowest oscillation, or else the slowest mode."""
        if not (self.dense and self.complete):
            return self._sparse_rate()
        eigenvalues = self.rough_eigenvalues()
        sizes = np.abs(eigenvalues)
        # The lower bounds leave out what rounding makes of a double and a simple zero.
        for chosen, least in (sizes[oscillatory(eigenvalues)], 1e-7), (sizes, 1e-13):
            chosen = chosen[chosen > max(least * chosen.max(initial=0), 1e-15 * sizes.max())]
            if len(chosen):
                return float(chosen.min())
        return 1.0

    def _sparse_rate(self) -> float:
        def slowest(noise: float) -> float:
            rng, jacobian = np.random.default_rng(0), sparse.csr_array(self.jacobian, copy=True)
            vector, growth = self.scales * rng.normal(size=len(self.scales)), []
            jacobian.data *= 1 + noise * rng.uniform(-1, 1, jacobian.nnz)
            solve = LU(jacobian, self.scales).solve
            for _ in range(16):
                vector = solve(self.mass @ vector)
                growth.append(np.abs(vector / self.scales).max())
                vector /= growth[-1]
            return float(np.exp(-np.mean(np.log(growth[4:]))))

        rate = slowest(0.0)
        if not abs(slowest(1e-15) - rate) < 0.1 * rate:
            # It is a zero and its rounding error. Larger errors lift it to the slow modes' range.
            rate = slowest(1e-2)
        masses = self.mass.diagonal()
        own = np.abs(self.jacobian.diagonal()[masses != 0] / masses[masses != 0])
        return rate if 0 < rate < np.inf else float(own.sum() / len(masses)) or 1.0


def _unclaimed(null: Any) -> Array:
    """The indices that are left when each column of a null space takes a row that it has alone."""
    null = sparse.coo_array(null)
    alone = np.bincount(null.row)[null.row] == 1
    claimed = null.row[alone][np.unique(null.col[alone], return_index=True)[1]]
    return np.setdiff1d(np.arange(null.shape[0]), claimed)


def oscillatory(eigenvalues: Any) -> Any:
    """Whether each eigenvalue is one of a complex pair, and not a real one split by rounding."""
    return np.abs(np.imag(eigenvalues)) > _LEAST_IMAGINARY * np.abs(eigenvalues)
