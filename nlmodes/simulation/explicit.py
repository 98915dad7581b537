"""The compiled explicit method: Dormand and Prince's Runge-Kutta pair of orders 5 and 4."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.linalg.factors import superlu
from nlmodes.native.callbacks import reraise
from nlmodes.native.kernels import NOT_FINITE, OK, RAISED, any_int, is_finite, kernel
from nlmodes.simulation.control import (
    RUNNING,
    Inputs,
    Integration,
    Source,
    accept_step,
    halve_step,
    now,
    plan_step,
)
from nlmodes.simulation.signals import Signal
from nlmodes.systems.field import Handle, VectorField, rhs_at, sample_rhs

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


class Explicit:
    """Advances a run by explicit steps. It adds blocks of rows (t, y, y') to `logs`, if given."""

    def __init__(
        self, field: VectorField, signal: Signal, run: Integration, logs: list[Array] | None = None
    ) -> None:
        self.field, self.signal, self.run, self.logs = field, signal, run, logs
        self.factors = _factorise(field.mass)
        self.slope = np.empty(field.n_states)
        self.inputs = Inputs(signal, _NODES)

    def solve(self, f: Array) -> Array:
        """y' from f = E y'."""
        if self.field.mass is not None:
            f = f.copy()
            _solve(self.factors, f, np.empty(len(f)))
        return f

    def start(self) -> int:
        """Find y' at the present state. Returns the model's status there."""
        t, y, handle = now(self.run), self.run.y, self.field.handle
        status = sample_rhs(handle, y[None], self.signal.at(np.array([t])), self.slope[None])
        self.run.clock["evaluations"] += 1
        reraise()
        self.slope[:] = self.solve(self.slope) if status == OK else np.nan
        if self.logs == []:
            self.logs.append(np.concatenate([[t], y, self.slope])[None])
        return NOT_FINITE if status == OK and not np.isfinite(self.slope).all() else status

    def advance(self, attempts: int) -> None:
        """Try this many steps, or fewer if the run ends."""
        log = np.empty((0 if self.logs is None else attempts, 1 + 2 * len(self.slope)))
        arrays = tuple(self.run)  # numba recognises a plain tuple much faster
        rows = _advance(
            self.field.handle, self.factors, arrays, self.inputs.source, self.slope, log, attempts
        )
        if self.logs is not None:
            self.logs.append(log[:rows])
        reraise()


def _factorise(mass: sparse.csr_array | None) -> Factors:
    if mass is None:
        whole, real = np.empty(0, np.int64), np.empty(0)
        return whole, whole, real, whole, whole, real
    lu = superlu(mass)  # a singular E goes to the implicit method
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
def _advance(
    handle: Handle,
    factors: Factors,
    arrays: tuple[Array, ...],
    source: Source,
    slope: Array,
    log: Array,
    attempts: int,
) -> int:
    """Returns the number of rows written to `log`, which may have none."""
    run = Integration(*arrays)
    clock, y, stops, samples = run.clock[0], run.y, run.stops, run.inputs
    inputs = source[2]
    n, rows, has_mass = len(y), 0, len(factors[0]) > 0
    k, u = np.empty((7, n)), np.empty(samples.shape[1])
    new, f, work = np.empty(n), np.empty(n), np.empty(n)
    for _ in range(attempts):
        if clock.status != RUNNING:
            break
        if plan_step(clock, stops, samples, _NODES, source) != OK:
            clock.status = RAISED
            break
        h, status = clock.step, any_int(OK)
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
            status = rhs_at(handle, new, u, f)
            clock.evaluations += 1
            if status != OK:
                break
            if has_mass:
                _solve(factors, f, work)
            total = 0.0
            for i in range(n):
                k[s + 1, i] = f[i]
                total += abs(f[i]) + abs(new[i])
            if not is_finite(total):
                status = NOT_FINITE
                break
        if status == RAISED:
            clock.status = RAISED
            break
        if status != OK:
            halve_step(clock, status)
            continue

        for i in range(n):
            total = 0.0
            for j in range(7):
                total += _ERROR[j] * k[j, i]
            work[i] = h * total
        if accept_step(run, new, work, any_int(5)):
            for i in range(n):
                slope[i] = f[i]
            if len(log):
                log[rows, 0] = stops[clock.stop] + clock.elapsed
                for i in range(n):
                    log[rows, 1 + i], log[rows, 1 + n + i] = y[i], f[i]
                rows += 1
    return rows
