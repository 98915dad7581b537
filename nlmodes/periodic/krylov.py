"""The linear solver of every periodic problem: bordered, preconditioned GMRES.

The operator acts on Fourier coefficients c (2H + 1, n) as

    L c = analysis(J(theta) synthesis(c)) - shift_k E c + sum_r a_r (b_r . c)

and is never formed. It is compiled, unlike SciPy's GMRES, because one iteration on a small model
takes microseconds.
"""

from typing import TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.systems.native import kernel

#: A CSR (or CSC) matrix: (indptr, indices, entries).
Compressed: TypeAlias = tuple[Array, Array, Array]
#: (synthesis, analysis, J with a row of entries for each phase, E, shifts, a, b)
Operator: TypeAlias = tuple[Array, Array, Compressed, Compressed, Array, Array, Array]
#: (L, U, row order, column order, row scales, column scales) of a matrix of equal blocks
SparseLU: TypeAlias = tuple[Compressed, Compressed, Array, Array, Array, Array]
#: (the inverse of each harmonic's block, or else their SparseLU; then what `precondition` needs
#: for a first solve at each phase: its SparseLU and (shift_k - sigma), which may be empty)
Factors: TypeAlias = tuple[Array, SparseLU, SparseLU, Array]
#: (column, row, corner, weight of the extra unknown in norms)
Border: TypeAlias = tuple[Array, Array, complex, float]

MAX_ITERATIONS = 80
_FEW_STATES = 6  # up to which a call of BLAS costs more than the product


@kernel
def _add_product(
    indptr: Array, indices: Array, entries: Array, x: Array, out: Array, transpose: bool
) -> None:
    if transpose:
        for i in range(len(x)):
            value = x[i]
            for entry in range(indptr[i], indptr[i + 1]):
                weight = entries[entry]
                out[np.uint64(indices[entry])] += complex(weight * value.real, weight * value.imag)
    else:
        for i in range(len(x)):
            real, imag = 0.0, 0.0
            for entry in range(indptr[i], indptr[i + 1]):
                value = x[np.uint64(indices[entry])]
                real += entries[entry] * value.real
                imag += entries[entry] * value.imag
            out[i] += complex(real, imag)


@kernel
def times_mass(mass: Compressed, c: Array, transpose: bool) -> Array:
    """E c for each harmonic. An E without entries stands for the identity."""
    if len(mass[2]) == 0:
        return c.copy()
    out = np.zeros_like(c)
    for k in range(len(c)):
        _add_product(mass[0], mass[1], mass[2], c[k], out[k], transpose)
    return out


@kernel
def dot(a: Array, b: Array) -> complex:
    """The plain bilinear product of two arrays of one shape."""
    return np.dot(a.ravel(), b.ravel())


@kernel
def norm(c: Array, weights: Array) -> float:
    total = 0.0
    for k in range(c.shape[0]):
        for i in range(c.shape[1]):
            total += (c[k, i].real ** 2 + c[k, i].imag ** 2) * weights[i] ** 2
    return np.sqrt(total)


@kernel
def apply(operator: Operator, c: Array, transpose: bool) -> Array:
    """L c, or the plain transpose of L times c."""
    synthesis, analysis, jacobian, mass, shifts, a, b = operator
    samples = np.dot(analysis.T, c) if transpose else np.dot(synthesis, c)
    products = np.zeros_like(samples)
    for j in range(len(samples)):
        _add_product(jacobian[0], jacobian[1], jacobian[2][j], samples[j], products[j], transpose)
    out = np.dot(synthesis.T, products) if transpose else np.dot(analysis, products)
    weighted = times_mass(mass, c, transpose)
    if transpose:
        a, b = b, a
    for k in range(len(c)):
        for i in range(c.shape[1]):
            out[k, i] -= shifts[k] * weighted[k, i]
        for r in range(len(a)):
            share = np.dot(b[r], c[k])
            for i in range(c.shape[1]):
                out[k, i] += share * a[r, i]
    return out


@kernel
def _substitute(factor: Compressed, y: Array, upper: bool, transpose: bool) -> None:
    """Solve in place with a CSC triangle whose diagonal holds the reciprocal pivots."""
    indptr, indices, entries = factor
    size = len(y)
    for step in range(size):
        j = size - 1 - step if upper != transpose else step
        start, stop = indptr[j] + (not upper), indptr[j + 1] - upper
        pivot = entries[stop] if upper else entries[start - 1]
        if transpose:
            total = y[j]
            for entry in range(start, stop):
                total -= entries[entry] * y[np.uint32(indices[entry])]
            y[j] = total * pivot
        else:
            value = y[j] * pivot
            y[j] = value
            for entry in range(start, stop):
                y[np.uint32(indices[entry])] -= entries[entry] * value


@kernel
def _sparse_solve(lu: SparseLU, r: Array, transpose: bool) -> Array:
    lower, upper, row_order, column_order, before, after = lu
    if transpose:
        row_order, column_order, before, after = column_order, row_order, after, before
    count, n = r.shape
    y, out = np.empty(r.size, np.complex128), np.empty_like(r)
    for k in range(count):
        for i in range(n):
            y[row_order[k * n + i]] = r[k, i] * before[i]
    _substitute(upper if transpose else lower, y, transpose, transpose)
    _substitute(lower if transpose else upper, y, not transpose, transpose)
    for k in range(count):
        for i in range(n):
            out[k, i] = y[column_order[k * n + i]] * after[i]
    return out


@kernel
def precondition(operator: Operator, factors: Factors, r: Array, transpose: bool) -> Array:
    """Roughly the inverse of L, or of its transpose, times r. See `preconditioner`."""
    inverses, harmonic, pointwise, gaps = factors
    if len(inverses):
        out = np.empty_like(r)
        for k in range(len(r)):
            block = inverses[k]
            if len(block) > _FEW_STATES:
                np.dot(block.T, r[k], out[k]) if transpose else np.dot(block, r[k], out[k])
                continue
            for i in range(len(block)):
                total = 0j
                for j in range(len(block)):
                    total += (inverses[k, j, i] if transpose else inverses[k, i, j]) * r[k, j]
                out[k, i] = total
        return out
    if len(gaps) == 0:
        return _sparse_solve(harmonic, r, transpose)
    synthesis, analysis = operator[0], operator[1]
    samples = np.dot(analysis.T, r) if transpose else np.dot(synthesis, r)
    samples = _sparse_solve(pointwise, samples, transpose)
    static = np.dot(synthesis.T, samples) if transpose else np.dot(analysis, samples)
    out = _sparse_solve(harmonic, times_mass(operator[3], static, transpose), transpose)
    for k in range(len(r)):
        for i in range(r.shape[1]):
            out[k, i] = static[k, i] + gaps[k] * out[k, i]
    return out


@kernel
def _rotate(column: Array, cosines: Array, sines: Array, last: int) -> None:
    """Bring a new column of the Hessenberg matrix to triangular form."""
    for i in range(last):
        top = cosines[i].conjugate() * column[i] + sines[i] * column[i + 1]
        column[i + 1] = cosines[i] * column[i + 1] - sines[i] * column[i]
        column[i] = top
    length = np.hypot(abs(column[last]), column[last + 1].real)
    cosines[last], sines[last] = column[last] * (1 / length), column[last + 1].real / length
    column[last] = length


@kernel
def solve(
    operator: Operator,
    factors: Factors,
    transpose: bool,
    border: Border,
    r: Array,
    rho: complex,
    weights: Array,
    rtol: float,
    atol: float,
) -> tuple[Array, complex, int]:
    """Solve L c + column s = r and row . c + corner s = rho. Returns c, s and the iterations.

    The preconditioner is applied on the left, so the tolerances bear on the error of c in the
    norm with `weights`. MAX_ITERATIONS iterations mean that they were not met.
    """
    column, row, corner, extra_weight = border
    count, n = r.shape
    lifted = precondition(operator, factors, column, transpose)
    pivot = corner - dot(row, lifted)
    inverse_pivot = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
    basis = np.empty((MAX_ITERATIONS + 1, r.size + 1), np.complex128)
    triangle = np.empty((MAX_ITERATIONS, MAX_ITERATIONS + 1), np.complex128)
    cosines, sines = np.empty(MAX_ITERATIONS, np.complex128), np.empty(MAX_ITERATIONS)
    misfit = np.zeros(MAX_ITERATIONS + 1, np.complex128)
    sizes = 1 / weights
    c = np.zeros_like(r)
    used = 0
    while True:
        y = precondition(operator, factors, r, transpose)
        s = (rho - dot(row, y)) * inverse_pivot
        vector = basis[used]
        for k in range(count):
            for i in range(n):
                vector[k * n + i] = (y[k, i] - s * lifted[k, i]) * weights[i]
        vector[-1] = s * extra_weight
        for j in range(used):
            share = np.vdot(basis[j], vector)
            triangle[used - 1, j] = share
            for i in range(len(vector)):
                vector[i] -= share * basis[j, i]
        length = np.sqrt(np.vdot(vector, vector).real)
        if not np.isfinite(length):
            return np.full_like(c, np.nan), complex(np.nan), MAX_ITERATIONS
        if used == 0:
            misfit[0] = length
            atol = max(atol, rtol * length)
            if length == 0:
                return c, 0j, 0
        else:
            triangle[used - 1, used] = length
            _rotate(triangle[used - 1], cosines, sines, used - 1)
            misfit[used] = -sines[used - 1] * misfit[used - 1]
            misfit[used - 1] *= cosines[used - 1].conjugate()
            if abs(misfit[used]) <= atol or used == MAX_ITERATIONS:
                break
        shrink = 1 / length
        for i in range(len(vector)):
            vector[i] *= shrink
        for k in range(count):
            for i in range(n):
                c[k, i] = vector[k * n + i] * sizes[i]
        s = vector[-1] * (1 / extra_weight)
        r = apply(operator, c, transpose)
        for k in range(count):
            for i in range(n):
                r[k, i] += s * column[k, i]
        rho = dot(row, c) + corner * s
        used += 1
    for j in range(used - 1, -1, -1):
        misfit[j] *= 1 / triangle[j, j].real
        for i in range(j):
            misfit[i] -= triangle[j, i] * misfit[j]
    solution = np.dot(misfit[:used], basis[:used])
    for k in range(count):
        for i in range(n):
            c[k, i] = solution[k * n + i] * sizes[i]
    return c, solution[-1] * (1 / extra_weight), used
