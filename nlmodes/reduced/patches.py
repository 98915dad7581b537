"""Functions of (theta, q) in the form that is quickest to read.

The range of q is cut into pieces. On each, a function is a Fourier series in theta whose
coefficients are polynomials in t, which runs from 0 to 1. Fourier rows that are negligible on a
piece, as every other harmonic of a symmetric system is, are left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebvander

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import any_int, kernel
from nlmodes.native.lanes import NARROW, SCRATCH, WIDE, narrow_sum, padded, scratch, wide_sum
from nlmodes.native.records import Indices, Integers2, Packed, Reals, pack, unpack
from nlmodes.series import chebyshev

#: The most Fourier rows of a function, which must fit in scratch memory.
MOST_ROWS = SCRATCH - 1
_CELLS = 4  # for each piece, on average, which leaves a search a step or two


class _Layout(NamedTuple):
    columns: int
    terms: int  #: of each polynomial
    width: int  #: terms times columns, rounded up to a multiple of WIDE
    breaks: Reals
    cells: Indices  #: for equal parts of the range of q, the first piece that reaches into each
    cells_a_unit: float  #: of q
    pieces: Integers2  #: a row for each: its first entry in `rows`, their count, its first number
    rows: Indices  #: the Fourier rows in use, in increasing order on each piece
    numbers: Reals  #: for each row in use, `width` numbers: by power of t, then by column


@dataclass(frozen=True, eq=False)
class Patches:
    """Made by `from_panels`. Kernels read it with `evaluate`."""

    packed: Packed

    @property
    def work_size(self) -> int:
        """The length of the work array of `evaluate`."""
        return int(self.packed.record.width + NARROW)

    @property
    def cost(self) -> float:
        """The mean number of products in a look-up."""
        layout = self.packed.record
        return layout.width * np.average(layout.pieces[:, 1], weights=np.diff(layout.breaks))

    def __call__(self, y: Array, *, slopes: bool = False) -> Array:
        """Values (m, 1, columns) at each y = (q cos theta, q sin theta, ...).

        With `slopes` the shape is (m, 3, columns): values, d/dq and d/dtheta.
        """
        columns = self.packed.record.columns
        count = 3 if slopes else 1
        out = np.empty(len(y) * count * columns + NARROW)
        y = np.require(y, float, ["C", "W"])
        _sample(self.packed.address, y, slopes, np.empty(self.work_size), out)
        return out[:-NARROW].reshape(len(y), count, columns)


def from_panels(
    breaks: Array, panels: Sequence[Array], least: Array, pieces: int, terms: int
) -> Patches:
    """Cut each panel into `pieces`, with polynomials of so many `terms`.

    A panel holds Fourier rows at its Chebyshev nodes, shape (nodes, rows, columns). A row is left
    out where each of its columns is below `least` (columns,).
    """
    columns = panels[0].shape[2]
    width = -(-terms * columns // WIDE) * WIDE
    ends, used, blocks = [breaks[:1]], [], []
    for low, high, values in zip(breaks[:-1], breaks[1:], panels, strict=True):
        rows = np.flatnonzero((np.abs(values).max(axis=0) > least).any(axis=1))
        rows = rows if len(rows) else np.zeros(1, int)
        starts, to_chebyshev, to_powers = _conversions(len(values) - 1, pieces, terms)
        flat = values[:, rows].reshape(len(values), -1)
        # One matrix for both steps would lose seven digits at degree 10.
        powers = to_powers @ (to_chebyshev @ flat)
        powers[:, 0] = starts @ flat  # exact, for the zeros at rest
        block = np.zeros((pieces, len(rows), width))
        by_row = powers.reshape(pieces, terms, len(rows), columns).swapaxes(1, 2)
        block[..., : terms * columns] = by_row.reshape(pieces, len(rows), -1)
        ends.append(np.linspace(low, high, pieces + 1)[1:])
        used += [rows] * pieces
        blocks.append(block.ravel())
    counts = np.array([len(rows) for rows in used])
    first = np.cumsum(counts) - counts
    index = np.column_stack([first, counts, first * width])
    edges, rows = np.concatenate(ends), np.concatenate(used)
    starts = np.linspace(0, edges[-1], _CELLS * len(used) + 1)
    cells = np.searchsorted(edges[1:-1], starts * (1 - 1e-12)), (len(starts) - 1) / edges[-1]
    numbers = padded(np.concatenate(blocks))
    return Patches(pack(_Layout(columns, terms, width, edges, *cells, index, rows, numbers)))


@cache
def _conversions(degree: int, pieces: int, terms: int) -> tuple[Array, Array, Array]:
    """From a panel's samples to each piece's first value and Chebyshev series; thence to powers."""
    samples, t = chebyshev.nodes(0, pieces, degree), chebyshev.nodes(0, 1, terms - 1)
    values = np.array([chebyshev.interpolation(samples, piece + t) for piece in range(pieces)])
    to_powers = np.zeros((terms, terms))
    for k in range(terms):
        to_powers[: k + 1, k] = Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return values[:, 0], np.linalg.solve(chebvander(2 * t - 1, terms - 1), values), to_powers


@kernel
def polar(first: float, second: float) -> tuple[float, float, float]:
    """q, cos theta and sin theta. Where q squared would underflow, theta is 0."""
    q = np.sqrt(first * first + second * second)
    return (q, first / q, second / q) if q > 1e-150 else (q, 1.0, 0.0)


@kernel
def evaluate(
    address: int, q: float, cosine: float, sine: float, slopes: bool, work: Array, out: Array
) -> None:
    """Write the columns to `out` and, with `slopes`, d/dq and d/dtheta after them.

    Up to NARROW further entries of `out` are overwritten.
    """
    table = unpack(_Layout, address)
    cell = q * table.cells_a_unit
    piece = table.cells[np.uint64(cell) if cell < len(table.cells) else np.uint64(0)]
    while piece + 1 < len(table.pieces) and q >= table.breaks[piece + np.uint64(1)]:
        piece += np.uint64(1)
    after = piece + np.uint64(1)
    first, count, start = table.pieces[piece, 0], table.pieces[piece, 1], table.pieces[piece, 2]
    rows, stretch = table.rows[first:], 1 / (table.breaks[after] - table.breaks[piece])
    t = (q - table.breaks[piece]) * stretch

    waves, weights = numba.carray(scratch(), SCRATCH), numba.carray(scratch(), SCRATCH)
    powers = numba.carray(scratch(), SCRATCH)
    waves[0], c, s, c_before, s_before = 1.0, cosine, sine, 1.0, 0.0
    for k in range(1, (any_int(rows[count - 1]) + 1) // 2 + 1):
        waves[np.uint64(2 * k - 1)], waves[np.uint64(2 * k)] = c, s
        c, s, c_before, s_before = 2 * cosine * c - c_before, 2 * cosine * s - s_before, c, s
    powers[0] = power = 1.0
    for p in range(1, table.terms):
        power *= t
        powers[np.uint64(p)] = power

    columns, terms, width = table.columns, table.terms, table.width
    for j in range(count):
        weights[j] = waves[rows[j]]
    for at in range(0, width, WIDE):
        wide_sum(weights, count, table.numbers, start + at, width, work, at)
    for at in range(0, columns, NARROW):
        narrow_sum(powers, terms, work, at, columns, out, at)
    if not slopes:
        return
    for p in range(1, terms):
        weights[p - 1] = p * stretch * powers[p - 1]
    for at in range(0, columns, NARROW):
        narrow_sum(weights, terms - 1, work, columns + at, columns, out, columns + at)
    for j in range(count):
        row = any_int(rows[j])
        k = (row + 1) // 2
        weights[j] = -k * waves[row + 1] if row & 1 else k * waves[max(row - 1, 0)]
    for at in range(0, width, WIDE):
        wide_sum(weights, count, table.numbers, start + at, width, work, at)
    for at in range(0, columns, NARROW):
        narrow_sum(powers, terms, work, at, columns, out, 2 * columns + at)


@kernel
def _sample(address: int, y: Array, slopes: bool, work: Array, out: Array) -> None:
    step = unpack(_Layout, address).columns * (3 if slopes else 1)
    for i in range(len(y)):
        q, cosine, sine = polar(y[i, 0], y[i, 1])
        evaluate(address, q, cosine, sine, slopes, work, out[i * step :])
