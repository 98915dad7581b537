"""The implicit method for stiff models: three-stage Radau IIA, of order 5, for E y' = f.

The scheme and its error estimate are those of Hairer and Wanner, Solving Ordinary Differential
Equations II, section IV.8. SciPy's `Radau` takes no mass matrix, and cannot land on given times.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from nlmodes.arrays import Array
from nlmodes.simulation.control import RUNNING, UNDERFLOW, Course, judge, now, plan, retreat
from nlmodes.simulation.signals import Signal
from nlmodes.systems.field import VectorField, sample_rhs
from nlmodes.systems.native import NOT_FINITE, OK

_ROOT = np.sqrt(6)
_NODES = np.array([0, (4 - _ROOT) / 10, (4 + _ROOT) / 10, 1])
_POWERS = np.arange(1, 4)
_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
# From the stages' increments to the coefficients of their cubic, and to its slope at the stages.
_CUBIC = np.linalg.inv(_NODES[1:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[1:, None] ** (_POWERS - 1)) @ _CUBIC
# In the eigenvectors of _SLOPES, Newton's system splits into a real one and a conjugate pair.
_values, _vectors = np.linalg.eig(_SLOPES)
_order = np.argsort(_values.imag)[1:]
_REAL, _COMPLEX = _values[_order[0]].real, _values[_order[1]]
_SPLIT = np.linalg.inv(_vectors)[_order]
_JOIN = _vectors[:, _order] * [1, 2]

_DENSE_STATES = 100


class Implicit:
    """Advances a course by implicit steps, keeping the Jacobian and its factors while they work."""

    def __init__(self, field: VectorField, signal: Signal, course: Course) -> None:
        self.field, self.signal, self.course = field, signal, course
        n = field.n_states
        self.dense = n <= _DENSE_STATES or len(field.indices) > n * n / 4
        self.mass = self._stored(sparse.eye_array(n) if field.mass is None else field.mass)
        self.jacobian: Any = None
        self.fresh = False  #: whether the Jacobian is that of the present state
        self.factored = np.inf  #: the step for which `solvers` hold
        self.solvers: list[Callable[[Array], Array]] = []
        self.cubic, self.last_step = np.zeros((3, n)), np.inf
        # The estimate is of order 3 and the result of order 5, so the estimate may be larger.
        self.leniency = max(1.0, 0.03 * course.clock[0]["rtol"] ** (-1 / 3))

    def advance(self, attempts: int) -> None:
        """Try this many steps, or fewer if the run ends."""
        clock = self.course.clock[0]
        for _ in range(attempts):
            if clock["status"] != RUNNING:
                break
            self._attempt(clock)

    def _attempt(self, clock: Any) -> None:
        course, y, stops = self.course, self.course.y, self.course.stops
        if self.signal.function is not None:  # as in the explicit method
            clock["h"] = min(clock["h"], (stops[-1] - stops[0]) / 200)
        plan(clock, stops)
        h = clock["step"]
        u = self.signal.at(np.minimum(now(course) + h * _NODES, stops[clock["stop"] + 1]))
        status = self._factorise(h, u[0])
        # The first guess continues the last step's cubic.
        z = ((1 + _NODES[1:, None] * (h / self.last_step)) ** _POWERS - 1) @ self.cubic
        if status == OK:
            status = self._newton(h, u[1:], z)
        if status == OK:
            status, error = self._error(h, u[:1], z, again=bool(clock["rejected"]))
        if status != OK:
            self.last_step = np.inf
            if self.fresh:
                retreat(clock, status)
            else:
                self.jacobian = None
        elif judge(course, y + z[2], error / self.leniency, 4):
            self.cubic, self.last_step, self.fresh = _CUBIC @ z, h, False
            if h < clock["h"] < 1.3 * h:  # not worth new factors
                clock["h"] = h

    def _factorise(self, h: float, u: Array) -> int:
        if self.jacobian is None:
            entries = self.field.jacobians(self.course.y[None], u[None])[0]
            # Newton can do without entries that do not exist, as at a cusp, given a short step.
            entries[~np.isfinite(entries)] = 0.0
            self.jacobian = self._stored(self.field.matrix(entries))
            self.fresh, self.factored = True, np.inf
        if abs(h / self.factored - 1) > 1e-3:
            try:
                shifts = _REAL / h, _COMPLEX / h
                self.solvers = [_solver(shift * self.mass - self.jacobian) for shift in shifts]
            except RuntimeError:  # singular at this step
                return UNDERFLOW
            self.factored = h
        return OK

    def _newton(self, h: float, u: Array, z: Array) -> int:
        """Correct the stages' increments z (3, n) in place."""
        course, previous = self.course, np.inf
        rtol, groups = course.clock[0]["rtol"], course.groups
        for iteration in range(8):
            status, f = self._values(course.y + z, u)
            if status != OK:
                return status
            residual = _SPLIT @ (f - _SLOPES @ (self.mass @ z.T).T / h)
            parts = [self.solvers[0](residual[0].real), self.solvers[1](residual[1])]
            change = (_JOIN @ parts).real
            z += change
            size = np.maximum(course.sizes[0], np.abs(z * course.weights).max())
            tolerance = (rtol * size + course.floors)[groups]
            norm = (np.abs(change) * course.weights / tolerance).max()
            rate = norm / previous
            # Corrections that stall below the tolerance are rounding error.
            if norm < 0.01 or (iteration > 0 and norm < 1 and (rate * norm < 0.01 or rate > 0.5)):
                if iteration > 2:
                    self.jacobian = None
                return OK
            if not rate < 1:
                break
            previous = norm
        return UNDERFLOW

    def _error(self, h: float, u: Array, z: Array, *, again: bool) -> tuple[int, Array]:
        """The embedded estimate. A second pass keeps stiff states from inflating it."""
        inertia, error = self.mass @ (_ERROR @ z) / h, np.zeros(z.shape[1])
        for _ in range(1 + again):
            status, f = self._values((self.course.y + error)[None], u)
            if status != OK:
                return status, error
            error = self.solvers[0](f[0] + inertia)
        return (OK if np.isfinite(error).all() else NOT_FINITE), error

    def _values(self, y: Array, u: Array) -> tuple[int, Array]:
        f = np.empty(y.shape)
        status = sample_rhs(self.field.handle, y, u, f)
        self.field.reraise()
        self.course.clock[0]["evaluations"] += len(y)
        return status, f

    def _stored(self, matrix: Any) -> Any:
        return matrix.toarray() if self.dense else sparse.csc_array(matrix)


def _solver(matrix: Any) -> Callable[[Array], Array]:
    """Factorise `matrix`, with its rows scaled alike so that pivoting ignores their units."""
    if sparse.issparse(matrix):
        rows = 1 / abs(matrix).max(axis=1).toarray().ravel()
        matrix.data *= rows[matrix.indices]
        factors = splu(matrix)
        return lambda right: factors.solve(rows * right)
    rows = 1 / np.abs(matrix).max(axis=1)
    # LAPACK directly: for a few states, `lu_solve` spends ten times as long on its arguments.
    factorise, solve = linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    lu, pivots, _ = factorise(rows[:, None] * matrix)
    return lambda right: solve(lu, pivots, rows * right)[0]
