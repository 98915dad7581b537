"""LU factors of many matrices that share one sparse pattern, such as one for each phase.

The pivots are chosen once, on a typical matrix. Every matrix of a batch then takes the same
operations, so the innermost loop runs across the batch and vectorises however sparse the pattern
is, and a kernel can factorise anew without calling Python.

Arrays are real, with real and imaginary parts apart: `values` is (parts, entries, batch) and a
right side is (parts, n, batch), with 1 or 2 parts.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numba import types
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.linalg.factors import is_dense, superlu
from nlmodes.native.kernels import kernel
from nlmodes.native.rows import (
    assign,
    multiply,
    multiply_complex,
    row,
    subtract_complex,
    subtract_product,
    subtract_products,
)

# The least share of its column's largest entry that a pivot has, which bounds the growth of errors.
_THRESHOLD = 0.02
# Added to a balanced typical matrix, so that no entry of the pattern is lost by being zero in it.
_JITTER = 1e-9

#: Unsigned, which spares each access the test for a negative index, and short, for the cache.
Places: TypeAlias = Annotated[Array, types.uint32[::1]]
Places2: TypeAlias = Annotated[Array, types.uint32[:, ::1]]


class Plan(NamedTuple):
    """The pattern of L + U by rows, after the permutations."""

    starts: Places  #: (n + 1,)
    diagonal: Places  #: (n,), the entry that is each pivot
    columns: Places  #: (entries,)
    sweep: Places2  #: (entries, 3): entry, row and column, in the order in which a solve takes them
    orders: Places2  #: (2, n): the new place of each row, and of each column


def plan(rows: Array, columns: Array, typical: Array, scales: Array) -> tuple[Plan, Array]:
    """The plan for matrices with entries at (rows, columns), and the place of each in `values`.

    Entries at one position add up. `typical` has the entries of a real matrix like those to come,
    and `scales` (n,) a typical size of each unknown. Pivots on the diagonal are preferred, since
    a shifted Jacobian keeps them away from zero as it varies.
    """
    n, typical = len(scales), np.where(np.isfinite(typical), typical, 0.0) * scales[columns]
    typical /= np.bincount(rows, np.abs(typical), n)[rows] + 1e-300
    typical += _JITTER * np.sin(1.0 + np.arange(len(rows)) ** 2)
    if is_dense(n):
        orders = _markowitz(np.bincount(n * rows + columns, typical, n * n).reshape(n, n))
    else:
        compressed = sparse.csc_array((typical, (rows, columns)), shape=(n, n))
        compressed = compressed + _JITTER * sparse.eye_array(n)
        lu = superlu(compressed, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_THRESHOLD)
        orders = np.array([lu.perm_r, lu.perm_c], np.int64)
    own = n * orders[0, rows] + orders[1, columns]
    keys = _filled(np.union1d(own, (n + 1) * np.arange(n)), n)
    return _plan_of(keys, orders), np.searchsorted(keys, own).astype(np.uint32)


@kernel
def _filled(keys: Array, n: int) -> Array:
    """The sorted positions, n row + column, of the factors of a matrix with entries at `keys`."""
    out, size, taken = keys.copy(), 0, 0
    pivots, ends = np.empty(n, np.int64), np.empty(n, np.int64)
    after = np.empty(n + 1, np.int64)  # the columns of a row, as a list that begins and ends at n
    for i in range(n):
        last = n
        while taken < len(keys) and keys[taken] < n * (i + 1):
            after[last] = keys[taken] - n * i
            last, taken = after[last], taken + 1
        after[last] = n
        column = after[n]
        while column < n:
            if size == len(out):
                out = np.concatenate((out, out))
            out[size], size, last = n * i + column, size + 1, column
            if column == i:
                pivots[i] = size
            for entry in range(pivots[column], ends[column]) if column < i else range(0):
                new = out[entry] - n * column
                while after[last] <= new:
                    last = after[last]
                if last != new:
                    after[new], after[last] = after[last], new
            column = after[column]
        ends[i] = size
    return out[:size]


@kernel
def _markowitz(matrix: Array) -> Array:
    """Eliminate in place, each time with the safe pivot that fills least. Returns the orders."""
    n = len(matrix)
    orders, counts, largest = np.full((2, n), n), np.empty((2, n)), np.empty(n)
    for step in range(n):
        counts[:], largest[:] = -1.0, 0.0
        for i in range(n):
            for j in range(n if orders[0, i] == n else 0):
                if matrix[i, j] != 0 and orders[1, j] == n:
                    counts[0, i] += 1
                    counts[1, j] += 1
                    largest[j] = max(largest[j], abs(matrix[i, j]))
        least, best, column = np.inf, 0, 0
        for i in range(n):
            for j in range(n if orders[0, i] == n else 0):
                if orders[1, j] == n:
                    safe = abs(matrix[i, j]) > _THRESHOLD * largest[j]
                    cost = counts[0, i] * counts[1, j] + n * n * ((i != j) + 3 * (not safe))
                    if cost < least:
                        least, best, column = cost, i, j
        orders[0, best] = orders[1, column] = step
        matrix[best, column] = matrix[best, column] or _JITTER
        for i in range(n):
            if orders[0, i] == n and matrix[i, column] != 0:
                factor = matrix[i, column] / matrix[best, column]
                for j in range(n):
                    if orders[1, j] == n and matrix[best, j] != 0:  # what cancels still has a place
                        matrix[i, j] = (matrix[i, j] - factor * matrix[best, j]) or 1e-100
    return orders


def _plan_of(keys: Array, orders: Array) -> Plan:
    n = orders.shape[1]
    rows, columns = np.divmod(keys, n)
    lower = columns < rows
    entries = np.concatenate([np.flatnonzero(lower), np.flatnonzero(~lower)[::-1]])
    sweep = np.stack([entries, rows[entries], columns[entries]], axis=1)
    parts = np.searchsorted(rows, np.arange(n + 1)), np.flatnonzero(rows == columns), columns
    return Plan(*(part.astype(np.uint32) for part in (*parts, sweep, orders)))


def operations(plan: Plan) -> int:
    """The multiplications that factorising one real matrix takes."""
    right_of_pivot = plan.starts[1:].astype(np.int64) - plan.diagonal
    entries, rows, columns = plan.sweep.T
    return int(right_of_pivot[columns[columns < rows]].sum()) + len(entries)


@kernel
def factorise(plan: Plan, values: Array) -> None:
    """Turn the matrices into their factors, in place. A pivot is kept as its reciprocal."""
    starts, diagonal, columns = plan.starts, plan.diagonal, plan.columns
    last, batch = len(values) - 1, values.shape[2]
    where = np.zeros(len(diagonal), np.uint32)
    for i in range(len(diagonal)):
        for entry in range(starts[i], starts[i + 1]):
            where[columns[entry]] = entry
        for entry in range(starts[i], diagonal[i]):
            pivot, a, b = diagonal[columns[entry]], row(values, 0, entry), row(values, last, entry)
            if last:
                multiply_complex(batch, a, b, row(values, 0, pivot), row(values, 1, pivot))
            else:
                multiply(batch, a, a, row(values, 0, pivot))
            for other in range(pivot + 1, starts[columns[entry] + 1]):
                to, c = where[columns[np.uint64(other)]], row(values, 0, other)
                if last:
                    real, imag = row(values, 0, to), row(values, 1, to)
                    subtract_complex(batch, real, imag, a, b, c, row(values, 1, other))
                else:
                    subtract_product(batch, row(values, 0, to), a, c)
        real, imag = row(values, 0, diagonal[i]), row(values, last, diagonal[i])
        for j in range(batch):
            x, y = real[j], imag[j] * last
            shrink = 1 / (x * x + y * y)
            imag[j] = -y * shrink
            real[j] = x * shrink


@kernel
def solve(plan: Plan, values: Array, right: Array, transpose: bool) -> None:
    """Solve each matrix, or its plain transpose, for its own column of `right`, in place."""
    sweep, orders, side = plan.sweep, plan.orders, int(transpose)
    parts, n, batch = right.shape
    y = np.empty_like(right)
    for part in range(parts):
        for i in range(n):
            assign(batch, row(y, part, orders[side, i]), row(right, part, i))
    # The transposed solve is the same sweep backwards, with rows and columns exchanged.
    for step in range(len(sweep)):
        turn = np.uint64(len(sweep) - 1 - step if transpose else step)
        entry, to, of = sweep[turn, 0], sweep[turn, 1 + side], sweep[turn, 2 - side]
        a = row(values, 0, entry)
        if len(values) == 2:
            real, imag, b = row(y, 0, to), row(y, 1, to), row(values, 1, entry)
            if to == of:
                multiply_complex(batch, real, imag, a, b)
            else:
                subtract_complex(batch, real, imag, a, b, row(y, 0, of), row(y, 1, of))
            continue
        for part in range(parts):
            if to == of:
                multiply(batch, row(y, part, to), row(y, part, to), a)
            else:
                subtract_product(batch, row(y, part, to), a, row(y, part, of))
    for part in range(parts):
        for i in range(n):
            assign(batch, row(right, part, i), row(y, part, orders[1 - side, i]))


@kernel
def solve_one(plan: Plan, values: Array, member: int, y: Array) -> None:
    """Solve one real matrix of the batch for the columns of y (n, k), in place.

    The rows of y come in the new order of the rows, and go out in that of the columns.
    """
    sweep, count, step, j = plan.sweep, y.shape[1], 0, np.uint64(member)
    while step < len(sweep):
        value, to, of = values[0, sweep[step, 0], j], sweep[step, 1], sweep[step, 2]
        if to == of:
            multiply(count, row(y, to), row(y, to), value)
        elif step + 3 < len(sweep) and sweep[step + 3, 1] == to != sweep[step + 3, 2]:
            # Four entries of one row at a time, which loads and stores the sum but once.
            subtract_products(
                count, row(y, to), value, row(y, of),
                values[0, sweep[step + 1, 0], j], row(y, sweep[step + 1, 2]),
                values[0, sweep[step + 2, 0], j], row(y, sweep[step + 2, 2]),
                values[0, sweep[step + 3, 0], j], row(y, sweep[step + 3, 2]),
            )  # fmt: skip
            step += 3
        else:
            subtract_product(count, row(y, to), value, row(y, of))
        step += 1
