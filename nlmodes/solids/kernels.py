"""What is done at each point of integration, and the adding of cells into a matrix.

A gradient is held as three vectors: row j is the derivative of the displacement, or of the
position, along X_j. Strains and stresses have the Voigt order xx, yy, zz, yz, xz, xy, and the
shear strains are doubled.
"""

from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel


@kernel
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _rows(m: Array, p: int, b: int) -> Any:
    return (
        (m[p, 0, b], m[p, 1, b], m[p, 2, b]),
        (m[p, 3, b], m[p, 4, b], m[p, 5, b]),
        (m[p, 6, b], m[p, 7, b], m[p, 8, b]),
    )


@kernel
def _strain(f: Any, h: Any) -> Any:
    """The symmetric part of F^T H."""
    return (
        _dot(f[0], h[0]),
        _dot(f[1], h[1]),
        _dot(f[2], h[2]),
        _dot(f[1], h[2]) + _dot(f[2], h[1]),
        _dot(f[0], h[2]) + _dot(f[2], h[0]),
        _dot(f[0], h[1]) + _dot(f[1], h[0]),
    )


@kernel
def _row_times(c: Array, i: int, e: Any) -> float:
    normal = c[i, 0] * e[0] + c[i, 1] * e[1] + c[i, 2] * e[2]
    return normal + c[i, 3] * e[3] + c[i, 4] * e[4] + c[i, 5] * e[5]


@kernel
def _times(c: Array, e: Any) -> Any:
    return (
        _row_times(c, 0, e),
        _row_times(c, 1, e),
        _row_times(c, 2, e),
        _row_times(c, 3, e),
        _row_times(c, 4, e),
        _row_times(c, 5, e),
    )


@kernel
def _piola(f: Any, s: Any, i: int) -> Any:
    """Row i of F S."""
    row = f[0][i], f[1][i], f[2][i]
    return (
        _dot(row, (s[0], s[5], s[4])),
        _dot(row, (s[5], s[1], s[3])),
        _dot(row, (s[4], s[3], s[2])),
    )


@kernel
def shape_gradients(jacobians: Array, slopes: Array, out: Array, determinants: Array) -> None:
    """From dX/d(reference) (cells, 3 q, 3) and reference slopes (q, 3, k), fill the gradients of
    the shape functions (cells, 3 q, k) and the Jacobian determinants (cells, q)."""
    for cell in range(len(out)):
        for q in range(len(slopes)):
            m = jacobians[cell]
            a = m[3 * q, 0], m[3 * q, 1], m[3 * q, 2]
            b = m[3 * q + 1, 0], m[3 * q + 1, 1], m[3 * q + 1, 2]
            c = m[3 * q + 2, 0], m[3 * q + 2, 1], m[3 * q + 2, 2]
            bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
            determinants[cell, q] = volume = _dot(a, bc)
            for j in range(3):
                row = bc[j] / volume, ca[j] / volume, ab[j] / volume
                for n in range(slopes.shape[2]):
                    along = slopes[q, 0, n], slopes[q, 1, n], slopes[q, 2, n]
                    out[cell, 3 * q + j, n] = _dot(row, along)


@kernel
def added_stress(
    H: Array, F: Array, S: Array, stiffness: Array, weights: Array, linear: float
) -> None:
    """Replace each gradient H (p, 9, b) by the weighted first Piola stress that it adds to the
    state F (p, 9, 1), S (p, 6). The part linear in H is multiplied by `linear`."""
    for p in range(len(H)):
        f, w = _rows(F, p, 0), weights[p]
        s0 = S[p, 0], S[p, 1], S[p, 2], S[p, 3], S[p, 4], S[p, 5]
        for b in range(H.shape[2]):
            h = _rows(H, p, b)
            s1, s2 = _times(stiffness, _strain(f, h)), _times(stiffness, _strain(h, h))
            on_h = _sum(_sum(s1, 0.5, s2), linear, s0)
            on_f = _sum(s2, 2 * linear, s1)
            for i in range(3):
                first, second = _piola(h, on_h, i), _piola(f, on_f, i)
                for j in range(3):
                    H[p, 3 * j + i, b] = w * (first[j] + 0.5 * second[j])


@kernel
def _sum(a: Any, c: float, b: Any) -> Any:
    return (
        a[0] + c * b[0],
        a[1] + c * b[1],
        a[2] + c * b[2],
        a[3] + c * b[3],
        a[4] + c * b[4],
        a[5] + c * b[5],
    )


@kernel
def pair_strains(H: Array, root: Array, out: Array) -> None:
    """For gradients H (r, 9, p), fill out (r (r + 1) / 2, 6, p) with root @ sym(H_j^T H_i), for
    the pairs j <= i in the order of `numpy.tril_indices`."""
    for i in range(len(H)):
        for j in range(i + 1):
            target = out[i * (i + 1) // 2 + j]
            for p in range(H.shape[2]):
                strain = _times(root, _strain(_rows(H, j, p), _rows(H, i, p)))
                for s in range(6):
                    target[s, p] = strain[s]


@kernel
def add_rows(values: Array, rows: Array, out: Array) -> None:
    """out[rows] += values, where a row may come more than once."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            out[rows[i], j] += values[i, j]


@kernel
def add_matrices(values: Array, numbers: Array, indptr: Array, indices: Array, out: Array) -> None:
    """Add matrices (cells, d k, d k), ordered by direction and then node, to CSR entries.

    numbers (cells, k, d) holds each unknown's row, or -1. A node's rows are consecutive and have
    one sorted pattern.
    """
    k, d = numbers.shape[1:]
    first = np.empty(k, np.int64)
    for cell in range(len(values)):
        for a in range(k):
            first[a] = -1
            for i in range(d):
                if first[a] < 0:
                    first[a] = numbers[cell, a, i]
        for a in range(k):
            for b in range(k):
                if first[a] < 0 or first[b] < 0:
                    continue
                low, high = indptr[first[a]], indptr[first[a] + 1]
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if indices[middle] <= first[b] else (low, middle)
                offset = low - indptr[first[a]] - first[b]
                for i in range(d):
                    for j in range(d):
                        row, column = numbers[cell, a, i], numbers[cell, b, j]
                        if row >= 0 and column >= 0:
                            out[indptr[row] + offset + column] += values[cell, i * k + a, j * k + b]
