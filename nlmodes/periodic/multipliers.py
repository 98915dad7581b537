"""Floquet multipliers to a tolerance: the steps of the flow double until they settle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.monodromy import Cycles, PeriodMap
from nlmodes.systems.field import VectorField

#: Past this many states, callers should give a basis, and get the leading multipliers only.
MOST_STATES_IN_FULL = 120

_MOST_STEPS = 8192
_PROBE_SPACING = 10
_SIDE_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Multipliers:
    values: Array  #: complex, largest first; NaN if the Jacobian is not finite on the orbit
    error: float  #: an estimate of the largest error, relative for multipliers above 1
    converged: bool


class Settled(NamedTuple):
    values: Array  #: (m, k)
    errors: Array  #: (m, k)
    changes: Array  #: (m, k): what the last doubling changed, which is the error before it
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
    margin: float = 0.0,
) -> Multipliers:
    """The multipliers of the orbit rest + sum c_k exp(ik omega t), with coefficients (2H + 1, n).

    u: the input at an odd number of equally spaced phases from 0, shape (2G + 1, n_inputs).
    basis: for large models, see `PeriodMap`.
    margin: if positive, only the moduli matter, and each may be off by this part of its distance
        from 1. That is all that stability needs, and spares resolving fast, damped modes.
    """
    samples = np.zeros((1, field.n_inputs)) if u is None else u
    inputs = (fourier.grid(len(samples) // 2).analysis @ samples)[len(samples) // 2 :]
    states = np.array(coefficients[None, len(coefficients) // 2 :], complex, order="C")
    cycle, period_map = (
        Cycles(states, np.array([omega], float), inputs),
        PeriodMap(field, rest, basis),
    )
    found = settle(period_map, cycle, period_map.first_steps(cycle), tolerance, margin)
    converged = (found.errors <= _allowed(found.values, tolerance, margin)).all()
    return Multipliers(found.values[0], float(found.errors.max()), bool(converged))


def modal_basis(vectors: list[Array]) -> Array:
    """Real columns that span these eigenvectors and their conjugates."""
    return np.column_stack([part for v in vectors for part in (v.real, v.imag) if part.any()])


def settle(
    period_map: PeriodMap, cycles: Cycles, steps: Array, tolerance: float, margin: float
) -> Settled:
    """Double the steps on each orbit until its multipliers are as `multipliers` promises."""
    settled, steps = 0.3 * max(tolerance, margin), steps.copy()
    values, _ = period_map.spectra(cycles, steps, settled)
    errors, changes = np.empty(values.shape), np.zeros(values.shape)
    rows = np.arange(len(steps))
    while len(rows):
        finer, doubts = period_map.spectra(cycles.chosen(rows), 2 * steps[rows], settled)
        change = _distances(finer, values[rows], margin)
        # Smooth problems gain a factor of 16 or more, but that is trusted only once it is seen.
        gain = np.clip(changes[rows].max(axis=1) / (2 * change.max(axis=1) + 1e-300), 1, 8)
        error = np.maximum(change / (1 if margin else np.nan_to_num(gain, nan=1)[:, None]), doubts)
        values[rows], errors[rows], changes[rows] = finer, error, change
        unmet = ~(error <= _allowed(finer, tolerance, margin)) & ~(change < doubts)
        rows = rows[unmet.any(axis=1) & (4 * steps[rows] <= _MOST_STEPS)]
        steps[rows] *= 2
    return Settled(values, errors, changes, steps)


def along_curve(period_map: PeriodMap, cycles: Cycles, tolerance: float) -> Array:
    """Multipliers (m, k) of neighbouring orbits, just accurate enough to count those outside 1.

    Every tenth orbit is settled, and lends its steps and their error to those beside it. An orbit
    is settled too if that error leaves a doubt, or if its count differs from a neighbour's.
    """
    count, first = len(cycles.omega), period_map.first_steps(cycles)
    probes = np.append(np.arange(0, count - 1, _PROBE_SPACING), count - 1)
    probed = settle(period_map, cycles.chosen(probes), first[probes], tolerance, _SIDE_MARGIN)
    values, sure = np.empty((count, probed.values.shape[1]), complex), np.zeros(count, bool)
    values[probes], sure[probes] = probed.values, True
    rows = np.flatnonzero(~sure)
    beside = rows // _PROBE_SPACING + np.arange(2)[:, None]
    # A probe that happens to lie by a bifurcation needs more steps than its neighbours do.
    levels = (probed.steps // first[probes])[beside]
    level = np.minimum(levels.max(axis=0), 2 * levels.min(axis=0))
    first[rows] *= level
    values[rows], doubts = period_map.spectra(cycles.chosen(rows), first[rows], _SIDE_MARGIN / 3)
    lent = (probed.changes[beside] * np.maximum(levels / level, 1)[:, :, None] ** 5).max(axis=0)
    doubtful = np.zeros(count, bool)
    allowed = _allowed(values[rows], tolerance, _SIDE_MARGIN)
    doubtful[rows] = ~(np.maximum(lent, doubts) <= allowed).all(axis=1)
    while True:
        changed = np.flatnonzero(np.diff(outside(values)))
        doubtful[changed] = doubtful[changed + 1] = True
        rows = np.flatnonzero(doubtful & ~sure)
        if not len(rows):
            return values
        found = settle(period_map, cycles.chosen(rows), first[rows], tolerance, _SIDE_MARGIN)
        values[rows], sure[rows] = found.values, True


def outside(values: Array) -> Array:
    """How many multipliers of each orbit lie outside the unit circle."""
    return (np.abs(values) > 1).sum(axis=-1)


def _distances(values: Array, previous: Array, margin: float) -> Array:
    """How far each multiplier has moved, or with a margin its modulus."""
    sizes = np.abs(values)
    if margin:
        return np.abs(sizes - np.abs(previous)) / np.maximum(sizes, 1)
    both = np.hstack([previous, previous.conj()])  # a cut may have parted a pair
    return np.abs(values[:, :, None] - both[:, None]).min(axis=2) / np.maximum(sizes, 1)


def _allowed(values: Array, tolerance: float, margin: float) -> Array:
    sizes = np.abs(values)
    return np.maximum(tolerance, margin * np.abs(sizes - 1) / np.maximum(sizes, 1))
