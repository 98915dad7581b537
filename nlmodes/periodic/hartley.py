"""The linear problem of a real periodic orbit, in real arithmetic.

A real function is the sum of h_k (cos k theta + sin k theta) for k = -H..H, with the Hartley
coefficients h = Re c - Im c. They have the shape and the norm of the Fourier coefficients c, and
make an iteration several times cheaper than in `krylov`, whose Floquet problems are complex.
"""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier, krylov
from nlmodes.periodic.krylov import MAX_ITERATIONS, Compressed
from nlmodes.systems.native import kernel

#: L h = analysis(J(theta) synthesis(h)) - omega E dh/dtheta, as (synthesis, analysis, J with a
#: column of entries for each phase, E).
Operator: TypeAlias = tuple[Array, Array, Compressed, Compressed]
#: What `krylov.precondition` needs: its factors, the complex synthesis and analysis, and E.
Factors: TypeAlias = tuple[krylov.Factors, Array, Array, Compressed]
#: The last row of a bordered system, and what the preconditioner makes of its last column:
#: (row, corner, lifted column, weights of the states, weight of the extra unknown).
Border: TypeAlias = tuple[Array, float, Array, Array, float]


def to_fourier(h: Array) -> Array:
    return h * (0.5 - 0.5j) + fourier.mirrored(h) * (0.5 + 0.5j)


@lru_cache(maxsize=64)
def _waves(harmonics: int, count: int) -> Array:
    phases = np.outer(fourier.angles(count), np.arange(-harmonics, harmonics + 1))
    return np.cos(phases) + np.sin(phases)


def sampled(h: Array, count: int) -> Array:
    """Values at `fourier.angles(count)`."""
    return _waves(h.shape[-2] // 2, count) @ h


def transforms(harmonics: int) -> tuple[Array, Array]:
    """The matrices from coefficients to samples at 2H + 1 phases, and back."""
    synthesis = _waves(harmonics, 2 * harmonics + 1)
    return synthesis, np.ascontiguousarray(synthesis.T) / len(synthesis)


@kernel
def subtract_rate(mass: Compressed, h: Array, omega: float, out: Array) -> None:
    """out -= omega E dh/dtheta. An E without entries stands for the identity."""
    indptr, indices, entries = mass
    count, n = h.shape
    for k in range(count):
        factor, other = omega * (k - count // 2), np.uint64(count - 1 - k)
        if len(entries) == 0:
            for i in range(n):
                out[k, i] += factor * h[other, i]
            continue
        for i in range(n):
            total = 0.0
            for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total += entries[entry] * h[other, np.uint64(indices[entry])]
            out[k, i] += factor * total


@kernel
def apply(operator: Operator, omega: float, h: Array) -> Array:
    synthesis, analysis, (indptr, indices, entries), mass = operator
    samples = np.dot(h.T, synthesis.T)
    products = np.zeros_like(samples)
    for i in range(len(samples)):
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = np.uint64(indices[entry])
            for j in range(len(h)):
                products[i, j] += entries[entry, j] * samples[column, j]
    out = np.dot(analysis, products.T)
    subtract_rate(mass, h, omega, out)
    return out


@kernel
def _precondition_as_complex(factors: Factors, r: Array) -> None:
    count, n = r.shape
    c, (parts, synthesis, analysis, mass) = np.empty(r.shape, np.complex128), factors
    for k in range(count):
        for i in range(n):
            c[k, i] = r[k, i] * (0.5 - 0.5j) + r[count - 1 - k, i] * (0.5 + 0.5j)
    # Only the transforms and E are read. These types spare compiling the function a second time.
    operator = synthesis, analysis, (mass[0], mass[1], r), mass, c[0], c, c
    c = krylov.precondition(operator, parts, c, count < 0)
    for k in range(count):
        for i in range(n):
            r[k, i] = c[k, i].real - c[k, i].imag


@kernel
def precondition(factors: Factors, r: Array) -> None:
    """In place. Of dense blocks, only those of harmonics 0 and up are needed."""
    count, n = r.shape
    top, inverses = count // 2, factors[0][0]
    if len(inverses) == 0:
        _precondition_as_complex(factors, r)
        return
    # A block acts on h_-k - i h_k, which is (1 - i) c_k, as it does on c_k.
    blocks, given = inverses.view(np.float64), np.empty((2, 2 * n))
    for k in range(top, count):
        other = count - 1 - k
        for j in range(n):
            given[0, 2 * j], given[0, 2 * j + 1] = r[other, j], r[k, j]
            given[1, 2 * j], given[1, 2 * j + 1] = r[k, j], -r[other, j]
        for i in range(n):
            low = high = 0.0
            for j in range(2 * n):
                low += blocks[k, i, j] * given[0, j]
                high += blocks[k, i, j] * given[1, j]
            r[other, i], r[k, i] = low, high


@kernel
def eliminate(border: Border, y: Array, rho: float, out: Array) -> None:
    """Finish preconditioning the bordered right side (r, rho), given y for r. `out` is weighted."""
    row, corner, lifted, weights, extra_weight = border
    count, n = y.shape
    pivot = corner
    for k in range(count):
        for i in range(n):
            rho -= row[k, i] * y[k, i]
            pivot -= row[k, i] * lifted[k, i]
    s = rho / pivot
    for k in range(count):
        for i in range(n):
            out[np.uint64(k * n + i)] = (y[k, i] - s * lifted[k, i]) * weights[i]
    out[-1] = s * extra_weight


@kernel
def length(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return np.sqrt(total)


@kernel
def solve(
    operator: Operator, omega: float, factors: Factors, border: Border, basis: Array, atol: float
) -> tuple[Array, int]:
    """GMRES from the right side that `eliminate` put in basis[0]. The solution is weighted too.

    `basis` has MAX_ITERATIONS + 1 rows. That many iterations mean that `atol` was not met.
    """
    row, corner, lifted, weights, extra_weight = border
    (count, n), size = row.shape, basis.shape[1]
    triangle = np.empty((MAX_ITERATIONS, MAX_ITERATIONS + 1))
    cosines, sines, misfit = np.empty((3, MAX_ITERATIONS + 1))
    h, sizes, solution = np.empty((count, n)), 1 / weights, np.zeros(size)
    misfit[0] = left = length(basis[0])
    used = 0
    while left > 0 and used < MAX_ITERATIONS and (used == 0 or abs(misfit[used]) > atol):
        vector, new, column = basis[used], basis[used + 1], triangle[used]
        shrink = 1 / left
        for i in range(size):
            vector[i] *= shrink
        s = vector[-1] / extra_weight
        rho = corner * s
        for k in range(count):
            for i in range(n):
                h[k, i] = vector[np.uint64(k * n + i)] * sizes[i]
                rho += row[k, i] * h[k, i]
        y = apply(operator, omega, h)
        precondition(factors, y)
        for k in range(count):
            for i in range(n):
                y[k, i] += s * lifted[k, i]
        eliminate(border, y, rho, new)
        for j in range(used + 1):
            share = 0.0
            for i in range(size):
                share += basis[j, i] * new[i]
            for i in range(size):
                new[i] -= share * basis[j, i]
            column[j] = share
        column[used + 1] = left = length(new)
        krylov._rotate(column, cosines, sines, used)
        misfit[used + 1] = -sines[used] * misfit[used]
        misfit[used] *= cosines[used]
        used += 1
    if not np.isfinite(left):
        return np.full(size, np.nan), MAX_ITERATIONS
    for j in range(used - 1, -1, -1):
        misfit[j] /= triangle[j, j]
        for i in range(j):
            misfit[i] -= triangle[j, i] * misfit[j]
        for i in range(size):
            solution[i] += misfit[j] * basis[j, i]
    return solution, used
