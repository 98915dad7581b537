"""The linearised equations of a periodic orbit, which are never formed as a matrix.

    L h = J(theta) h - omega E dh/dtheta - shift E h + sum_r a_r (b_r . h)

h is a real or complex function, given by its Hartley coefficients (2H + 1, n). The plain transpose
of L is the adjoint problem, since the sum of W h over the coefficients is the mean of W . h.

Inside, a function is `split` into the real array (parts, n, 2H + 1). All work is then real, is
compiled once for both kinds of function, and has the phase or harmonic as its innermost loop.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel
from nlmodes.native.rows import add_product, row
from nlmodes.periodic import hartley
from nlmodes.periodic.hartley import Compressed as Compressed
from nlmodes.systems.field import VectorField


class Operator(NamedTuple):
    synthesis: Array  #: (N, N), from coefficients to samples, with N = 2H + 1
    jacobian: Compressed  #: with entries (nnz, N), a column for each phase
    mass: Compressed  #: E; one with no rows stands for the identity
    omega: float
    shift: complex
    a: Array  #: (r, n), complex
    b: Array
    transpose: bool


def compressed_mass(field: VectorField) -> Compressed:
    """E as kernels take it."""
    if field.mass is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    mass = field.mass
    return mass.indptr.astype(np.int64), mass.indices.astype(np.int64), mass.data.astype(float)


def mass_entries(field: VectorField) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the stored entries of E."""
    if field.mass is None:
        return np.arange(field.n_states), np.arange(field.n_states), np.ones(field.n_states)
    mass = field.mass.tocoo()
    return mass.row.astype(np.int64), mass.col.astype(np.int64), mass.data.astype(float)


def jacobian_rows(field: VectorField) -> Array:
    """The row of each entry of J, as `field.indices` is its column."""
    return np.arange(field.n_states).repeat(np.diff(field.indptr))


def linearised(
    field: VectorField,
    x: Array,
    u: Array | None,
    omega: float,
    shift: complex = 0.0,
    low_rank: tuple[Array, Array] | None = None,
    transpose: bool = False,
) -> Operator:
    """L for the orbit with samples x (N, n) and u (N, n_inputs). `low_rank` is (a, b)."""
    jacobian = field.indptr, field.indices, np.ascontiguousarray(field.jacobians(x, u).T)
    a, b = np.zeros((2, 0, field.n_states), complex) if low_rank is None else low_rank
    a, b = np.ascontiguousarray(a, complex), np.ascontiguousarray(b, complex)
    synthesis, mass = hartley.transforms(len(x) // 2)[0], compressed_mass(field)
    return Operator(synthesis, jacobian, mass, float(omega), complex(shift), a, b, bool(transpose))


@kernel
def _split(flat: Array, n: int) -> Array:
    parts = flat.shape[1] // n
    out = np.empty((parts, n, len(flat)))
    for part in range(parts):
        for i in range(n):
            for k in range(len(flat)):
                out[part, i, k] = flat[k, np.uint64(parts * i + part)]
    return out


@kernel
def _join(x: Array, flat: Array) -> None:
    parts, n, count = x.shape
    for part in range(parts):
        for i in range(n):
            for k in range(count):
                flat[k, np.uint64(parts * i + part)] = x[part, i, k]


@kernel
def split(h: Array) -> Array:
    return _split(h.view(np.float64), h.shape[1])


@kernel
def joined(x: Array, like: Array) -> Array:
    """The inverse of `split`, with the shape and type of `like`."""
    out = np.empty_like(like)
    _join(x, out.view(np.float64))
    return out


@kernel
def to_samples(synthesis: Array, x: Array) -> Array:
    return np.dot(x.reshape(-1, len(synthesis)), synthesis.T).reshape(x.shape)


@kernel
def from_samples(synthesis: Array, samples: Array) -> Array:
    out = np.dot(samples.reshape(-1, len(synthesis)), synthesis)
    flat, shrink = out.ravel(), 1 / len(synthesis)
    for i in range(len(flat)):
        flat[i] *= shrink
    return out.reshape(samples.shape)


@kernel
def times_mass(mass: Compressed, x: Array, transpose: bool) -> Array:
    """E x for a split x, which is x itself if E is the identity."""
    indptr, indices, entries = mass
    if len(indptr) == 0:
        return x
    out = np.zeros(x.shape)
    for part in range(len(x)):
        for i in range(x.shape[1]):
            for entry in range(indptr[i], indptr[i + 1]):
                to, of = (indices[entry], i) if transpose else (i, indices[entry])
                add_product(x.shape[2], row(out, part, to), entries[entry], row(x, part, of))
    return out


@kernel
def subtract_rates(
    mass: Compressed, omega: float, shift: complex, transpose: bool, x: Array, out: Array
) -> None:
    """out -= (omega E d/dtheta + shift E) x, or the same with that operator's transpose."""
    weighted, (parts, n, count) = times_mass(mass, x, transpose), x.shape
    omega, top = -omega if transpose else omega, count // 2
    for part in range(parts):
        other, turn = np.uint64(parts - 1 - part), (parts - 1) * (2 * part - 1) * shift.imag
        for i in range(n):
            for k in range(count):
                rate = omega * (k - top) * weighted[part, i, np.uint64(count - 1 - k)]
                rate -= shift.real * weighted[part, i, k] + turn * weighted[other, i, k]
                out[part, i, k] += rate


@kernel
def _add_low_rank(a: Array, b: Array, x: Array, out: Array) -> None:
    parts, n, count = x.shape
    for r in range(len(a)):
        share = np.zeros((2, count))
        for part in range(parts):
            for i in range(n):
                weight = b[r, i] * (1j if part else 1 + 0j)
                for k in range(count):
                    share[0, k] += weight.real * x[part, i, k]
                    share[1, k] += weight.imag * x[part, i, k]
        for part in range(parts):
            for i in range(n):
                weight = a[r, i] * (-1j if part else 1 + 0j)
                for k in range(count):
                    out[part, i, k] += weight.real * share[0, k] - weight.imag * share[1, k]


@kernel
def apply_split(operator: Operator, x: Array) -> Array:
    synthesis, (indptr, indices, entries), mass, omega, shift, a, b, transpose = operator
    samples, products = to_samples(synthesis, x), np.zeros(x.shape)
    for i in range(x.shape[1]):
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            to, of = (indices[entry], i) if transpose else (i, indices[entry])
            for part in range(len(x)):
                total = row(products, part, to)
                add_product(x.shape[2], total, row(entries, entry), row(samples, part, of))
    out = from_samples(synthesis, products)
    subtract_rates(mass, omega, shift, transpose, x, out)
    if len(a):
        _add_low_rank(b if transpose else a, a if transpose else b, x, out)
    return out


@kernel
def apply(operator: Operator, h: Array) -> Array:
    """L h, for h (N, n) in C order. A real h gets the real part."""
    return joined(apply_split(operator, split(h)), h)
