"""The kernels of the implicit method: three-stage Radau IIA, of order 5, for E y' = f.

The scheme and its error estimate are those of Hairer and Wanner, Solving Ordinary Differential
Equations II, section IV.8. SciPy's `Radau` takes no mass matrix, and cannot land on given times.
"""

from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.batches import Places, Plan, factorise, solve
from nlmodes.native.callbacks import Callback
from nlmodes.native.callbacks import run as run_callback
from nlmodes.native.kernels import (
    NOT_FINITE,
    OK,
    OUTSIDE,
    RAISED,
    any_bool,
    any_int,
    is_finite,
    kernel,
)
from nlmodes.native.records import Csr, Reals, Reals2, Reals3, unpack
from nlmodes.simulation.control import (
    RUNNING,
    UNDERFLOW,
    Integration,
    Source,
    accept_step,
    halve_step,
    plan_step,
)
from nlmodes.systems.field import Handle, jacobian_at, rhs_at

_ROOT = np.sqrt(6)
NODES = np.array([0, (4 - _ROOT) / 10, (4 + _ROOT) / 10, 1])
_POWERS = np.arange(1, 4)
_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
# From the stages' increments to the coefficients of their cubic, and to its slope at the stages.
_CUBIC = np.linalg.inv(NODES[1:, None] ** _POWERS)
_SLOPES = (_POWERS * NODES[1:, None] ** (_POWERS - 1)) @ _CUBIC
# In the eigenvectors of _SLOPES, Newton's system splits into a real one and a conjugate pair.
_values, _vectors = np.linalg.eig(_SLOPES)
_order = np.argsort(_values.imag)[1:]
#: The two matrices of a step h are SHIFTS / h * E - J.
SHIFTS = np.array([_values[_order[0]].real, _values[_order[1]]]).round(15)
_SPLIT = np.ascontiguousarray(np.linalg.inv(_vectors)[_order])
_JOIN = np.ascontiguousarray(_vectors[:, _order] * [1, 2])

_NEWTON_STEPS = 8  # more than this, and a shorter step is cheaper
_SAME_STEP = 1e-3  # the relative change of the step for which the factors still serve

MEMORY = np.dtype(
    [
        ("age", np.int64),  # steps accepted since the Jacobian was taken; -1 to take it anew
        ("limit", np.int64),  # the limit that the last step tried went beyond, or -1
        ("factored", float),  # the step for which the factors hold
        ("last_step", float),  # the step of `cubic`
        ("leniency", float),  # by which the estimate, of order 3, may exceed the tolerance
    ]
)


class Matrices(NamedTuple):
    """The two matrices of Newton's method. Real and imaginary parts lie along the first axis."""

    plan: Plan
    places: Places  #: in `factors`, of each entry of J and then of each entry of E
    factors: Reals3  #: (2, entries, 2)
    right: Reals3  #: (2, n, 2): the right sides, which the solutions replace
    #: If set, these two do the work in Python, and the plan is empty.
    factorise: Callback
    solve: Callback


class Scheme(NamedTuple):
    """What the steps of one run share."""

    matrices: Matrices
    mass: Csr
    jacobian: Reals  #: its entries
    cubic: Reals2  #: (3, n): the coefficients of the last step's polynomial
    margins: Csr  #: this and the next are those of `Limits`
    offsets: Reals


@kernel
def _factorise(address: int, h: float) -> int:
    scheme = unpack(Scheme, address)
    matrices, jacobian, mass = scheme.matrices, scheme.jacobian, scheme.mass.entries
    if matrices.factorise.function:
        return run_callback(matrices.factorise, 0, 0, 0)
    factors, places = matrices.factors, matrices.places
    for k in range(2):
        for entry in range(factors.shape[1]):
            factors[0, entry, k] = factors[1, entry, k] = 0.0
        for entry in range(len(jacobian)):
            factors[0, places[entry], k] = -jacobian[entry]
        for entry in range(len(mass)):
            place = places[len(jacobian) + entry]
            factors[0, place, k] += SHIFTS[k].real / h * mass[entry]
            factors[1, place, k] += SHIFTS[k].imag / h * mass[entry]
    factorise(matrices.plan, factors)
    return OK


@kernel
def _solve(address: int) -> int:
    matrices = unpack(Scheme, address).matrices
    if matrices.solve.function:
        return run_callback(matrices.solve, 0, 0, 0)
    solve(matrices.plan, matrices.factors, matrices.right, any_bool(False))
    return OK


@kernel
def _row_times(matrix: Csr, row: int, vectors: Array, which: int) -> float:
    total = 0.0
    for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
        total += matrix.entries[entry] * vectors[which, matrix.indices[entry]]
    return total


@kernel
def advance(
    handle: Handle,
    address: int,
    memories: Array,
    arrays: tuple[Array, ...],
    source: Source,
    log: Array,
    attempts: int,
) -> tuple[int, int, int]:
    """Try so many steps, but return after one that fails although its Jacobian is fresh.

    Returns the status of that step or else OK, the steps tried, and the rows written to `log`.
    """
    run, scheme, memory = Integration(*arrays), unpack(Scheme, address), memories[0]
    clock, y, u, cubic = run.clock[0], run.y, source[2], scheme.cubic
    n, rows, right, mass = len(y), 0, scheme.matrices.right, scheme.mass
    z, f, states, error = np.empty((3, n)), np.empty((3, n)), np.empty((3, n)), np.empty(n)
    for attempt in range(attempts):
        if clock.status != RUNNING:
            return OK, attempt, rows
        status = plan_step(clock, run.stops, run.inputs, NODES, source)
        h = clock.step
        if status == OK and memory.age < 0:
            if jacobian_at(handle, y, u[0], scheme.jacobian) == RAISED:
                status = RAISED
            # Newton can do without entries that do not exist, as at a cusp, given a short step.
            for entry in range(len(scheme.jacobian)):
                if not is_finite(scheme.jacobian[entry]):
                    scheme.jacobian[entry] = 0.0
            memory.age, memory.factored = 0, np.inf
        if status == OK and abs(h / memory.factored - 1) > _SAME_STEP:
            memory.factored = h
            status = _factorise(address, h)
        fresh = memory.age == 0

        # Newton's method for the stages' increments z. The first guess continues the last cubic.
        for s in range(3):
            t = 1 + NODES[s + 1] * h / memory.last_step
            for i in range(n):
                z[s, i] = (t - 1) * (cubic[0, i] + (t + 1) * cubic[1, i])
                z[s, i] += (t * t * t - 1) * cubic[2, i]
        previous, converged = np.inf, False
        for iteration in range(_NEWTON_STEPS):
            for s in range(3):
                if status == OK:
                    for i in range(n):
                        states[s, i] = y[i] + z[s, i]
                    status = rhs_at(handle, states[s], u[s + 1], f[s])
                    clock.evaluations += 1
            if status != OK:
                break
            total = 0.0
            for i in range(n):
                real = pair = 0j
                for s in range(3):
                    moved = _row_times(mass, i, z, s) / h
                    real += _SPLIT[0, s] * (f[s, i] - SHIFTS[0] * moved)
                    pair += _SPLIT[1, s] * (f[s, i] - SHIFTS[1] * moved)
                    total += abs(f[s, i])
                right[0, i, 0], right[1, i, 0] = real.real, 0.0
                right[0, i, 1], right[1, i, 1] = pair.real, pair.imag
            status = _solve(address) if is_finite(total) else NOT_FINITE
            size = total = 0.0
            for i in range(n):
                error[i], pair = 0.0, complex(right[0, i, 1], right[1, i, 1])
                for s in range(3):
                    change = (_JOIN[s, 0] * right[0, i, 0] + _JOIN[s, 1] * pair).real
                    z[s, i] += change
                    total += abs(change)
                    error[i] = max(error[i], abs(change) * run.weights[i])
                    size = max(size, abs(z[s, i]) * run.weights[i])
            norm = 0.0
            for i in range(n):
                g = run.groups[i]
                tolerance = clock.rtol * max(run.sizes[0, g], size) + run.floors[g]
                norm = max(norm, error[i] / tolerance)
            rate = norm / previous
            if not is_finite(total):
                break
            # Corrections that stall below the tolerance are rounding error.
            if norm < 0.01 or (iteration > 0 and norm < 1 and (rate * norm < 0.01 or rate > 0.5)):
                converged = True
                if iteration > 2:
                    memory.age = -1
                break
            if not rate < 1:
                break
            previous = norm
        if status == OK and not converged:
            status = UNDERFLOW

        # The embedded estimate. After a rejection, a second pass keeps stiff states out of it.
        for i in range(n):
            error[i] = 0.0
        for _ in range(1 + clock.rejected):
            if status != OK:
                break
            for i in range(n):
                states[0, i] = y[i] + error[i] * memory.leniency
            status = rhs_at(handle, states[0], u[0], f[0])
            clock.evaluations += 1
            for i in range(n):
                right[0, i, 0] = f[0, i]
                right[1, i, 0] = right[0, i, 1] = right[1, i, 1] = 0.0
                for s in range(3):
                    right[0, i, 0] += _ERROR[s] / h * _row_times(mass, i, z, s)
            if status == OK:
                status = _solve(address)
            for i in range(n):
                error[i] = right[0, i, 0] / memory.leniency
                if status == OK and not is_finite(error[i]):
                    status = NOT_FINITE

        memory.limit = -1
        if status != OK:
            memory.last_step = np.inf
            if fresh or status == RAISED:
                return status, attempt + 1, rows
            memory.age = -1
            continue
        for s in range(2, -1, -1):
            for i in range(n):
                states[s, i] = y[i] + z[s, i]
            for k in range(len(scheme.offsets)):
                if _row_times(scheme.margins, k, states, s) + scheme.offsets[k] < 0:
                    memory.limit = k
        if memory.limit >= 0:
            halve_step(clock, any_int(OUTSIDE))
        elif accept_step(run, states[2], error, any_int(4)):
            memory.last_step = h
            memory.age += memory.age >= 0
            if h < clock.h < 1.3 * h:  # not worth new factors
                clock.h = h
            for i in range(n):
                for s in range(3):
                    cubic[s, i] = _CUBIC[s, 0] * z[0, i] + _CUBIC[s, 1] * z[1, i]
                    cubic[s, i] += _CUBIC[s, 2] * z[2, i]
            if len(log):
                log[rows, 0] = run.stops[clock.stop] + clock.elapsed
                for i in range(n):
                    log[rows, 1 + i] = y[i]
                    log[rows, 1 + n + i] = (cubic[0, i] + 2 * cubic[1, i] + 3 * cubic[2, i]) / h
                rows += 1
    return OK, attempts, rows


def new_memory(rtol: float) -> Any:
    """The MEMORY of a run that has taken no step, as an array of one record."""
    return np.array([(-1, -1, np.inf, np.inf, max(1.0, 0.03 * rtol ** (-1 / 3)))], MEMORY)
