"""Functions of a phase and amplitudes: Fourier series in theta, piecewise polynomials in each q."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel
from nlmodes.native.records import Integers, Packed, Reals, Reals3, pack, unpack
from nlmodes.series import chebyshev, fourier

MAX_DEGREE = 32


class _Header(NamedTuple):
    """A series as kernels read it."""

    values: Reals3  #: (nodes of all axes, flattened; rows; columns)
    rows_used: Integers  #: for each panel of the first axis, how many rows are not zero
    nodes: Reals  #: those of each axis in turn
    counts: Integers  #: of the nodes of each axis
    degrees: Integers


@dataclass(frozen=True, eq=False)
class Axis:
    """Panels of one degree along an amplitude."""

    breaks: Array
    degree: int

    @cached_property
    def nodes(self) -> Array:
        return chebyshev.panel_nodes(self.breaks, self.degree)

    def panel(self, index: int) -> slice:
        return slice(index * self.degree, (index + 1) * self.degree + 1)

    def interpolate(self, values: Array, targets: Array) -> Array:
        """From values at the nodes, along their first axis, to values at `targets`."""
        last = len(self.breaks) - 2
        owners = np.clip(np.searchsorted(self.breaks, targets) - 1, 0, last)
        out = np.empty((len(targets), *values.shape[1:]), values.dtype)
        for owner in set(owners.tolist()):
            rows, chosen = self.panel(owner), owners == owner
            matrix = chebyshev.interpolation(self.nodes[rows], targets[chosen])
            out[chosen] = chebyshev.combine(matrix, values[rows])
        return out


@dataclass(frozen=True, eq=False)
class Series:
    """Real functions ("columns"), held by their Fourier rows at the nodes of every axis."""

    axes: tuple[Axis, ...]
    values: Array  #: (nodes of each axis..., 2H + 1, columns); see `fourier.to_rows`

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.ascontiguousarray(self.values, float))

    def __reduce__(self) -> tuple[Any, ...]:
        return Series, (self.axes, self.values)  # the header holds addresses

    @property
    def harmonics(self) -> int:
        return self.values.shape[-2] // 2

    @property
    def n_columns(self) -> int:
        return self.values.shape[-1]

    @cached_property
    def _rows_used(self) -> Array:
        first = self.axes[0]
        rows = self.values.any(axis=-1).reshape(len(first.nodes), -1, self.values.shape[-2])
        used = rows.any(axis=1) * np.arange(rows.shape[-1])
        counts = [used[first.panel(i)].max() + 1 | 1 for i in range(len(first.breaks) - 1)]
        return np.array(counts, np.int64)

    @cached_property
    def header(self) -> Packed:
        """What `evaluate` takes the address of."""
        nodes = [axis.nodes for axis in self.axes]
        counts, degrees = np.array([(len(axis.nodes), axis.degree) for axis in self.axes]).T
        values = self.values.reshape(counts.prod(), *self.values.shape[-2:])
        return pack(_Header(values, self._rows_used, np.concatenate(nodes), counts, degrees))

    def __call__(self, theta: Array, q: Array, *, slopes: bool = False) -> Array:
        """Values (m, columns) at phases (m,) and amplitudes (m, axes).

        With `slopes` the shape is (m, 2 + axes, columns): values, d/dtheta, then each d/dq.
        """
        out = np.empty((len(theta), 2 + len(self.axes) if slopes else 1, self.n_columns))
        theta, q = (np.require(array, float, ["C", "W"]) for array in (theta, q))
        _sample(self.header.address, theta, q, out)
        return out if slopes else out[:, 0]

    def coefficients(self, q: Sequence[float] | Array) -> Array:
        """The complex Fourier coefficients (2H + 1, columns) at one point."""
        values = self.values
        for axis, value in zip(self.axes, q, strict=True):
            values = axis.interpolate(values, np.array([value]))[0]
        return fourier.from_rows(values)

    def harmonics_in(self, panel: int) -> int:
        """The harmonics in use on one panel of the first axis."""
        return int(self._rows_used[panel]) // 2

    def rings(self, panel: int, q: Array, count: int, slope: str = "") -> Array:
        """Values (len(q), count, columns) at `count` equal phases, for q in one panel of one axis.

        `slope` may be "theta" or "q". On such a grid this is much quicker than point by point.
        """
        rows = self.axes[0].panel(panel)
        nodes, used = self.axes[0].nodes[rows], self._rows_used[panel]
        matrix = chebyshev.interpolation(nodes, q)
        if slope == "q":
            matrix = matrix @ chebyshev.differentiation(nodes)
        waves = _row_waves(used, count)[int(slope == "theta")]
        return waves @ chebyshev.combine(matrix, self.values[rows, :used])

    def on(self, axis: Axis) -> "Series":
        """The same functions on another first axis."""
        if axis is self.axes[0]:
            return self
        return Series((axis, *self.axes[1:]), self.axes[0].interpolate(self.values, axis.nodes))


@lru_cache(maxsize=32)
def _row_waves(rows: int, count: int) -> Array:
    """1, cos theta, sin theta, cos 2 theta, ... and their slopes, shape (2, count, rows)."""
    k = (np.arange(rows) + 1) // 2
    phases = np.outer(fourier.angles(count), k) - np.pi / 2 * ((np.arange(rows) % 2 == 0) & (k > 0))
    return np.array([np.cos(phases), -k * np.sin(phases)])


def joined(parts: Sequence[Series]) -> Series:
    """The columns of several series on the same axes, side by side."""
    if len(parts) == 1:
        return parts[0]
    rows = max(part.values.shape[-2] for part in parts)
    ends = np.cumsum([part.n_columns for part in parts])
    values = np.zeros((*parts[0].values.shape[:-2], rows, ends[-1]))
    for part, end in zip(parts, ends, strict=True):
        values[..., : part.values.shape[-2], end - part.n_columns : end] = part.values
    return Series(parts[0].axes, values)


def complex_rows(coefficients: Array) -> Array:
    """Complex functions as stored: the rows of the real parts, then of the imaginary parts."""
    return np.concatenate([fourier.to_rows(coefficients), fourier.to_rows(-1j * coefficients)], -1)


def as_complex(columns: Array) -> Array:
    """The complex functions behind columns made by `complex_rows`."""
    real, imaginary = np.split(columns, 2, axis=-1)
    return real + 1j * imaginary


@kernel
def _lagrange(nodes: Array, degree: int, q: float, weights: Array, slopes: Array) -> int:
    """Fill in the Lagrange polynomials of the panel that holds q. Returns its first node.

    They are formed as products, which keeps full relative accuracy as q tends to a node.
    """
    first = 0
    while first + degree < len(nodes) - 1 and q > nodes[first + degree]:
        first += degree
    stretch = 4 / (nodes[first + degree] - nodes[first])
    product, slope = 1.0, 0.0
    for i in range(degree + 1):
        weights[i], slopes[i] = product, slope
        gap = (q - nodes[first + i]) * stretch
        product, slope = product * gap, slope * gap + product * stretch
    product, slope, sign = 1.0, 0.0, 0.5 / degree
    for i in range(degree, -1, -1):
        factor = sign / 2 if i == 0 or i == degree else sign
        slopes[i] = factor * (slopes[i] * product + weights[i] * slope)
        weights[i] *= factor * product
        gap = (q - nodes[first + i]) * stretch
        product, slope, sign = product * gap, slope * gap + product * stretch, -sign
    return first


@kernel
def evaluate(address: int, cosine: float, sine: float, q: Array, out: Array) -> None:
    """Write a series' values to out[0] and, if there are more rows, d/dtheta and each d/dq."""
    series = unpack(_Header, address)
    d, columns, slopes = len(series.counts), series.values.shape[2], len(out) > 1
    stride, width = series.values.shape[1] * columns, MAX_DEGREE + 1
    # One allocation serves all: a step of a reduced model is short enough for that to matter.
    work = np.empty(2 * d * width + (d + 2) * stride)
    basis = work[: 2 * d * width].reshape(d, 2, width)
    sums = work[2 * d * width :].reshape(d + 2, stride)

    corner, lines, size, offset = 0, 1, 0, 0
    for axis in range(d):
        count, degree = series.counts[axis], series.degrees[axis]
        nodes = series.nodes[offset : offset + count]
        first = _lagrange(nodes, degree, q[axis], basis[axis, 0], basis[axis, 1])
        if axis == 0:
            size = series.rows_used[first // degree]
        corner, offset = corner * count + first, offset + count
        lines *= degree + 1 if axis < d - 1 else 1
    rows, size = size, size * columns

    # sums[0] is the value and sums[1 + axis] a slope; sums[-1] holds one line of the last axis.
    sums[: d + 1 if slopes else 1, :size] = 0.0
    line_sum, last_slope = sums[d + 1 if d > 1 else 0], sums[d]
    for line in range(lines):
        node, step, remainder, weight = corner, count, line, 1.0
        for axis in range(d - 2, -1, -1):
            remainder, index = divmod(remainder, series.degrees[axis] + 1)
            node, step = node + index * step, step * series.counts[axis]
            weight *= basis[axis, 0, index]
        if d > 1:
            line_sum[:size] = 0.0
        for i in range(degree + 1):
            block = series.values[node + i].flat
            share, slope = basis[d - 1, 0, i], weight * basis[d - 1, 1, i]
            for j in range(size):
                line_sum[j] += share * block[j]
            if slopes:
                for j in range(size):
                    last_slope[j] += slope * block[j]
        for target in range(0 if d == 1 else d if slopes else 1):
            remainder, weight = line, 1.0
            for axis in range(d - 2, -1, -1):
                remainder, index = divmod(remainder, series.degrees[axis] + 1)
                weight *= basis[axis, int(axis == target - 1), index]
            for j in range(size):
                sums[target, j] += weight * line_sum[j]

    for j in range(columns):
        out[0, j] = sums[0, j]
    if slopes:
        out[1] = 0.0
        for axis in range(d):
            for j in range(columns):
                out[2 + axis, j] = sums[1 + axis, j]
    c, s = 1.0, 0.0
    for k in range(1, rows // 2 + 1):
        c, s = c * cosine - s * sine, s * cosine + c * sine
        a, b = np.uint64((2 * k - 1) * columns), np.uint64(2 * k * columns)
        for j in range(np.uint64(columns)):
            out[0, j] += c * sums[0, a + j] + s * sums[0, b + j]
        if slopes:
            for j in range(np.uint64(columns)):
                out[1, j] += k * (c * sums[0, b + j] - s * sums[0, a + j])
            for axis in range(d):
                for j in range(np.uint64(columns)):
                    out[2 + axis, j] += c * sums[1 + axis, a + j] + s * sums[1 + axis, b + j]


@kernel
def _sample(address: int, theta: Array, q: Array, out: Array) -> None:
    for i in range(len(theta)):
        evaluate(address, np.cos(theta[i]), np.sin(theta[i]), q[i], out[i])
