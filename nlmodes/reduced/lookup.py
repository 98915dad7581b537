"""The compiled functions that read a `table`: the two-state vector field, and its Jacobian.

A table starts with the number of pieces in q, the number of inputs and a spare word. Then come the
breaks between pieces, and where each piece starts. A piece holds, for the real and the imaginary
part of each column in turn, the coefficients of t^p times each Fourier row, with t from 0 to 1.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmodes.systems.native import OK, OUTSIDE, c_function

TERMS, MOST_ROWS = 7, 401
# The Jacobian divides by q, and so is taken no nearer to rest than this share of the first piece.
_NEAREST = 1e-6

_inlined = numba.njit(inline="always")


@intrinsic
def _stack_memory(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=TERMS * MOST_ROWS)

    return types.CPointer(types.float64)(), generate


@intrinsic
def _as_doubles(context: Any, data: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(data), generate


# Unlike an array, a pointer has no negative indices to test for, so loops over it vectorise.
_scratch: Any = _stack_memory
_doubles: Any = _as_doubles


@_inlined
def _polar(y: Any) -> tuple[float, float, float]:
    q = np.sqrt(y[0] * y[0] + y[1] * y[1])
    return (q, y[0] / q, y[1] / q) if q > 1e-150 else (q, 1.0, 0.0)


@_inlined
def _piece(table: Any, q: float) -> tuple[int, int, float, float]:
    """Where the piece that holds q starts, its number of rows, t, and dt/dq."""
    pieces, columns = int(table[0]), 4 + 2 * int(table[1])
    low, high = 0, pieces
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if q >= table[3 + middle] else (low, middle)
    start, stretch = table[4 + pieces + low], 1 / (table[4 + low] - table[3 + low])
    rows = (table[5 + pieces + low] - start) / (columns * TERMS)
    return int(start), int(rows + 0.5), (q - table[3 + low]) * stretch, stretch


@_inlined
def _waves(weights: Any, rows: int, cosine: float, sine: float) -> None:
    weights[0], c, s = 1.0, 1.0, 0.0
    for row in range(1, rows, 2):
        c, s = c * cosine - s * sine, s * cosine + c * sine
        weights[row], weights[row + 1] = c, s


@_inlined
def _powers(weights: Any, rows: int, t: float) -> None:
    for row in range(rows):
        weight = weights[row]
        for power in range(1, TERMS):
            weight *= t
            weights[power * rows + row] = weight


def _rates(y: Any, u: Any, data: Any, out: Any) -> int:
    table = _doubles(data)
    q, cosine, sine = _polar(y)
    if not q <= table[3 + int(table[0])] * (1 + 1e-14):
        return OUTSIDE
    start, rows, t, _ = _piece(table, q)
    weights, length = _scratch(), rows * TERMS
    _waves(weights, rows, cosine, sine)
    _powers(weights, rows, t)
    a = c = 0j
    for pair in range(2 + int(table[1])):
        factor = 1.0 if pair < 2 else u[pair - 2]
        first, real, imag = start + 2 * pair * length, 0.0, 0.0
        for j in range(length if factor else 0):
            real += weights[j] * table[first + j]
            imag += weights[j] * table[first + length + j]
        if pair == 0:
            a = complex(real, imag)
        else:
            c += complex(factor * real, factor * imag)
    rate = complex(cosine, sine) * _solved(a, c)
    out[0], out[1] = rate.real, rate.imag
    return OK


def _jacobian(y: Any, u: Any, data: Any, out: Any) -> int:
    table = _doubles(data)
    q, cosine, sine = _polar(y)
    if not q <= table[3 + int(table[0])] * (1 + 1e-14):
        return OUTSIDE
    q = max(q, _NEAREST * table[4])
    start, rows, t, stretch = _piece(table, q)
    weights, by_q, by_theta, length = _scratch(), _scratch(), _scratch(), rows * TERMS
    _waves(weights, rows, cosine, sine)
    by_theta[0] = 0.0
    for k in range(1, rows // 2 + 1):
        by_theta[2 * k - 1], by_theta[2 * k] = -k * weights[2 * k], k * weights[2 * k - 1]
    _powers(weights, rows, t)
    _powers(by_theta, rows, t)
    for row in range(rows):
        by_q[row] = 0.0
        for power in range(1, TERMS):
            by_q[power * rows + row] = power * stretch * weights[(power - 1) * rows + row]
    a = a_q = a_theta = c = c_q = c_theta = 0j
    for pair in range(2 + int(table[1])):
        factor, first = 1.0 if pair < 2 else u[pair - 2], start + 2 * pair * length
        re = im = re_q = im_q = re_theta = im_theta = 0.0
        for j in range(length if factor else 0):
            real, imag = table[first + j], table[first + length + j]
            re, im = re + weights[j] * real, im + weights[j] * imag
            re_q, im_q = re_q + by_q[j] * real, im_q + by_q[j] * imag
            re_theta, im_theta = re_theta + by_theta[j] * real, im_theta + by_theta[j] * imag
        if pair == 0:
            a, a_q, a_theta = complex(re, im), complex(re_q, im_q), complex(re_theta, im_theta)
        else:
            c += factor * complex(re, im)
            c_q += factor * complex(re_q, im_q)
            c_theta += factor * complex(re_theta, im_theta)
    turn, zeta = complex(cosine, sine), _solved(a, c)
    radial = turn * _solved(a, c_q - zeta.imag * a_q)
    tangential = turn * (_solved(a, c_theta - zeta.imag * a_theta) + 1j * zeta) * (1 / q)
    first_column = cosine * radial - sine * tangential
    second_column = sine * radial + cosine * tangential
    out[0], out[1] = first_column.real, second_column.real
    out[2], out[3] = first_column.imag, second_column.imag
    return OK


@_inlined
def _solved(a: complex, c: complex) -> complex:
    """The zeta with Re zeta + a Im zeta = c."""
    around = c.imag / a.imag
    return complex(c.real - a.real * around, around)


@cache
def _compiled() -> tuple[Any, Any]:
    return c_function(_rates), c_function(_jacobian)


def addresses() -> tuple[int, int]:
    """Of the vector field and its Jacobian, as C functions whose data comes from `tabulate`."""
    rates, jacobian = _compiled()
    return rates.address, jacobian.address
