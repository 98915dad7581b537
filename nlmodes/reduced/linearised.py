"""Steps of the linearised model, E e' = J(t) e + d(t), along a given motion.

Two columns advance together: the first is forced by d, and the second is free. Both methods are of
order 4 and need J at the ends and the midpoint of a step. RK4 serves while it is the cheaper.
Lobatto IIIC is L-stable, so its cost does not depend on the fastest mode, and it allows any E.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.linalg import batches
from nlmodes.linalg.batches import Plan, factorise, solve_one
from nlmodes.native.kernels import kernel
from nlmodes.systems.field import VectorField

_EXPLICIT_REACH = 2.0  # RK4 is stable while a step times the fastest rate stays below 2.6
_FEW_PARTS = 2  # of an explicit step, which are always cheaper than an implicit one
_BATCH_ENTRIES = 60_000  # of the factors made at a time, which stay in the processor's cache
_LOBATTO = np.array([[3.0, 4, -1], [-1, 0, 1], [1, -4, 3]])  # the inverse of its Butcher matrix


class _Stages(NamedTuple):
    """The equations (_LOBATTO x E / h - J) Y = _LOBATTO 1 x E e / h + d, for all three stages."""

    plan: Plan
    inertia: Array  #: the entries of _LOBATTO x E
    inertia_places: Array  #: where each lies in the factors
    jacobian_places: Array  #: (3, nnz): likewise for J at each stage
    mass_rows: Array
    mass_columns: Array
    mass_entries: Array


@dataclass(frozen=True, eq=False)
class Linearised:
    """The linearisation of `field`, with pivots chosen at `rest` for steps near `usual_step`."""

    field: VectorField
    rest: Array
    usual_step: float

    def advance(self, h: Array, x: Array, u: Array, d: Array, e: Array, out: Array) -> None:
        """Advance e (n, 2) in place by the steps h (m,). `out` (m, n) gets its first column.

        x, u and d have 2m + 1 rows, for the ends and the midpoints of the steps. Where J is not
        finite, the result is NaN from there on.
        """
        field = self.field
        entries = field.jacobians(x, u)
        if (inverse := self._inverse_mass) is not None:
            rates, push = entries, d
            if field.mass is not None:
                rates, push = entries * np.repeat(inverse, np.diff(field.indptr)), d * inverse
            reach = _EXPLICIT_REACH / _fastest_rate(*self._pattern, rates, field.scales)
            parts = 1 + h.sum() / (len(h) * reach)
            if parts < _FEW_PARTS + 1 or parts < self._implicit_cost:
                _explicit_steps(*self._pattern, rates, push, h, reach, e, out)
                return
        batch = int(np.clip(_BATCH_ENTRIES // len(self._stages.plan.columns), 8, 64)) // 8 * 8
        _implicit_steps(self._stages, entries, d, h, batch, e, out)

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        return self.field.indptr.astype(np.uint64), self.field.indices.astype(np.uint64)

    @cached_property
    def _inverse_mass(self) -> Array | None:
        """1 / E for a diagonal E, which explicit steps can divide by; None for any other."""
        if (mass := self.field.mass) is None:
            return np.ones(self.field.n_states)
        diagonal = mass.diagonal()
        return 1 / diagonal if diagonal.all() and mass.count_nonzero() == len(diagonal) else None

    @cached_property
    def _implicit_cost(self) -> float:
        """In explicit steps. Factorising runs across steps in vector registers; solving cannot."""
        plan, field = self._stages.plan, self.field
        work = batches.operations(plan) / 3 + 4 * len(plan.columns)
        return work / (6 * len(field.indices) + 24 * field.n_states)

    @cached_property
    def _stages(self) -> _Stages:
        field, n = self.field, self.field.n_states
        mass = sparse.coo_array(sparse.eye_array(n) if field.mass is None else field.mass)
        own_rows, shifts = np.repeat(np.arange(n), np.diff(field.indptr)), n * np.arange(3)[:, None]
        i, j = np.nonzero(_LOBATTO)
        inertia = np.outer(_LOBATTO[i, j], mass.data).ravel()
        rows = np.append(shifts[i] + mass.row, shifts + own_rows)
        columns = np.append(shifts[j] + mass.col, shifts + field.indices)
        jacobian = np.tile(field.jacobians(self.rest[None])[0], 3)
        typical = np.append(inertia / self.usual_step, -jacobian)
        plan, places = batches.plan(rows, columns, typical, np.tile(field.scales, 3))
        first, second = places[: len(inertia)], places[len(inertia) :].reshape(3, -1)
        ends = mass.row.astype(np.uint64), mass.col.astype(np.uint64)
        return _Stages(plan, inertia, first, second, *ends, mass.data.astype(float))


@kernel
def _fastest_rate(indptr: Array, indices: Array, entries: Array, scales: Array) -> float:
    """A bound on the eigenvalues of every matrix in `entries` (m, nnz) that ignores units.

    It is the Perron root of the matrix of largest magnitudes, by the power method.
    """
    largest, p, product = np.zeros(entries.shape[1]), scales.copy(), np.empty(len(scales))
    for row in range(0, len(entries), 2):
        for entry in range(len(largest)):
            size = abs(entries[row, entry])
            largest[entry] = size if size > largest[entry] else largest[entry]
    bound = np.inf
    for _ in range(16):
        ratio = 1e-300
        for i in range(len(p)):
            total = 0.0
            for entry in range(indptr[i], indptr[i + 1]):
                total += largest[entry] * p[indices[entry]]
            product[i] = total
            ratio = max(ratio, total / p[i])
        bound = min(bound, ratio)
        # The geometric mean settles even where the plain iteration would swap x and x' for ever.
        for i in range(len(p)):
            p[i] *= np.sqrt(product[i] / (ratio * p[i]) + 1e-12)
    return bound


@kernel
def _parabola(samples: Array, first: int, s: float, out: Array) -> None:
    """Interpolate three rows of `samples`, at 0, 1/2 and 1."""
    a, b, c = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
    for i in range(len(out)):
        out[i] = a * samples[first, i] + b * samples[first + 1, i] + c * samples[first + 2, i]


@kernel
def _explicit_steps(
    indptr: Array, indices: Array, entries: Array, d: Array, h: Array, longest: float,
    e: Array, out: Array,
) -> None:  # fmt: skip
    n = len(e)
    stage, following, total = np.empty((n, 2)), np.empty((n, 2)), np.empty((n, 2))
    between, forcing = np.empty(entries.shape[1]), np.empty(n)
    for step in range(len(h)):
        parts = 1 + int(h[step] / longest)
        length = h[step] / parts
        for part in range(parts):
            for i in range(n):
                stage[i, 0] = total[i, 0] = e[i, 0]
                stage[i, 1] = total[i, 1] = e[i, 1]
            for s in range(4):
                node = (s + 1) // 2
                if parts > 1 and s != 2:
                    _parabola(entries, 2 * step, (part + node / 2) / parts, between)
                    _parabola(d, 2 * step, (part + node / 2) / parts, forcing)
                share, ahead = length / (3 if node == 1 else 6), length / (2 if s < 2 else 1)
                row = np.uint64(2 * step + node)
                for i in range(n):
                    forced, free = forcing[i] if parts > 1 else d[row, i], 0.0
                    entry, end = indptr[i], indptr[i + 1]
                    while entry < end:  # a `for` would be vectorised, which short rows do not repay
                        weight = between[entry] if parts > 1 else entries[row, entry]
                        forced += weight * stage[indices[entry], 0]
                        free += weight * stage[indices[entry], 1]
                        entry += np.uint64(1)
                    total[i, 0] += share * forced
                    total[i, 1] += share * free
                    following[i, 0] = e[i, 0] + ahead * forced
                    following[i, 1] = e[i, 1] + ahead * free
                stage, following = following, stage
            for i in range(n):
                e[i, 0], e[i, 1] = total[i, 0], total[i, 1]
        for i in range(n):
            out[step, i] = e[i, 0]


@kernel
def _implicit_steps(
    stages: _Stages, entries: Array, d: Array, h: Array, batch: int, e: Array, out: Array
) -> None:
    plan, n = stages.plan, len(e)
    rows, columns, places = plan.orders[0], plan.orders[1], stages.jacobian_places
    factors, y = np.empty((1, len(plan.columns), batch)), np.empty((3 * n, 2))
    inverse = np.empty(batch)
    for first in range(0, len(h), batch):
        factors[:] = 0.0
        for j in range(batch):
            step = min(first + j, len(h) - 1)
            inverse[j] = 1 / h[step]
            for stage in range(3):
                for entry in range(entries.shape[1]):
                    factors[0, places[stage, entry], j] = -entries[2 * step + stage, entry]
        for entry in range(len(stages.inertia)):
            for j in range(batch):
                factors[0, stages.inertia_places[entry], j] += stages.inertia[entry] * inverse[j]
        factorise(plan, factors)
        for step in range(first, min(first + batch, len(h))):
            for stage in range(3):
                for i in range(n):
                    row = rows[stage * n + i]
                    y[row, 0], y[row, 1] = d[2 * step + stage, i], 0.0
            for entry in range(len(stages.mass_entries)):  # the rows of _LOBATTO sum to 6, 0 and 0
                row, column = rows[stages.mass_rows[entry]], stages.mass_columns[entry]
                weight = 6 * stages.mass_entries[entry] * inverse[step - first]
                y[row, 0] += weight * e[column, 0]
                y[row, 1] += weight * e[column, 1]
            solve_one(plan, factors, step - first, y)
            for i in range(n):
                out[step, i] = e[i, 0] = y[columns[2 * n + i], 0]
                e[i, 1] = y[columns[2 * n + i], 1]
