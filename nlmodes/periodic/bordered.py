"""The linear solver of every periodic problem: GMRES on L with k more unknowns and equations.

    L h + sum_j s_j columns_j = r,        rows_i . h + sum_j corner_ij s_j = rho_i

L itself may be singular. The border, r and rho are all real or all complex. The preconditioner
acts on the left, with the border eliminated exactly, so tolerances bear on the error of the
solution. That is measured on one flat vector of h and s, each times its weight.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg import gmres
from nlmodes.linalg.gmres import MAX_ITERATIONS as MAX_ITERATIONS
from nlmodes.native.kernels import any_int, is_finite, kernel
from nlmodes.periodic.inverse import Factors, precondition, refresh
from nlmodes.periodic.operator import Operator, apply, apply_split, joined, split


class Border(NamedTuple):
    columns: Array  #: (k, N, n)
    rows: Array  #: (k, N, n)
    corner: Array  #: (k, k)
    weights: Array  #: (k,), real: of each s in the norm


class Bordered(NamedTuple):
    """A system that is ready for any number of right sides."""

    operator: Operator
    factors: Factors
    border: Border
    weights: Array  #: (n,), of each state in the norm
    lifted: Array  #: (k, N n), the preconditioned columns
    inverse: Array  #: (k, k), of the Schur complement


@kernel
def _inverted(matrix: Array) -> Array:
    """Gauss-Jordan on a tiny matrix, which is overwritten. A singular one raises nothing."""
    k = len(matrix)
    out = np.zeros_like(matrix)
    for i in range(k):
        out[i, i] = 1
    for i in range(k):
        best = i
        for row in range(i, k):
            best = row if abs(matrix[row, i]) > abs(matrix[best, i]) else best
        shrink = (
            matrix[best, i].conjugate() * (1 / abs(matrix[best, i])) * (1 / abs(matrix[best, i]))
        )
        for each in matrix, out:
            for j in range(k):
                each[best, j], each[i, j] = each[i, j], each[best, j] * shrink
        for row in range(k):
            factor = matrix[row, i] * (row != i)
            for j in range(k):
                matrix[row, j] -= factor * matrix[i, j]
                out[row, j] -= factor * out[i, j]
    return out


@kernel
def prepare(operator: Operator, factors: Factors, border: Border, weights: Array) -> Bordered:
    """This does not read the Jacobian. Call it again whenever `refresh` changes the factors."""
    columns, rows, (k, count, n) = border.columns, border.rows, border.columns.shape
    lifted, schur = np.empty((k, count * n), columns.dtype), border.corner.copy()
    for j in range(k):
        column = joined(
            precondition(factors, split(columns[j]), operator.transpose), columns[j]
        ).ravel()
        for i in range(len(column)):
            lifted[j, i] = column[i]
        for i in range(k):
            schur[i, j] -= np.dot(rows[i].ravel(), column)
    return Bordered(operator, factors, border, weights, lifted, _inverted(schur))


@kernel
def _eliminate(system: Bordered, y: Array, rho: Array, known: Array, out: Array) -> None:
    """Finish preconditioning (r + columns known, rho), given y for r. Overwrites y and rho."""
    border, weights, lifted, (count, n) = system.border, system.weights, system.lifted, y.shape
    flat = y.ravel()
    for i in range(len(rho)):
        rho[i] -= np.dot(border.rows[i].ravel(), flat)
    for i in range(len(rho)):
        s = np.dot(system.inverse[i], rho)
        for j in range(len(flat)):
            flat[j] -= s * lifted[i, j]
        out[len(flat) + i] = (s + known[i]) * border.weights[i]
    for k in range(count):
        for i in range(n):
            out[np.uint64(k * n + i)] = y[k, i] * weights[i]


@kernel
def preconditioned(system: Bordered, r: Array, rho: Array) -> Array:
    """The flat, weighted vector that the preconditioner makes of a right side."""
    y = joined(precondition(system.factors, split(r), system.operator.transpose), r)
    out = np.empty(r.size + len(rho), r.dtype)
    _eliminate(system, y, rho.copy(), np.zeros_like(rho), out)
    return out


@kernel
def unpacked(system: Bordered, vector: Array) -> tuple[Array, Array]:
    """h and s from a flat, weighted vector."""
    (k, count, n), weights = system.border.rows.shape, system.weights
    h, s, sizes = np.empty((count, n), vector.dtype), np.empty(k, vector.dtype), np.empty(n)
    for i in range(n):
        sizes[i] = 1 / weights[i]
    for j in range(count):
        for i in range(n):
            h[j, i] = vector[np.uint64(j * n + i)] * sizes[i]
    for j in range(k):
        s[j] = vector[count * n + j] * (1 / system.border.weights[j])
    return h, s


@kernel
def product(system: Bordered, h: Array, s: Array) -> tuple[Array, Array]:
    """The left sides of both equations."""
    r, rho, border = apply(system.operator, h), np.empty_like(s), system.border
    flat = r.ravel()
    for j in range(len(s)):
        rho[j] = np.dot(border.rows[j].ravel(), h.ravel()) + np.dot(border.corner[j], s)
        column = border.columns[j].ravel()
        for i in range(len(flat)):
            flat[i] += s[j] * column[i]
    return r, rho


@kernel
def iterate(system: Bordered, right: Array, atol: float) -> tuple[Array, int]:
    """GMRES on a `preconditioned` right side. Returns the weighted solution and the iterations.

    MAX_ITERATIONS of them mean that `atol` was not met.
    """
    operator, factors, rows = system.operator, system.factors, system.border.rows
    space, used = gmres.space_for(right, any_int(MAX_ITERATIONS)), any_int(0)
    left, rho = gmres.extend(space, used), np.empty(len(rows), right.dtype)
    while left > (atol if used else 0.0) and used < MAX_ITERATIONS:
        h, s = unpacked(system, space.basis[used])
        for i in range(len(rho)):
            rho[i] = np.dot(rows[i].ravel(), h.ravel())
        y = joined(precondition(factors, apply_split(operator, split(h)), operator.transpose), h)
        used += 1
        # The preconditioner holds the border's columns exactly, so s comes back as it is.
        _eliminate(system, y, rho, s, space.basis[used])
        left = gmres.extend(space, used)
    factors.age[0] += used
    if not is_finite(left):
        return np.full_like(right, np.nan), MAX_ITERATIONS
    return gmres.solution(space, used), used


@kernel
def solve(
    operator: Operator,
    factors: Factors,
    border: Border,
    r: Array,
    rho: Array,
    weights: Array,
    rtol: float,
    atol: float,
) -> tuple[Array, Array, int]:
    """h (N, n), s (k,) and the iterations, to the looser of the two tolerances."""
    refresh(operator, factors)
    system = prepare(operator, factors, border, weights)
    right = preconditioned(system, r, rho)
    found, used = iterate(system, right, max(atol, rtol * gmres.length(right)))
    h, s = unpacked(system, found)
    return h, s, used
