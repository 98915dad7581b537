"""The reduced vector field of any family, as a projection of the full one.

The reduced state is y = (q cos theta, q sin theta, further amplitudes, psi), which is regular at
rest. It stands for X = x(theta, q) + sum_j psi_j b_j, and moves by

    W^T (f(X, u) - E T y') = 0,    T = dX/dy.

The directions b_j are Floquet eigenfunctions, which move with (theta, q), or constant vectors.
The paper's form takes f and T at psi = 0, and adds kappa_j psi_j.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.series import Series, evaluate
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK, OUTSIDE, RAISED, c_function, call, kernel, pointer

# The layout of `Projection.header`. From _RHS on, the words are addresses.
(
    _N, _N_INPUTS, _SIZE, _AXES, _MOVING, _RHS, _DATA, _ORBITS, _BASIS, _TESTS, _ADJOINTS, _RATES,
    _REST, _CONSTANT, _BOUNDS, _WORDS,
) = range(16)  # fmt: skip

# W^T E T is the identity at rest. Where its determinant falls to this, y is no longer a coordinate.
_LEAST_DETERMINANT = 1e-4
_TINY = 1e-150


@dataclass(frozen=True, eq=False)
class Projection:
    """Everything that the kernels below read. The series share their axes."""

    full: VectorField
    rest: Array
    orbits: Series  #: n columns
    basis: Series | None  #: n columns for each moving direction
    tests: Series  #: n columns for each reduced state, bar the constant directions
    adjoints: Series  #: E^T times `tests`
    rates: Series | None  #: the paper's form only: the matrix K of psi' = K psi + ..., by rows
    constant: Array  #: (3, k, n): the constant directions, their tests, and E^T times those

    @property
    def moving(self) -> int:
        return 0 if self.basis is None else self.basis.n_columns // len(self.rest)

    @property
    def size(self) -> int:
        return 1 + len(self.orbits.axes) + self.moving + self.constant.shape[1]

    @cached_property
    def bounds(self) -> Array:
        return np.array([axis.breaks[[0, -1]] for axis in self.orbits.axes])

    @cached_property
    def header(self) -> Array:
        full, series = self.full, (self.orbits, self.basis, self.tests, self.adjoints, self.rates)
        words = [full.n_states, full.n_inputs, self.size, len(self.bounds), self.moving]
        words += [full.rhs, full.data.ctypes.data]
        words += [0 if part is None else part.header.ctypes.data for part in series]
        words += [array.ctypes.data for array in (self.rest, self.constant, self.bounds)]
        return np.array(words, np.int64)

    def polar(self, y: Array) -> tuple[Array, Array]:
        """theta and the amplitudes q of each row of y."""
        q = np.column_stack([np.hypot(*y[:, :2].T), y[:, 2 : len(self.bounds) + 1]])
        return np.arctan2(y[:, 1], y[:, 0]), q

    def clipped(self, y: Array) -> Array:
        """y, with the rows that lie outside the family moved to its edge, in place."""
        bounds = self.bounds
        y[:, :2] /= np.maximum(np.hypot(y[:, 0], y[:, 1]) / bounds[0, 1], 1)[:, None]
        y[:, 2 : len(bounds) + 1] = np.clip(y[:, 2 : len(bounds) + 1], *bounds[1:].T)
        return y

    def states(self, y: Array) -> Array:
        """X for each row of y. Rows outside the family hold NaN."""
        return self._sample(_STATES, y, np.zeros((len(y), 0)))[0]

    def defects(self, y: Array, u: Array) -> tuple[Array, Array]:
        """X, and the part f(X, u) - E X' of the full model that the reduced one leaves out."""
        x, pairs, _ = self._sample(_DEFECTS, y, u)
        f, rates = np.split(pairs, 2, axis=1)
        return x, f - (rates if self.full.mass is None else rates @ self.full.mass.T)

    def offsets(self, y: Array, target: Array) -> Array:
        """The change of each y that would, to first order, bring X level with the state target."""
        return self._sample(_OFFSETS, y, np.broadcast_to(target, (len(y), len(self.rest))))[2]

    def _sample(self, task: int, y: Array, given: Array) -> tuple[Array, Array, Array]:
        y, given = (np.require(rows, float, ["C", "W"]) for rows in (y, given))
        n = len(self.rest)
        out = (
            np.empty((len(y), n)),
            np.empty((len(y), 2 * n * (task == _DEFECTS))),
            np.empty(y.shape),
        )
        if _sample(self.header, task, y, given, *out) == RAISED:
            self.full.reraise()
        return out


@kernel
def _polar(header: Array, y: Array, q: Array) -> tuple[bool, float, float]:
    """Fill in the amplitudes. Returns whether they lie in the family, cos theta and sin theta."""
    bounds = numba.carray(pointer(header[_BOUNDS]), (len(q), 2), np.float64)
    radius = np.hypot(y[0], y[1])
    q[0] = max(radius, _TINY)
    inside = radius <= bounds[0, 1] * (1 + 1e-14)
    for axis in range(1, len(q)):
        q[axis] = y[axis + 1]
        inside &= bounds[axis, 0] <= q[axis] <= bounds[axis, 1]
    return (inside, 1.0, 0.0) if radius < _TINY else (inside, y[0] / radius, y[1] / radius)


@kernel
def _place(
    header: Array, c: float, s: float, q: Array, psi: Array, x: Array, tangents: Array
) -> None:
    """Write X and, if `tangents` has rows, dX by q, by q theta, by the other amplitudes and psi."""
    n, d, moving = len(x), len(q), header[_MOVING]
    rest = numba.carray(pointer(header[_REST]), n, np.float64)
    constant = numba.carray(pointer(header[_CONSTANT]), (len(psi) - moving, n), np.float64)
    rows = d + 2 if len(tangents) else 1
    total, basis = np.empty((rows, n)), np.empty((rows, moving * n))
    evaluate(header[_ORBITS], c, s, q, total)
    if moving:
        evaluate(header[_BASIS], c, s, q, basis)
    for j in range(len(psi)):
        for row in range(rows if j < moving else 1):
            source = basis[row, j * n : (j + 1) * n] if j < moving else constant[j - moving]
            for i in range(n):
                total[row, i] += psi[j] * source[i]
            if row == 0 and rows > 1:
                for i in range(n):
                    tangents[d + 1 + j, i] = source[i]
    for i in range(n):
        x[i] = rest[i] + total[0, i]
    for row in range(1, rows):
        target, factor = (1, 1 / q[0]) if row == 1 else (0 if row == 2 else row - 1, 1.0)
        for i in range(n):
            tangents[target, i] = total[row, i] * factor


@kernel
def _eliminate(matrix: Array, out: Array) -> float:
    """Solve a small system with its right side as the last column. Returns the determinant."""
    size, determinant = len(out), 1.0
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(matrix[i, j]) > abs(matrix[best, j]):
                best = i
        if best != j:
            determinant = -determinant
            for k in range(j, size + 1):
                matrix[j, k], matrix[best, k] = matrix[best, k], matrix[j, k]
        determinant *= matrix[j, j]
        for i in range(j + 1, size):
            factor = matrix[i, j] / matrix[j, j]
            for k in range(j + 1, size + 1):
                matrix[i, k] -= factor * matrix[j, k]
    for j in range(size - 1, -1, -1):
        total = matrix[j, size]
        for k in range(j + 1, size):
            total -= matrix[j, k] * out[k]
        out[j] = total / matrix[j, j]
    return determinant


@kernel
def _resolve(
    header: Array, c: float, s: float, q: Array, rows: Array, is_force: bool, out: Array
) -> int:
    """Split the last of `rows`, a force or a displacement, along the tangents before it."""
    size, n = len(out), rows.shape[1]
    varying = 1 + len(q) + header[_MOVING]
    constant = numba.carray(pointer(header[_CONSTANT]), (3, size - varying, n), np.float64)
    sides, matrix = np.empty((2, varying * n)), np.empty((size, size + 1))
    evaluate(header[_ADJOINTS], c, s, q, sides[:1])
    separate = is_force and header[_TESTS] != header[_ADJOINTS]
    if separate:
        evaluate(header[_TESTS], c, s, q, sides[1:])
    for i in range(size):
        for j in range(size + 1):
            side = int(separate and j == size)
            test = (
                sides[side, i * n : (i + 1) * n] if i < varying else constant[2 - side, i - varying]
            )
            total = 0.0
            for k in range(n):
                total += test[k] * rows[j, k]
            matrix[i, j] = total
    return OUTSIDE if _eliminate(matrix, out) < _LEAST_DETERMINANT else OK


_RATES_ONLY, _STATES, _DEFECTS, _OFFSETS = range(4)


@kernel
def _one(
    header: Array, task: Any, y: Array, given: Array, x: Array, rows: Array, out: Array
) -> int:
    """Do a task at one state. For _DEFECTS, `rows` ends with X' first and f last."""
    size, q = len(y), np.empty(header[_AXES])
    inside, c, s = _polar(header, y, q)
    if not inside:
        return OUTSIDE
    psi = y[len(q) + 1 :]
    paper = header[_RATES] != 0 and task != _STATES and task != _OFFSETS
    used = psi * (1.0 - paper)
    _place(header, c, s, q, used, x, rows[: size * (task != _STATES)])
    if task == _STATES:
        return OK
    if task == _OFFSETS:
        for i in range(len(x)):
            rows[size, i] = given[i] - x[i]
    else:
        status = call(header[_RHS], x, given, header[_DATA], rows[size])
        if status != OK:
            return status
    if _resolve(header, c, s, q, rows, task != _OFFSETS, out) != OK:
        return OUTSIDE
    if paper:
        rates = np.empty((1, len(psi) ** 2))
        evaluate(header[_RATES], c, s, q, rates)
        for i in range(len(psi)):
            for j in range(len(psi)):
                out[len(q) + 1 + i] += rates[0, i * len(psi) + j] * psi[j]
    if task == _DEFECTS:
        if paper:
            _place(header, c, s, q, psi, x, rows[:size])
            status = call(header[_RHS], x, given, header[_DATA], rows[size])
            if status != OK:
                return status
        for i in range(len(x)):
            rows[0, i] *= out[0]
        for j in range(1, size):
            for i in range(len(x)):
                rows[0, i] += out[j] * rows[j, i]
    out[0], out[1] = c * out[0] - s * out[1], s * out[0] + c * out[1]
    if q[0] == _TINY:  # it stands in for 0, but would make rest creep, and the steps follow that
        for i in range(size):
            if abs(out[i]) < 1e20 * _TINY:
                out[i] = 0.0
    return OK


@kernel
def _sample(
    header: Array, task: int, y: Array, given: Array, x: Array, pairs: Array, out: Array
) -> int:
    rows, n = np.empty((y.shape[1] + 1, x.shape[1])), x.shape[1]
    for i in range(len(y)):
        status = _one(header, task, y[i], given[i], x[i], rows, out[i])
        if status == RAISED:
            return status
        if status != OK:
            x[i], out[i], rows[:] = np.nan, np.nan, np.nan
        for k in range(n if task == _DEFECTS else 0):
            pairs[i, k], pairs[i, n + k] = rows[-1, k], rows[0, k]
    return OK


def _rates(y: Any, u: Any, data: Any, out: Any) -> int:
    header = numba.carray(data, _WORDS, np.int64)
    size, work = header[_SIZE], np.empty((header[_SIZE] + 2, header[_N]))
    state, inputs = numba.carray(y, size), numba.carray(u, header[_N_INPUTS])
    return _one(
        header, np.int64(_RATES_ONLY), state, inputs, work[0], work[1:], numba.carray(out, size)
    )


@cache
def rates_function() -> Any:
    """The reduced vector field as a C function whose data is `Projection.header`."""
    return c_function(_rates)
