"""A reduced model as a projection of the full one, for many states at once.

The reduced state is y = (q cos theta, q sin theta, further amplitudes, psi), which is regular at
rest. It stands for X = x(theta, q) + sum_j psi_j b_j, and moves by

    W^T E T y' = W^T f(X, u),    T = dX/dy.

The directions b_j are Floquet eigenfunctions, which move with (theta, q), or constant vectors.
The decoupled form takes f and T at psi = 0, and adds kappa_j psi_j. Matrices and forces here are in
polar form: their first two unknowns are q' and q theta'.

However large the model, a family spans only some dozens of dimensions, and so do its tests W. Both
are held by their coefficients in a basis of that span, so that only f itself is of full size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.reduced import patches
from nlmodes.series import chebyshev
from nlmodes.series.piecewise import Series
from nlmodes.systems.field import VectorField

#: W^T E T is the identity at rest. Where its determinant falls to this, y is no coordinate.
LEAST_DETERMINANT = 1e-4
#: An amplitude may pass its bound by this factor, which is rounding.
EDGE = 1 + 1e-14
#: It stands in for q = 0, where x_theta / q is a limit.
TINY = 1e-150

_BLOCK_ENTRIES = 100_000  # of full states at a time, which stay in the processor's cache
_MOST_OBSERVED = 64  # outputs whose own series are kept
_PATCH_DEGREE = 10  # above it, a polynomial loses digits as a sum of powers
# Where memory is no concern, a panel is cut into pieces with fewer terms, which lose about 1e-11.
_FEW_COLUMNS, _SHORT_PIECES = 32, (6, 8)
_NEGLIGIBLE_ROW = 1e-12  # relative to the largest of its column


class Compiled(NamedTuple):
    """A reduced vector field as C functions, with their data and whatever that points to."""

    rates: int
    jacobian: int  #: 0 for differences
    data: Array
    owners: tuple[Any, ...]


class Frame(NamedTuple):
    """A projection at some states, as coefficients. The leading axes broadcast together."""

    place: Array  #: (..., r): X - rest, in the rows of `lift`
    tangents: Array  #: (..., size, r): likewise T, by q, by q theta, and by the other states
    tests: Array  #: (..., size, r'): W, in the rows of `restrict`


@dataclass(frozen=True, eq=False)
class Projection:
    """The series share their axes. The last rows of `lift` and `restrict` are the constant ones."""

    full: VectorField
    rest: Array
    shapes: Series  #: the coefficients of the orbit, and then of each moving direction
    tests: Series  #: those of W, for each reduced state bar the constant directions
    rates: Series | None  #: the decoupled form only: the matrix K of psi' = K psi + ..., by rows
    lift: Array  #: (r, n)
    restrict: Array  #: (r', n)
    moving: int  #: the number of moving directions
    constant: int  #: that of constant ones

    @property
    def size(self) -> int:
        return 1 + len(self.shapes.axes) + self.moving + self.constant

    @cached_property
    def bounds(self) -> Array:
        """A row (low, high) for each amplitude."""
        return np.array([axis.breaks[[0, -1]] for axis in self.shapes.axes])

    @cached_property
    def adjoints(self) -> Array:
        """`restrict` times E."""
        return self.restrict if self.full.mass is None else self.restrict @ self.full.mass

    @cached_property
    def gram(self) -> Array:
        """(r', r): W^T E T is tests @ gram @ tangents.T."""
        return self.adjoints @ self.lift.T

    def polar(self, y: Array) -> tuple[Array, Array]:
        """theta and the amplitudes q of each row of y."""
        q = np.column_stack([np.hypot(*y[:, :2].T), y[:, 2 : len(self.bounds) + 1]])
        return np.arctan2(y[:, 1], y[:, 0]), q

    def outside(self, y: Array) -> Array:
        """Whether each row of y lies outside the family."""
        bounds, further = self.bounds, y[:, 2 : len(self.bounds) + 1]
        beyond = ~(y[:, 0] ** 2 + y[:, 1] ** 2 <= (bounds[0, 1] * EDGE) ** 2)
        if len(bounds) > 1:
            beyond |= ((further < bounds[1:, 0]) | (further > bounds[1:, 1])).any(axis=1)
        return beyond

    def clipped(self, y: Array) -> Array:
        """y, with the rows that lie outside the family moved to its edge, in place."""
        if self.outside(y).any():
            bounds = self.bounds
            y[:, :2] /= np.maximum(np.hypot(y[:, 0], y[:, 1]) / bounds[0, 1], 1)[:, None]
            y[:, 2 : len(bounds) + 1] = np.clip(y[:, 2 : len(bounds) + 1], *bounds[1:].T)
        return y

    def places(self, y: Array) -> Array:
        """X - rest for each row of y, in the rows of `lift`. Rows outside the family hold NaN."""
        outside = self.outside(y)
        y = np.where(outside[:, None], 0.0, y) if outside.any() else y
        out = self._joined(self._moved(self._shapes_at(y, False), y)[:, 0], y)
        out[outside] = np.nan
        return out

    def states(self, y: Array) -> Array:
        """X for each row of y. Rows outside the family hold NaN."""
        x = self.places(y) @ self.lift
        x += self.rest
        return x

    def observed(self, weights: Array) -> "Projection":
        """A projection whose only state is weights @ X. Only its `states` may be read."""
        if (key := weights.tobytes()) not in self._observed:
            each, r = self.lift @ weights, len(self.lift) - self.constant
            values = self.shapes.values.reshape(*self.shapes.values.shape[:-1], -1, r) @ each[:r]
            shapes, lift = Series(self.shapes.axes, values), np.append(1.0, each[r:])[:, None]
            if len(self._observed) > _MOST_OBSERVED:
                self._observed.clear()
            made = replace(self, rest=(self.rest @ weights)[None], shapes=shapes, lift=lift)
            return self._observed.setdefault(key, made)
        return self._observed[key]

    def motion(self, y: Array, rates: Array) -> tuple[Array, Array]:
        """X and E X' for each row of y, inside the family, which changes at `rates`."""
        shapes, d = self._shapes_at(y, True), len(self.bounds)
        total, q = self._moved(shapes, y), np.sqrt(y[:, 0] ** 2 + y[:, 1] ** 2)
        # Of q, of theta and of each further amplitude.
        speeds = np.empty((len(y), d + 1))
        speeds[:, 0] = (y[:, 0] * rates[:, 0] + y[:, 1] * rates[:, 1]) / np.maximum(q, TINY)
        speeds[:, 1] = (y[:, 0] * rates[:, 1] - y[:, 1] * rates[:, 0]) / np.maximum(q, TINY) ** 2
        speeds[:, 2:] = rates[:, 2 : d + 1]
        change = np.einsum("mk,mkr->mr", speeds, total[:, 1:])
        if self.moving:
            along = rates[:, d + 1 : d + 1 + self.moving]
            change += np.einsum("mj,mjr->mr", along, shapes[:, 0, 1:])
        change = self._joined(change, rates)
        if (still := q < TINY).any():
            change[still] = np.einsum("mk,mkr->mr", rates[still], self.frame(y[still]).tangents)
        x = self._joined(total[:, 0], y) @ self.lift
        x += self.rest
        return x, change @ self._momenta

    def frame(self, y: Array) -> Frame:
        """At each row of y, which must lie inside the family."""
        theta, q = self.polar(y)
        theta[q[:, 0] < TINY], q[:, 0] = 0.0, np.maximum(q[:, 0], TINY)
        psi = y[:, len(self.bounds) + 1 :]
        return self._frame(lambda series, slopes: _read(series, theta, q, slopes), q[:, 0], psi)

    def frame_on(self, theta: Array, q: Array, others: Array) -> Frame:
        """At each (theta, q), both (m,), with each row of `others`, which is y[2:]."""
        further, psi = np.split(others, [len(self.bounds) - 1], axis=1)
        return self._frame(
            lambda series, slopes: _read_on(series, theta, q, further, slopes),
            q[:, None],
            psi[None],
        )

    def drift_on(self, theta: Array, q: Array, others: Array) -> Array:
        """K psi of the decoupled form, on the states of `frame_on`."""
        assert self.rates is not None
        further, psi = np.split(others, [len(self.bounds) - 1], axis=1)
        rates = _read_on(self.rates, theta, q, further, False)
        return (rates.reshape(*rates.shape[:2], self.moving, -1) @ psi[..., None])[..., 0]

    def matrices(self, frame: Frame) -> Array:
        """W^T E T, shape (..., size, size)."""
        tested = frame.tests.reshape(-1, len(self.gram)) @ self.gram
        return tested.reshape(*frame.tests.shape[:-1], -1) @ frame.tangents.swapaxes(-1, -2)

    def forces(self, frame: Frame, u: Array) -> Array:
        """W^T f, shape (..., size), for u (..., n_inputs)."""
        shape, full = frame.place.shape[:-1], self.full
        place = frame.place.reshape(-1, len(self.lift))
        u = np.broadcast_to(u, (*shape, full.n_inputs)).reshape(len(place), full.n_inputs)
        out, block = (
            np.empty((len(place), len(self.restrict))),
            _BLOCK_ENTRIES // len(self.rest) + 1,
        )
        for first in range(0, len(place), block):
            x = place[first : first + block] @ self.lift
            x += self.rest
            out[first : first + block] = full.values(x, u[first : first + block]) @ self.restrict.T
        return np.einsum("...ir,...r->...i", frame.tests, out.reshape(*shape, -1))

    def offsets(self, y: Array, target: Array) -> Array:
        """The change of each y that would, to first order, bring X level with the state target.

        It is NaN outside the family, and where y is no coordinate.
        """
        outside = self.outside(y)
        y = np.where(outside[:, None], 0.0, y)
        frame = self.frame(y)
        gaps = (target - self.rest) @ self.adjoints.T - frame.place @ self.gram.T
        matrices = self.matrices(frame)
        outside |= ~(np.linalg.det(matrices) >= LEAST_DETERMINANT)
        matrices[outside] = np.eye(self.size)
        out = np.linalg.solve(matrices, frame.tests @ gaps[..., None])[..., 0]
        turned = (out[:, 0] + 1j * out[:, 1]) * np.exp(1j * np.angle(y[:, 0] + 0.0 + 1j * y[:, 1]))
        out[:, 0], out[:, 1] = turned.real, turned.imag
        out[outside] = np.nan
        return out

    def _frame(self, read: Callable[[Series, bool], Array], q: Array, psi: Array) -> Frame:
        shapes, moving, d = read(self.shapes, True), self.moving, len(self.bounds)
        shapes = shapes.reshape(*shapes.shape[:-1], 1 + moving, -1)
        total, (r, varying) = shapes[..., 0, :], (shapes.shape[-1], d + 1 + moving)
        if moving:
            total = total + np.einsum("...kjr,...j->...kr", shapes[..., 1:, :], psi[..., :moving])
        place = np.empty((*np.broadcast_shapes(total.shape[:-2], psi.shape[:-1]), len(self.lift)))
        place[..., :r], place[..., r:] = total[..., 0, :], psi[..., moving:]
        tangents = np.zeros((*total.shape[:-2], self.size, len(self.lift)))
        tangents[..., : d + 1, :r] = total[..., 1:, :]
        tangents[..., 1, :] /= q[..., None]
        tangents[..., d + 1 : varying, :r] = shapes[..., 0, 1:, :]
        tangents[..., varying:, r:] = np.eye(self.constant)
        own = read(self.tests, False)
        own = own.reshape(*own.shape[:-2], varying, -1)
        tests = np.zeros((*own.shape[:-2], self.size, len(self.restrict)))
        tests[..., :varying, : own.shape[-1]] = own
        tests[..., varying:, own.shape[-1] :] = np.eye(self.constant)
        return Frame(place, tangents, tests)

    def _shapes_at(self, y: Array, slopes: bool) -> Array:
        """(m, 1, 1 + moving, r) or, with `slopes`, more rows on axis 1 as `_read` has them."""
        if self._patches is None:
            values = _read(self.shapes, *self.polar(y), slopes)
        else:
            values = self._patches(y, slopes=slopes)
        return values.reshape(*values.shape[:2], 1 + self.moving, len(self.lift) - self.constant)

    def _moved(self, shapes: Array, y: Array) -> Array:
        """The orbit plus psi times each moving direction."""
        if not self.moving:
            return shapes[:, :, 0]
        psi = y[:, len(self.bounds) + 1 :][:, : self.moving]
        return shapes[:, :, 0] + np.einsum("mkjr,mj->mkr", shapes[:, :, 1:], psi)

    def _joined(self, varying: Array, y: Array) -> Array:
        return np.hstack([varying, y[:, -self.constant :]]) if self.constant else varying

    @cached_property
    def _observed(self) -> dict[bytes, "Projection"]:
        return {}

    @cached_property
    def _momenta(self) -> Array:
        return rowwise(self.full.mass, self.lift)

    @cached_property
    def _patches(self) -> patches.Patches | None:
        """`shapes` for quick reading, where it has one amplitude."""
        (axis, *further), values = self.shapes.axes, self.shapes.values
        if further or axis.degree > _PATCH_DEGREE or values.shape[1] > patches.MOST_ROWS:
            return None
        panels = [values[axis.panel(i)] for i in range(len(axis.breaks) - 1)]
        sizes = np.abs(values).max(axis=(0, 1))
        short = self.shapes.n_columns <= _FEW_COLUMNS and axis.degree == _PATCH_DEGREE
        pieces, terms = _SHORT_PIECES if short else (1, axis.degree + 1)
        return patches.from_panels(axis.breaks, panels, _NEGLIGIBLE_ROW * sizes, pieces, terms)


def _read(series: Series, theta: Array, q: Array, slopes: bool) -> Array:
    """(m, 1, columns) or, with `slopes`, on axis 1: values, d/dq, d/dtheta, further slopes."""
    if not slopes:
        return series(theta, q)[:, None]
    return series(theta, q, slopes=True)[:, [0, 2, 1, *range(3, 2 + len(series.axes))]]


def _read_on(series: Series, theta: Array, q: Array, further: Array, slopes: bool) -> Array:
    """As `_read`, with a second axis for the rows of `further`; of length 1 if there is no such."""
    first, *axes = series.axes
    if not axes:
        return _read(series, theta, q[:, None], slopes)[:, None]
    plain = [chebyshev.interpolation(a.nodes, x) for a, x in zip(axes, further.T, strict=True)]
    out = []
    for by in (None, *range(len(axes) * slopes)):
        weights = np.ones((len(further), 1))
        for j, (axis, factor) in enumerate(zip(axes, plain, strict=True)):
            factor = factor @ chebyshev.differentiation(axis.nodes) if j == by else factor
            weights = (weights[:, :, None] * factor[:, None]).reshape(len(further), -1)
        rows = series.values.shape[-2]
        values = weights @ series.values.reshape(len(first.nodes), weights.shape[1], -1)
        values = values.reshape(len(values), len(further), rows, -1).swapaxes(1, 2)
        line = Series((first,), values.reshape(len(values), rows, -1))
        read = _read(line, theta, q[:, None], slopes and by is None)
        out.append(read.reshape(len(q), -1, len(further), series.n_columns).swapaxes(1, 2))
    return np.concatenate(out, axis=2)
