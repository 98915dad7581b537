"""Floquet multipliers to a tolerance: the steps of the flow double until they settle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.monodromy import Cycles, PeriodMap
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import kernel

#: Past this many states, callers should give a basis, and get the leading multipliers only.
MOST_STATES_IN_FULL = 120
#: Beside a multiplier of this size, the others are not known well enough to find bifurcations.
WILD = 1e8

_MOST_STEPS = 8192
_PROBE_SPACING, _STRIDE = 16, 4
_SIDE_MARGIN = 0.25
_WIDE_GAP = 0.5


@dataclass(frozen=True, eq=False)
class Multipliers:
    values: Array  #: complex, largest first; NaN if the Jacobian is not finite on the orbit
    error: float  #: an estimate of the largest error, relative for multipliers above 1
    converged: bool


class Settled(NamedTuple):
    values: Array  #: (m, k)
    errors: Array  #: (m, k, 2), as `_shifts` gives them
    changes: Array  #: (m, k, 2): what the last doubling changed, which is the error before it
    steps: Array  #: (m,), before the last doubling


def multipliers(
    field: VectorField,
    rest: Array,
    coefficients: Array,
    omega: float,
    u: Array | None = None,
    tolerance: float = 1e-8,
    *,
    basis: Array | None = None,
) -> Multipliers:
    """The multipliers of the orbit rest + sum c_k exp(ik omega t), with coefficients (2H + 1, n).

    u: the input at an odd number of equally spaced phases from 0, shape (2G + 1, n_inputs).
    basis: for large models, see `PeriodMap`.
    """
    samples = np.zeros((1, field.n_inputs)) if u is None else u
    inputs = (fourier.grid(len(samples) // 2).analysis @ samples)[len(samples) // 2 :]
    states = np.array(coefficients[None, len(coefficients) // 2 :], complex, order="C")
    cycle = Cycles(states, np.array([omega], float), inputs)
    period_map = PeriodMap(field, rest, basis)
    found = settle(period_map, cycle, period_map.first_steps(cycle), tolerance, 0.0)
    error = float(found.errors.max())
    return Multipliers(found.values[0], error, error <= tolerance)


def modal_basis(vectors: list[Array]) -> Array:
    """Real columns that span these eigenvectors and their conjugates."""
    return np.column_stack([part for v in vectors for part in (v.real, v.imag) if part.any()])


def settle(
    period_map: PeriodMap, cycles: Cycles, steps: Array, tolerance: float, margin: float
) -> Settled:
    """Double the steps on each orbit until its multipliers are within the tolerance.

    With a margin, each may also be off by that part of its `room`. That is all that stability
    needs, and spares resolving fast, damped modes.
    """
    settled, steps = 0.3 * max(tolerance, margin), steps.copy()
    values, _ = period_map.spectra(cycles, steps, settled)
    errors, changes = np.zeros((2, *values.shape, 2))
    rows = np.arange(len(steps))
    while len(rows):
        finer, doubts = period_map.spectra(cycles.chosen(rows), 2 * steps[rows], settled)
        error = change = _shifts(finer, values[rows])
        if not margin:  # smooth problems gain a factor of 16 or more, trusted once it is seen
            gain = changes[rows].max(axis=(1, 2)) / (2 * change.max(axis=(1, 2)) + 1e-300)
            error = change / np.fmin(np.fmax(gain, 1), 8)[:, None, None]
        doubts = doubts[..., None]
        values[rows], errors[rows], changes[rows] = finer, np.maximum(error, doubts), change
        unmet = ~(errors[rows] <= _allowed(period_map, finer, tolerance, margin)) & ~(
            change < doubts
        )
        # No step helps where the Jacobian is not finite, or rounding hides the lesser multipliers.
        hopeful = np.abs(finer[:, 0]) < (WILD if margin else np.inf)
        rows = rows[unmet.any(axis=(1, 2)) & hopeful & (4 * steps[rows] <= _MOST_STEPS)]
        steps[rows] *= 2
    return Settled(values, errors, changes, steps)


def along_curve(
    period_map: PeriodMap, cycles: Cycles, places: Array, tolerance: float
) -> tuple[Array, Array]:
    """Enough multipliers along a curve to tell how many lie outside the circle on every orbit.

    Returns the rows that have them, and their values: every fourth orbit, and all those between two
    that are not `clear`. A few orbits are settled, and lend their steps and their error to those
    beside them. Others are settled if that error leaves a doubt, or if the count changes there.
    """
    count, steps = len(places), period_map.first_steps(cycles)
    probes = np.append(np.arange(0, count - 1, _PROBE_SPACING), count - 1)
    probed = settle(period_map, cycles.chosen(probes), steps[probes], tolerance, _SIDE_MARGIN)
    values = np.empty((count, probed.values.shape[1]), complex)
    known, sure, doubtful = np.zeros((3, count), bool)
    values[probes], known[probes], sure[probes] = probed.values, True, True
    beside = np.minimum(np.arange(count) // _PROBE_SPACING + [[0], [1]], len(probes) - 1)
    # A probe that happens to lie by a bifurcation needs more steps than its neighbours do.
    levels = (probed.steps // steps[probes])[beside]
    level = np.minimum(levels.max(axis=0), 2 * levels.min(axis=0))
    steps *= level
    growth = np.maximum(levels / level, 1)[:, :, None, None] ** 5

    def add(wanted: Array) -> None:
        if len(rows := np.flatnonzero(wanted & ~known)):
            found, doubts = period_map.spectra(cycles.chosen(rows), steps[rows], _SIDE_MARGIN / 3)
            lent = (probed.changes[beside[:, rows]] * growth[:, rows]).max(axis=0)
            allowed = _allowed(period_map, found, tolerance, _SIDE_MARGIN)
            doubtful[rows] = ~(np.maximum(lent, doubts[..., None]) <= allowed).all(axis=(1, 2))
            values[rows], known[rows] = found, True

    add(np.arange(count) % _STRIDE == 0)
    while True:
        rows = np.flatnonzero(known)
        changed = np.flatnonzero(np.diff(outside(values[rows])))
        doubtful[rows[changed]] = doubtful[rows[changed + 1]] = True
        between = np.append(np.repeat(~clear(values[rows], places[rows]), np.diff(rows)), False)
        if (between & ~known).any():
            add(between)
        elif len(unsure := np.flatnonzero(doubtful & ~sure)):
            chosen = cycles.chosen(unsure)
            found = settle(period_map, chosen, steps[unsure], tolerance, _SIDE_MARGIN)
            values[unsure], sure[unsure] = found.values, True
        else:
            return rows, values[rows]


def outside(values: Array) -> Array:
    """How many multipliers of each orbit lie outside the unit circle."""
    return (np.abs(values) > 1).sum(axis=-1)


def clear(values: Array, places: Array) -> Array:
    """For each interval between orbits, whether its multipliers are too slow to cross the circle.

    The speed is the greatest of three intervals, since a pair that passes the real axis, or a
    modulus that turns back, may seem to stand still over one.
    """
    lengths = np.diff(places)[:, None, None]
    speeds = _shifts(values[1:], values[:-1]) / (lengths + 1e-300)
    speeds[..., 1] *= np.minimum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), 1) ** 2
    fastest = speeds.copy()
    np.maximum(fastest[1:], speeds[:-1], out=fastest[1:])
    np.maximum(fastest[:-1], speeds[1:], out=fastest[:-1])
    rooms = room(values)
    slow = (fastest * lengths < 0.35 * (rooms[1:] + rooms[:-1])).all(axis=(1, 2))
    return slow & (np.diff(outside(values)) == 0) & (len(slow) > 2)


@kernel
def room(values: Array) -> Array:
    """(m, k, 2): how far each multiplier is from the unit circle, and from opening a tongue.

    A narrow band of instability opens where two meet across the circle: their product is then 1.
    """
    out = np.empty((*values.shape, 2))
    for row in range(len(values)):
        for j in range(values.shape[1]):
            value, least = values[row, j], 4.0
            for other in values[row]:
                # The product with its own conjugate only measures a mode's damping.
                if value.imag == 0 or other != value.conjugate():
                    gap = 1 - value * other
                    least = min(least, gap.real**2 + gap.imag**2)
            out[row, j, 0] = abs(abs(value) - 1) / max(abs(value), 1.0)
            out[row, j, 1] = np.sqrt(least)
    return out


@kernel
def _shifts(values: Array, previous: Array) -> Array:
    """(m, k, 2): how far each modulus has moved, and each multiplier. Relative, above 1."""
    out = np.empty((*values.shape, 2))
    for row in range(len(values)):
        for j in range(values.shape[1]):
            value, least = values[row, j], np.inf
            for other in previous[row]:  # a cut may have parted a pair
                square = (value.real - other.real) ** 2 + (abs(value.imag) - abs(other.imag)) ** 2
                least = min(least, square)
            size = max(abs(value), 1.0)
            out[row, j, 0] = abs(abs(value) - abs(previous[row, j])) / size
            out[row, j, 1] = np.sqrt(least) / size
    return out


def _allowed(period_map: PeriodMap, values: Array, tolerance: float, margin: float) -> Array:
    if not margin:
        return np.full((*values.shape, 2), tolerance)
    allowed = room(values)
    # A phase matters only beside a tongue, and cannot be followed in a part of the spectrum.
    gaps = allowed[..., 1]
    gaps[gaps > (_WIDE_GAP if period_map.basis is None else -1)] = np.inf
    return np.maximum(margin * allowed, tolerance)
