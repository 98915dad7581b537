"""The linear algebra of E x' = J x: shifted solves, and the eigenvalues of small problems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from nlmodes.arrays import Array
from nlmodes.systems.field import VectorField

#: Up to this many states, matrices are dense and every eigenvalue is found.
DENSE_STATES = 200
# Rounding splits a threefold real eigenvalue by about 1e-5 of its size.
_LEAST_IMAGINARY = 1e-4

Solver = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class Pencil:
    """J and E, both dense or both sparse, with a typical size for each state."""

    jacobian: Any
    mass: Any
    scales: Array

    @classmethod
    def of(cls, field: VectorField, entries: Array) -> "Pencil":
        """From one row of `field.jacobians`."""
        n = field.n_states
        if n > DENSE_STATES:
            mass = sparse.eye_array(n, format="csr") if field.mass is None else field.mass
            return cls(field.matrix(entries), mass, field.scales)
        jacobian = np.zeros((n, n))
        jacobian[np.repeat(np.arange(n), np.diff(field.indptr)), field.indices] = entries
        mass = np.eye(n) if field.mass is None else field.mass.toarray()
        return cls(jacobian, mass, field.scales)

    @property
    def dense(self) -> bool:
        return isinstance(self.jacobian, np.ndarray)

    def solver(self, shift: complex) -> Solver:
        """`solve(b, transpose=False)` for J - shift E, with b (n,) or (n, k). Singular gives NaN.

        Rows and columns are scaled first, so that pivoting does not depend on units.
        """
        matrix, columns = self.jacobian - shift * self.mass, self.scales
        sizes = abs(matrix) @ columns
        rows = 1 / np.where(sizes > 0, sizes, 1.0)
        if self.dense:
            solve = _dense_solver(rows[:, None] * matrix * columns)
        else:
            solve = _sparse_solver(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))

        def scaled(right: Array, transpose: bool = False) -> Array:
            before, after = (columns, rows) if transpose else (rows, columns)
            return (after * solve((before * right.T).T, transpose).T).T

        return scaled

    def rough_eigenvalues(self) -> Array:
        """All eigenvalues of a dense pencil, each to the rounding error of the largest."""
        sizes = np.abs(self.mass) @ self.scales
        scaling = self.scales / sizes[:, None]
        return np.linalg.eigvals(np.linalg.solve(self.mass * scaling, self.jacobian * scaling)) + 0j

    def rate(self) -> float:
        """The unit of rate: |eigenvalue| of the slowest oscillation, or else the slowest mode."""
        if not self.dense:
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
            rng, jacobian = np.random.default_rng(0), self.jacobian.copy()
            vector, growth = self.scales * rng.normal(size=len(self.scales)), []
            jacobian.data *= 1 + noise * rng.uniform(-1, 1, jacobian.nnz)
            solve = replace(self, jacobian=jacobian).solver(0.0)
            for _ in range(16):
                vector = solve(self.mass @ vector)
                growth.append(np.abs(vector / self.scales).max())
                vector /= growth[-1]
            return float(np.exp(-np.mean(np.log(growth[4:]))))

        rate = slowest(0.0)
        if not abs(slowest(1e-15) - rate) < 0.1 * rate:
            # It is a zero and its rounding error. Larger errors lift it to the slow modes' range.
            rate = slowest(1e-2)
        fallback = np.abs(self.jacobian.diagonal()) / np.maximum(abs(self.mass.diagonal()), 1e-300)
        return rate if 0 < rate < np.inf else float(np.mean(fallback)) or 1.0


def oscillatory(eigenvalues: Any) -> Any:
    """Whether each eigenvalue is one of a complex pair, and not a real one split by rounding."""
    return np.abs(np.imag(eigenvalues)) > _LEAST_IMAGINARY * np.abs(eigenvalues)


def _dense_solver(matrix: Array) -> Solver:
    # LAPACK directly, since `lu_factor` warns of a singular matrix.
    factors = linalg.get_lapack_funcs("getrf", (matrix,))(matrix)[:2]
    return lambda right, transpose: linalg.lu_solve(factors, right, transpose, check_finite=False)


def _sparse_solver(matrix: Any) -> Solver:
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError:  # exactly singular
        return lambda right, transpose: np.full_like(right, np.nan)

    def solve(right: Array, transpose: bool) -> Array:
        if np.iscomplexobj(right) and not np.iscomplexobj(matrix):
            return solve(right.real, transpose) + 1j * solve(right.imag, transpose)
        return factors.solve(right.astype(matrix.dtype), "T" if transpose else "N")

    return solve
