"""The direct form of a reduced vector field, which calls the full f at every step.

It is `projection` for one state at a time, compiled. It has no error and no range of its own.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import OK, OUTSIDE, c_function, call, kernel
from nlmodes.native.records import Address, Reals, Reals2, pack, unpack
from nlmodes.reduced.patches import polar
from nlmodes.reduced.projection import EDGE, LEAST_DETERMINANT, TINY, Compiled, Projection
from nlmodes.series.piecewise import evaluate

# In products of a table's wide sums: a product of a plain loop, and what a call takes besides, in
# Python and compiled.
_LOOP_COST, _CALL_COST = 3.0, (200_000, 5_000)


class _Direct(NamedTuple):
    """See `Projection`."""

    rhs: Address
    data: Address
    shapes: Address
    tests: Address
    rates: Address
    n_inputs: int
    moving: int
    constant: int
    rest: Reals
    lift: Reals2
    restrict: Reals2
    gram: Reals2
    bounds: Reals2


def compile_direct(made: Projection) -> Compiled:
    rates = None if made.rates is None else made.rates.header
    record = _Direct(
        made.full.rhs, made.full.data, made.shapes.header, made.tests.header, rates,
        made.full.n_inputs, made.moving, made.constant,
        made.rest, made.lift, made.restrict, made.gram, made.bounds,
    )  # fmt: skip
    return Compiled(c_function(_rates).address, 0, pack(record), (made,))


def cost(made: Projection, compiled: bool) -> float:
    """About how many products of a table take as long as one call."""
    full, axes = made.full, made.shapes.axes
    nodes = np.prod([axis.degree + 1 for axis in axes])
    rows = np.mean([2 * made.shapes.harmonics_in(i) + 1 for i in range(len(axes[0].breaks) - 1)])
    series = nodes * rows * (2 * made.shapes.n_columns + made.tests.n_columns)
    spans = made.lift.size + made.restrict.size + made.size * made.gram.size
    return _LOOP_COST * (series + spans + len(full.indices)) + _CALL_COST[compiled]


@kernel
def solve_rates(matrix: Array, cosine: float, sine: float, out: Array) -> int:
    """y' from the polar equations, whose right side is the last column of `matrix`."""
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
        matrix[j, j] = inverse = 1 / matrix[j, j]
        for i in range(np.uint64(j + 1), np.uint64(size)):
            factor = matrix[i, j] * inverse
            for k in range(np.uint64(j + 1), np.uint64(size + 1)):
                matrix[i, k] -= factor * matrix[j, k]
    for j in range(size - 1, -1, -1):
        total = matrix[j, size]
        for k in range(np.uint64(j + 1), np.uint64(size)):
            total -= matrix[j, k] * out[k]
        out[j] = total * matrix[j, j]
    out[0], out[1] = cosine * out[0] - sine * out[1], sine * out[0] + cosine * out[1]
    return OUTSIDE if determinant < LEAST_DETERMINANT else OK


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _add(factor: float, source: Array, out: Array) -> None:
    for i in range(len(source)):
        out[i] += factor * source[i]


def _rates(state: Any, inputs: Any, data: Any, result: Any) -> int:
    made = unpack(_Direct, data)
    d, moving, constant, n = len(made.bounds), made.moving, made.constant, len(made.rest)
    varying, r, r_test = d + 1 + moving, len(made.lift) - constant, len(made.restrict) - constant
    size = varying + constant
    y, out, q = numba.carray(state, size), numba.carray(result, size), np.empty(d)
    radius, cosine, sine = polar(y[0], y[1])
    q[0], inside = max(radius, TINY), radius <= made.bounds[0, 1] * EDGE
    for axis in range(1, d):
        q[axis] = y[axis + 1]
        inside &= made.bounds[axis, 0] <= q[axis] <= made.bounds[axis, 1]
    if not inside:
        return OUTSIDE

    shapes, tests = np.empty((d + 2, (1 + moving) * r)), np.empty((1, varying * r_test))
    evaluate(made.shapes, cosine, sine, q, shapes)
    evaluate(made.tests, cosine, sine, q, tests)
    for j in range(0 if made.rates else moving):
        for row in range(d + 2):
            _add(y[d + 1 + j], shapes[row, (j + 1) * r : (j + 2) * r], shapes[row])
    x, f = made.rest.copy(), np.empty(n)
    for k in range(r + constant):
        _add(shapes[0, k] if k < r else y[varying + k - r], made.lift[k], x)
    status = call(made.rhs, x, numba.carray(inputs, made.n_inputs), made.data, f)
    if status != OK:
        return status

    matrix, side = np.empty((size, size + 1)), np.empty(r_test + constant)
    for j in range(size + 1):
        # The rows of `shapes` are its value, and its slopes by theta, q and further amplitudes.
        row, first = (2 - j if j < 2 else j + 1, 0) if j <= d else (0, (j - d) * r)
        tangent, factor = shapes[row, first : first + r], 1 / q[0] if j == 1 else 1.0
        for k in range(len(side)):
            if j < varying:
                side[k] = factor * _dot(tangent, made.gram[k])
            else:
                side[k] = made.gram[k, r + j - varying] if j < size else _dot(f, made.restrict[k])
        for i in range(varying):
            matrix[i, j] = _dot(tests[0, i * r_test : (i + 1) * r_test], side)
        for i in range(constant):
            matrix[varying + i, j] = side[r_test + i]
    status = solve_rates(matrix, cosine, sine, out)
    if made.rates:
        rates = np.empty((1, moving * moving))
        evaluate(made.rates, cosine, sine, q, rates)
        for i in range(moving):
            out[d + 1 + i] += _dot(rates[0, i * moving : (i + 1) * moving], y[d + 1 :])
    if q[0] == TINY:  # it stands in for 0, but would make rest creep, and the steps follow that
        for i in range(size):
            if abs(out[i]) < 1e20 * TINY:
                out[i] = 0.0
    return status
