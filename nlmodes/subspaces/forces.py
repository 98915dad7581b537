"""The nonlinear force of a small system, as C functions that are compiled once for all models."""

from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import OK, c_function, call, kernel
from nlmodes.native.records import Address, Indices, Reals, Reals2, pack, unpack
from nlmodes.structures.second_order import Force
from nlmodes.systems.field import VectorField


class _Polynomial(NamedTuple):
    """Functions of z = (the first n states) - origin. Columns follow `_powers`."""

    origin: Reals  #: (n,)
    values: Reals2  #: (r, monomials up to degree 3)
    slopes: Reals2  #: (r n, monomials up to degree 2)


class _Sampled(NamedTuple):
    """tests @ (the large system's force at the lifted state), less its linear part at rest."""

    rhs: Address  #: this and the next two are the large field's
    jacobian: Address
    data: Address
    indptr: Indices  #: of the last m rows of its Jacobian
    indices: Indices
    at_rest: Reals  #: all entries of its Jacobian at rest
    vectors: Reals2  #: (r, m)
    columns: Reals2  #: (m, r): the same, transposed
    tests: Reals2  #: (r, m)
    linear: Reals2  #: (r, 2 r + n_inputs): (K, C, -B) of the small system


def count_monomials(n: int) -> int:
    """Of degree 0 to 3, in n variables."""
    return (n + 1) * (n + 2) * (n + 3) // 6


@lru_cache(maxsize=4)
def _monomials(n: int) -> tuple[Array, Array]:
    """The variables (count, 3) of each monomial, and the place (n + 1,) * 3 of any three of them.

    Variable 0 is the constant 1. Monomials go by their lowest variable, so that those of degree
    two or less come first, in the order in which `_evaluate` forms them.
    """
    triples = np.indices((n + 1,) * 3).reshape(3, -1).T
    listed, places = np.unique(np.sort(triples, axis=1), axis=0, return_inverse=True)
    return listed, places.reshape((n + 1,) * 3)


def coefficients_of(constant: Array, quadratic: Array, cubic: Array) -> Array:
    """A column for each monomial, from tensors (r,), (r, n, n) and (r, n, n, n)."""
    r, n = quadratic.shape[:2]
    places = _monomials(n)[1]
    out = np.zeros((r, count_monomials(n)))
    out[:, 0] = constant
    for tensor, where in (quadratic, places[0, 1:, 1:]), (cubic, places[1:, 1:, 1:]):
        for row, entries in zip(out, tensor, strict=True):
            row += np.bincount(where.ravel(), entries.ravel(), len(row))
    return out


def polynomial_force(coefficients: Array, origin: Array) -> Force:
    """The force with these `coefficients_of`, in the first len(origin) states less `origin`."""
    r, n = len(coefficients), len(origin)
    listed, places = _monomials(n)
    pairs, rows = (n + 1) * (n + 2) // 2, np.arange(len(listed))
    slopes = np.zeros((r, (n + 1) * pairs))
    for taken, first, second in (0, 1, 2), (1, 0, 2), (2, 0, 1):
        targets = listed[:, taken] * pairs + places[0, listed[:, first], listed[:, second]]
        shape = len(listed), slopes.shape[1]
        slopes += coefficients @ sparse.csr_array((np.ones(len(rows)), (rows, targets)), shape)
    data = pack(_Polynomial(origin, coefficients, slopes[:, pairs:].reshape(r * n, pairs)))
    functions = c_function(_polynomial).address, c_function(_polynomial_tangent).address
    return Force(*functions, data, *_full_pattern(r, n))


def sampled_force(
    field: VectorField, rest: Array, vectors: Array, tests: Array, linear: Array
) -> Force:
    """The force that calls `field`, whose fixed point is `rest` (2 m,); see `_Sampled`."""
    (r, m), at_rest = vectors.shape, field.jacobians(rest[None])[0]
    large = field.rhs, field.jacobian, field.data, field.indptr[m:], field.indices, at_rest
    data = pack(_Sampled(*large, vectors, vectors.T, tests, linear))
    functions = c_function(_sampled).address, c_function(_sampled_tangent).address
    return Force(*functions, data, *_full_pattern(r, 2 * r), (field,))


def _full_pattern(rows: int, columns: int) -> tuple[Array, Array]:
    return columns * np.arange(rows + 1), np.tile(np.arange(columns), rows)


@kernel
def _evaluate(table: Array, x: Any, origin: Array, out: Any) -> int:
    """out = table @ (as many monomials of x - origin as the table has columns)."""
    n, count = len(origin), table.shape[1]
    powers = np.empty(count)
    powers[0] = 1.0
    for j in range(n):
        powers[j + 1] = x[j] - origin[j]
    # Each degree is the last one's monomials from variable i on, times variable i.
    start, end, filled = 1, n + 1, n + 1
    for degree in range(2, 4):
        if filled == count:
            break
        for i in range(n):
            for k in range(start, end):
                powers[filled + k - start] = powers[i + 1] * powers[k]
            filled += end - start
            start += 1 if degree == 2 else n - i
        end = filled
    for i in range(len(table)):
        row, total = table[i], 0.0
        for k in range(count):
            total += row[k] * powers[k]
        out[i] = total
    return OK


def _polynomial(x: Any, u: Any, data: Any, out: Any) -> int:
    force = unpack(_Polynomial, data)
    return _evaluate(force.values, x, force.origin, out)


def _polynomial_tangent(x: Any, u: Any, data: Any, out: Any) -> int:
    force = unpack(_Polynomial, data)
    return _evaluate(force.slopes, x, force.origin, out)


@kernel
def _lifted(vectors: Array, x: Any) -> Array:
    r, m = vectors.shape
    state = np.zeros(2 * m)
    for j in range(2 * r):
        half, vector, size = state[m * (j // r) :], vectors[j % r], x[j]
        for i in range(m):
            half[i] += size * vector[i]
    return state


def _sampled(x: Any, u: Any, data: Any, out: Any) -> int:
    force = unpack(_Sampled, data)
    r, m = force.vectors.shape
    rates = np.empty(2 * m)
    status = call(force.rhs, _lifted(force.vectors, x), numba.carray(u, 0), force.data, rates)
    net = rates[m:]
    for j in range(r):
        test, total = force.tests[j], 0.0
        for i in range(m):
            total += test[i] * net[i]
        for k in range(force.linear.shape[1]):
            total += force.linear[j, k] * (x[k] if k < 2 * r else u[k - 2 * r])
        out[j] = -total
    return status


def _sampled_tangent(x: Any, u: Any, data: Any, out: Any) -> int:
    force = unpack(_Sampled, data)
    r, m = force.vectors.shape
    entries, row = np.empty(len(force.at_rest)), np.empty(2 * r)
    state = _lifted(force.vectors, x)
    status = call(force.jacobian, state, numba.carray(u, 0), force.data, entries)
    tangent = numba.carray(out, (r, 2 * r))
    for k in range(2 * r * r):
        out[k] = 0.0
    for i in range(m):
        changed = False  # a local nonlinearity leaves most rows as they are at rest
        for k in range(force.indptr[i], force.indptr[i + 1]):
            change, column = entries[k] - force.at_rest[k], np.int64(force.indices[k])
            if change != 0:
                if not changed:
                    changed = True
                    for j in range(2 * r):
                        row[j] = 0.0
                half, shapes = row[r * (column // m) :], force.columns[column % m]
                for j in range(r):
                    half[j] += change * shapes[j]
        for j in range(r if changed else 0):
            weight, target = force.tests[j, i], tangent[j]
            for k in range(2 * r):
                target[k] -= weight * row[k]
    return status
