"""The compiled explicit method: Dormand and Prince's Runge-Kutta pair of orders 5 and 4."""

import ctypes
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.simulation.control import RUNNING, Course, judge, now, plan, retreat
from nlmodes.simulation.signals import Signal
from nlmodes.systems.field import Handle, VectorField
from nlmodes.systems.native import NOT_FINITE, OK, RAISED, call, kernel

# Row s gives stage s + 1. The last stage is at the new state, and is the next step's first.
_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40])

#: The LU factors of E: row order, column order, the diagonal of U, then (indptr, indices, entries)
#: of the strict part of L stacked on that of U. All are empty when E is the identity.
Factors: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4)


class Explicit:
    """Advances a course by explicit steps."""

    def __init__(self, field: VectorField, signal: Signal, course: Course, keep: bool) -> None:
        self.field, self.signal, self.course, self.keep = field, signal, course, keep
        self.factors = _factorise(field.mass)
        self.slope = np.empty(field.n_states)
        self.logs: list[Array] = []  #: with `keep`, blocks of rows (t, y, y')
        self.raised: list[BaseException] = []
        self.times, self.inputs = np.empty(len(_NODES)), np.empty((len(_NODES), field.n_inputs))
        self.callback, self.address = None, 0
        if signal.function is not None:
            self.callback = _input_callback(signal, self.times, self.inputs, self.raised)
            self.address = ctypes.cast(self.callback, ctypes.c_void_p).value or 0

    def solve(self, f: Array) -> Array:
        """y' from f = E y'."""
        if self.field.mass is not None:
            f = f.copy()
            _solve(self.factors, f, np.empty(len(f)))
        return f

    def start(self) -> int:
        """Find y' at the present state. Returns the model's status there."""
        t, y, handle = now(self.course), self.course.y, self.field.handle
        status = _evaluate(handle, y, self.signal.at(np.array([t]))[0], self.slope)
        self.course.clock["evaluations"] += 1
        self.field.reraise()
        self.slope[:] = self.solve(self.slope) if status == OK else np.nan
        if self.keep and not self.logs:
            self.logs.append(np.concatenate([[t], y, self.slope])[None])
        return NOT_FINITE if status == OK and not np.isfinite(self.slope).all() else status

    def advance(self, attempts: int) -> None:
        """Try this many steps, or fewer if the run ends."""
        log = np.empty((attempts if self.keep else 0, 1 + 2 * len(self.slope)))
        source = self.address, self.times, self.inputs
        arrays = tuple(self.course)  # numba recognises a plain tuple much faster
        rows = _advance(self.field.handle, self.factors, arrays, source, self.slope, log, attempts)
        if rows:
            self.logs.append(log[:rows])
        if self.raised:
            raise self.raised.pop()
        self.field.reraise()


def _input_callback(
    signal: Signal, times: Array, inputs: Array, raised: list[BaseException]
) -> Any:
    """A C function that fills `inputs` with u at `times`: one trip to Python for a whole step."""

    def fill(*_: int) -> int:
        try:
            inputs[:] = signal.at(times)
        except BaseException as error:  # it cannot pass through compiled code
            raised.append(error)
            return RAISED
        return OK

    return _CALLBACK(fill)


def _factorise(mass: sparse.csr_array | None) -> Factors:
    if mass is None:
        whole, real = np.empty(0, np.int64), np.empty(0)
        return whole, whole, real, whole, whole, real
    from scipy.sparse.linalg import splu

    try:
        lu = splu(sparse.csc_array(mass, dtype=float))
    except RuntimeError as error:
        raise NlmodesError("The mass matrix is singular. Remove the massless states.") from error
    both = sparse.vstack([sparse.tril(lu.L, -1), sparse.triu(lu.U, 1)], format="csr")
    rows, columns, indptr, indices = (
        array.astype(np.int64) for array in (lu.perm_r, lu.perm_c, both.indptr, both.indices)
    )
    return rows, columns, lu.U.diagonal(), indptr, indices, both.data


@kernel
def _solve(factors: Factors, f: Array, work: Array) -> None:
    """Replace f by the solution of E y' = f."""
    rows, columns, diagonal, indptr, indices, entries = factors
    n = len(rows)
    for i in range(n):
        work[rows[i]] = f[i]
    for i in range(n):
        for entry in range(indptr[i], indptr[i + 1]):
            work[i] -= entries[entry] * work[indices[entry]]
    for i in range(n - 1, -1, -1):
        for entry in range(indptr[n + i], indptr[n + i + 1]):
            work[i] -= entries[entry] * work[indices[entry]]
        work[i] /= diagonal[i]
    for i in range(n):
        f[i] = work[columns[i]]


@kernel
def _evaluate(handle: Handle, y: Array, u: Array, out: Array) -> int:
    return call(handle[0], y, u, handle[2], out)


@kernel
def _advance(
    handle: Handle,
    factors: Factors,
    arrays: tuple[Array, ...],
    source: tuple[int, Array, Array],
    slope: Array,
    log: Array,
    attempts: int,
) -> int:
    """Returns the number of rows written to `log`, which may have none."""
    course = Course(*arrays)
    clock, y, stops, samples = course.clock[0], course.y, course.stops, course.inputs
    callback, times, inputs = source
    n, rows, has_mass = len(y), 0, len(factors[0]) > 0
    k, u = np.empty((7, n)), np.empty(samples.shape[1])
    new, f, work = np.empty(n), np.empty(n), np.empty(n)
    for _ in range(attempts):
        if clock.status != RUNNING:
            break
        if callback:  # a quiet model must not stride past everything that a callable does
            clock.h = min(clock.h, (stops[-1] - stops[0]) / 200)
        plan(clock, stops)
        h, stop, status = clock.step, clock.stop, OK
        start, end = stops[stop], stops[stop + 1]
        for s in range(5):
            since = clock.elapsed + _NODES[s] * h
            times[s] = min(start + since, end)
            share = since / (end - start)
            for j in range(len(u)):
                inputs[s, j] = samples[stop, j] + share * (samples[stop + 1, j] - samples[stop, j])
        if callback and call(callback, times, u, 0, inputs) != OK:
            clock.status = RAISED
            break

        for i in range(n):
            k[0, i] = slope[i]
        for s in range(6):
            for i in range(n):
                total = 0.0
                for j in range(s + 1):
                    total += _TABLEAU[s, j] * k[j, i]
                new[i] = y[i] + h * total
            for j in range(len(u)):
                u[j] = inputs[min(s, 4), j]
            status = call(handle[0], new, u, handle[2], f)
            clock.evaluations += 1
            if status != OK:
                break
            if has_mass:
                _solve(factors, f, work)
            total = 0.0
            for i in range(n):
                k[s + 1, i] = f[i]
                total += abs(f[i]) + abs(new[i])
            if not np.isfinite(total):
                status = NOT_FINITE
                break
        if status == RAISED:
            clock.status = RAISED
            break
        if status != OK:
            retreat(clock, status)
            continue

        for i in range(n):
            total = 0.0
            for j in range(7):
                total += _ERROR[j] * k[j, i]
            work[i] = h * total
        if judge(course, new, work, 5):
            for i in range(n):
                slope[i] = f[i]
            if len(log):
                log[rows, 0] = stops[clock.stop] + clock.elapsed
                for i in range(n):
                    log[rows, 1 + i], log[rows, 1 + n + i] = y[i], f[i]
                rows += 1
    return rows
