"""Floquet multipliers of many orbits: the steps of the flow double until the multipliers settle.

Steps are never spent on an adiabatic mode, so the cost does not depend on the fastest one.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.arnoldi import ritz_values
from nlmodes.native.kernels import kernel
from nlmodes.periodic.adiabatic import Resolution, resolution
from nlmodes.periodic.monodromy import Cycles, PeriodMap, multiplier_count

#: Beside a multiplier of this size, the others are not known well enough to find bifurcations.
WILD = 1e8
#: A margin that is enough to tell on which side of the unit circle each multiplier lies.
SIDE_MARGIN = 0.25

_STAGES, _FINE_STAGES = 3, 5  # of a step: with a margin or a basis, and with neither
ORDER = 2 * _STAGES - 1  #: at which the error of `like` falls with its steps
_FEWEST_STEPS, _MOST_STEPS = 8, 8192
_RESOLVED_RATE = 16.0  # with no margin, modes up to this many times the frequency are resolved
_NOISE = 1e-6  # a change below this that a doubling does not halve is rounding error
_LOST = 1e-10  # a multiplier below this has no eigenvector to speak of
_MOST_ENTRIES = 4_000_000  # of the monodromy matrices that are held at once
_MOST_VECTORS, _RANDOM_VECTORS = 240, 4  # of a Krylov space, and added to its first block
_WIDE_GAP = 0.5  # a multiplier this far from opening a tongue may have any angle


class Multipliers(NamedTuple):
    """The multipliers of m orbits."""

    values: Array  #: (m, k), complex, largest first; NaN where the Jacobian is not finite
    errors: Array  #: (m,), the largest error on each orbit; relative, for a multiplier above 1
    changes: Array  #: (m, k, 2), as `shifts` gives them: the errors with `steps`
    steps: Array  #: (m,)
    growing: Array  #: (m,), whether an adiabatic mode grows


def modal_basis(vectors: list[Array]) -> Array:
    """Real columns that span these eigenvectors and their conjugates."""
    return np.column_stack([part for v in vectors for part in (v.real, v.imag) if part.any()])


def multipliers(
    period_map: PeriodMap, cycles: Cycles, tolerance: float, margin: float = 0.0
) -> Multipliers:
    """The multipliers of each orbit, to a tolerance.

    With no margin, all are wanted. That of an adiabatic mode has the right modulus, but only a
    rough angle. With a margin, each may also be off by that part of its `room`, which is all that
    stability needs. An adiabatic mode that does not grow may then be anywhere inside the circle,
    and so is a multiplier that lies outside by less than its error.
    """
    whole = period_map.basis is None
    fine = whole and not margin
    stages = _FINE_STAGES if fine else _STAGES
    needs = resolution(period_map, cycles, stages, _RESOLVED_RATE * fine, thorough=fine)
    enough = needs.enough * (np.inf if fine else 1 if margin else 4)
    # With fewer steps a mode could die out in both of two runs, which would then agree.
    steps = np.maximum(cycles.states.shape[1], 2 * needs.fastest) * (0.6 if fine else 1)
    steps = np.maximum(steps, np.where(np.isfinite(enough) & (margin > 0), enough / 2, 0))
    steps = np.ceil(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS // 2)).astype(np.int64)
    grown = np.where(np.abs(needs.adiabatic) > 1 + tolerance, needs.adiabatic, 0)

    def spectra(rows: Array, steps: Array) -> tuple[Array, Array]:
        if fine:
            part = Resolution(*(each[rows] for each in needs))
            return _with_adiabatic(period_map, cycles.chosen(rows), steps, part)
        found, doubts = _spectra(period_map, cycles.chosen(rows), steps, tolerance, margin)
        return _largest_first(np.hstack([found, grown[rows]]))[:, : found.shape[1]], doubts

    rows = np.arange(len(steps))
    values, _ = spectra(rows, steps)
    errors, changes = np.zeros((2, *values.shape, 2))
    while len(rows):
        finer, doubts = spectra(rows, 2 * steps[rows])
        error = change = shifts(finer, values[rows])
        capped = 2 * steps[rows] >= enough[rows]
        if margin:  # those outside and the next must settle; the rest may be adiabatic
            change[capped[:, None] & (np.arange(finer.shape[1]) > outside(finer)[:, None])] = 0
        largest = change.max(axis=(1, 2))
        gain = changes[rows].max(axis=(1, 2)) / (largest + 1e-300)
        if not margin:  # a smooth problem gains as much again, which is trusted once it is seen
            error = change / np.clip(gain / 2, 1, 4**stages / 8)[:, None, None]
        doubts = doubts[..., None]
        values[rows], errors[rows], changes[rows] = finer, np.maximum(error, doubts), change
        unmet = (error > np.maximum(_allowed(period_map, finer, tolerance, margin), doubts)).any(
            (1, 2)
        )
        # No step helps where the Jacobian is not finite, or rounding hides the lesser multipliers.
        unmet &= np.abs(finer[:, 0]) < (WILD if margin else np.inf)
        unmet &= ~((largest < _NOISE) & (gain > 0) & (gain < 2)) & ~(capped & (not margin))
        rows = rows[unmet & (4 * steps[rows] <= _MOST_STEPS)]
        steps[rows] *= 2
    if margin:
        values = _pulled_in(values, np.maximum(errors[..., 0], tolerance))
    steps = np.where(enough <= 2 * steps, np.maximum(steps, np.ceil(enough)), steps)
    error = np.maximum(errors.max(axis=(1, 2)), needs.error * fine)
    growing = np.asarray(grown.any(axis=1))
    return Multipliers(values, error, changes, steps.astype(np.int64), growing)


def like(
    period_map: PeriodMap, cycles: Cycles, steps: Array, errors: Array, tolerance: float
) -> tuple[Array, Array]:
    """Multipliers in one run, from the steps and `changes` of orbits like these.

    Returns them as `SIDE_MARGIN` does, and for each orbit whether such errors are within it.
    """
    found, doubts = _spectra(period_map, cycles, steps, tolerance, SIDE_MARGIN)
    allowed = np.maximum(_allowed(period_map, found, tolerance, SIDE_MARGIN), doubts[..., None])
    within = np.asarray((errors <= allowed).all(axis=(1, 2)))
    return _pulled_in(found, np.maximum(doubts, tolerance)), within


def steps_for(found: Multipliers, index: int, error: float) -> Array:
    """The steps for `like` at which the modulus of the multiplier of this rank has this error."""
    factors = np.maximum((found.changes[:, index, 0] / error) ** (1 / ORDER), 2)
    return np.minimum(np.ceil(found.steps * factors), _MOST_STEPS).astype(np.int64)


def _pulled_in(values: Array, errors: Array) -> Array:
    """With those just inside the circle that are outside by less than their error."""
    sizes = np.maximum(np.abs(values), 1.0)
    unsure = (sizes > 1) & (sizes <= 1 + np.minimum(errors, SIDE_MARGIN))
    if not unsure.any():
        return values
    return _largest_first(values * np.where(unsure, (1 - 1e-15) / sizes, 1.0))


def _largest_first(values: Array) -> Array:
    """Each row in order of size. NaN comes first, so that no cut of a row hides it."""
    order = np.argsort(np.fmax(-np.abs(values), -np.inf), kind="stable")
    return values[np.arange(len(values))[:, None], order]


def _spectra(
    period_map: PeriodMap, cycles: Cycles, steps: Array, tolerance: float, margin: float
) -> tuple[Array, Array]:
    """Eigenvalues (m, k) of the flow in so many steps, largest first, and their residuals."""
    basis, field, held = period_map.basis, period_map.field, period_map.held
    count = multiplier_count(field) if basis is None else basis.shape[1]
    values, doubts = np.full((len(steps), count), np.nan + 0j), np.zeros((len(steps), count))
    if basis is None:
        for rows in _batches(period_map, len(steps)):
            matrices = period_map.matrices(cycles.chosen(rows), steps[rows], _STAGES)[0]
            finite = np.isfinite(matrices).all(axis=(1, 2))
            values[rows[finite]] = _largest_first(np.linalg.eigvals(matrices[finite]))[:, :count]
        return values, doubts
    noise = np.random.default_rng(0).normal(size=(len(held), _RANDOM_VECTORS))
    start = np.linalg.qr(np.hstack([(basis / field.scales[:, None])[held], noise]))[0]
    for i in range(len(steps)):
        flow = period_map.flow(cycles.chosen(slice(i, i + 1)), steps[i : i + 1], _STAGES)
        # One turn first, which gives the linear modes the fast components that they have here.
        for found, left in ritz_values(flow, flow(start), _MOST_VECTORS // len(start.T), every=2):
            values[i], doubts[i] = found[:count], left[:count] / np.maximum(abs(found[:count]), 1)
            if (doubts[i] < np.maximum(tolerance, 0.3 * margin * abs(abs(values[i]) - 1))).all():
                break
    return values, doubts


def _batches(period_map: PeriodMap, count: int) -> list[Array]:
    size = max(1, _MOST_ENTRIES // (period_map.field.n_states * len(period_map.held)))
    return [np.arange(first, min(first + size, count)) for first in range(0, count, size)]


def _with_adiabatic(
    period_map: PeriodMap, cycles: Cycles, steps: Array, needs: Resolution
) -> tuple[Array, Array]:
    """All multipliers: the slowest eigenvalues of the flow, and those of the adiabatic modes."""
    values = needs.adiabatic.copy()
    for rows in _batches(period_map, len(steps)):
        flows = period_map.matrices(cycles.chosen(rows), steps[rows], _FINE_STAGES)
        for i, matrix, before in zip(rows, *flows, strict=True):
            if not np.isfinite(matrix).all():
                values[i] = np.nan
                continue
            found, vectors = np.linalg.eig(matrix)
            # A solution that goes as exp(z) in a step has the speed |2 sinh(z / 2)|.
            sizes, earlier = np.abs(found), before @ vectors
            means = np.sqrt(sizes * np.linalg.norm(earlier, axis=0)) + 1e-300
            speeds = np.linalg.norm(vectors * found - earlier, axis=0) / means
            speeds[sizes < _LOST] = 2 * np.sin(min(np.pi * needs.cut[i] / steps[i], 1))
            speeds[sizes > 1 + _NOISE] = 0
            slow = np.isnan(values[i])
            values[i, slow] = found[np.lexsort((-sizes, speeds))[: slow.sum()]]
    return _largest_first(values), np.zeros(values.shape)


def outside(values: Array) -> Array:
    """How many multipliers of each orbit lie outside the unit circle."""
    return (np.abs(values) > 1).sum(axis=-1)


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
def shifts(values: Array, previous: Array) -> Array:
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
