"""The compiled Newton corrector of `orbit`, which describes the problem and the layout of z."""

from typing import TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import hartley
from nlmodes.periodic.hartley import Factors
from nlmodes.periodic.krylov import MAX_ITERATIONS, Compressed
from nlmodes.systems.field import Handle, sample_jacobian, sample_rhs
from nlmodes.systems.native import OK, RAISED, kernel

#: (synthesis, analysis, samples of the input at unit amplitude, rest, weights of the states, E,
#: omega, amplitude, stress). The free parameter is the one given as 0.
Setting: TypeAlias = tuple[Array, Array, Array, Array, Array, Compressed, float, float, float]

DIVERGED = -1
#: As a tolerance: make one step, however long.
ONE_STEP = 1e30

_MOST_STEPS = 10
# Corrections that stop shrinking below this size are rounding error, or the kinks of a rough model.
_NOISE = 1e-4
_NUDGE = 1e-5
# On a steep flank an error across the curve is this much larger, at most, at a fixed frequency.
_STEEPEST = 50.0


@kernel
def _residual(
    handle: Handle, setting: Setting, h: Array, free: float, x: Array, u: Array
) -> tuple[int, Array, Array]:
    """A status, the residual and its derivative in log p. Leaves the samples in x and u."""
    synthesis, analysis, drive, rest, _, mass, omega, amplitude, _ = setting
    count, n = h.shape
    np.dot(synthesis, h, x)
    for j in range(count):
        for i in range(n):
            x[j, i] += rest[i]
        for i in range(u.shape[1]):
            u[j, i] = (free if amplitude == 0 else amplitude) * drive[j, i]
    f, column = np.empty((count, n)), np.zeros((count, n))
    status = sample_rhs(handle, x, u, f)
    residual = np.dot(analysis, f)
    hartley.subtract_rate(mass, h, free if omega == 0 else omega, residual)
    if omega == 0:
        hartley.subtract_rate(mass, h, free, column)
    elif status == OK:
        status = sample_rhs(handle, x, u * (1 + _NUDGE), column)
        for j in range(count):
            for i in range(n):
                f[j, i] = (column[j, i] - f[j, i]) / _NUDGE
        np.dot(analysis, f, column)
    return status, residual, column


@kernel
def _norm(h: Array, weights: Array) -> float:
    total = 0.0
    for k in range(len(h)):
        for i in range(len(weights)):
            total += (h[k, i] * weights[i]) ** 2
    return np.sqrt(total)


@kernel
def _newton(
    handle: Handle,
    setting: Setting,
    factors: Factors,
    z: Array,
    pinned: bool,
    tolerance: float,
    tangent_tolerance: float,
    given: Array,
    basis: Array,
) -> tuple[int, int, float, float, float]:
    """Returns a status, the most GMRES iterations, |h|, the error left and the distance moved."""
    synthesis, analysis, drive, rest, weights, mass, fixed_omega, _, stress = setting
    count, n = len(drive), len(rest)
    h, tangent = z[0][:-1].reshape(count, n), z[1][:-1].reshape(count, n)
    x, u, row = np.empty((count, n)), np.empty_like(drive), np.zeros((count, n))
    entries = given if len(given) else np.empty((count, len(handle[4])))
    by_phase = np.empty((len(handle[4]), count))
    operator = synthesis, analysis, (handle[3], handle[4], by_phase), mass
    size, heading = _norm(h, weights), z[1, -1]
    for k in range(0 if pinned else count):
        for i in range(n):
            row[k, i] = tangent[k, i] * (weights[i] / size) ** 2
    goal = max(tolerance * max(abs(heading), 1 / _STEEPEST), min(tolerance, 1e-11))
    # `stale` is how far the orbit has moved since its Jacobian was sampled, and `gain` how much
    # longer than the preconditioned residual a step has been.
    stale = change = np.inf
    error, gain, moved, most = 0.0 if len(given) else np.inf, 1.0, 0.0, 0
    for iteration in range(_MOST_STEPS + 1):
        free = np.exp(z[0, -1])
        omega = free if fixed_omega == 0 else fixed_omega
        status, right, lifted = _residual(handle, setting, h, free, x, u)
        if status != OK:
            return status, most, size, error, moved
        hartley.precondition(factors, right)
        hartley.precondition(factors, lifted)
        border = row, 1.0 if pinned else heading, lifted, weights, size + 1e-100
        hartley.eliminate(border, right, 0.0, basis[0])
        start = hartley.length(basis[0])
        if iteration:
            error = min(change, start * gain * stress / size)
        converged = error <= goal
        if converged and tangent_tolerance == 0:
            break
        if not converged and iteration == _MOST_STEPS:
            return DIVERGED, most, size, error, moved
        if stale * stress > (tangent_tolerance if converged else 1e-3 * (iteration < 2)):
            status, stale = OK if len(given) else sample_jacobian(handle, x, u, entries), 0.0
            if status != OK:
                return status, most, size, error, moved
            for entry in range(len(by_phase)):
                for j in range(count):
                    by_phase[entry, j] = entries[j, entry]
        if converged:
            right = hartley.apply(operator, omega, tangent)
            hartley.precondition(factors, right)
            for k in range(count):
                for i in range(n):
                    right[k, i] += heading * lifted[k, i]
            hartley.eliminate(border, right, 0.0, basis[0])
            start, atol = hartley.length(basis[0]), tangent_tolerance * size
        elif tolerance == ONE_STEP:
            atol = 1e-3 * start
        else:  # no further than the error that Newton's step will leave anyway
            atol = max(0.3 * goal * size / gain, min(start / (size + 1e-100), 1e-3) * start)
        step, used = hartley.solve(
            operator, omega, factors, border, basis, max(atol / stress, 1e-11 * start)
        )
        most, target, drift = max(most, used), tangent if converged else h, step[-1] / border[4]
        for k in range(count):
            for i in range(n):
                target[k, i] -= step[np.uint64(k * n + i)] / weights[i]
        if converged:
            z[1, -1] -= drift
            shrink = 1 / np.hypot(_norm(tangent, weights) / size, z[1, -1])
            for i in range(z.shape[1]):
                z[1, i] *= shrink
            return OK if np.isfinite(shrink) else DIVERGED, most, size, error, moved
        if not pinned:
            z[0, -1] -= drift
        size, last, reach = _norm(h, weights), change, hartley.length(step)
        change, gain = reach / size, max(gain, reach / (start + 1e-300))
        moved += change
        stale += change
        if used == MAX_ITERATIONS and not change > goal:
            return DIVERGED, most, size, error, moved  # a short step may then mean nothing
        if tolerance == ONE_STEP:
            break
        if iteration > 3 and 0.5 * last < change < _NOISE and used < MAX_ITERATIONS:
            goal = change
        elif not change < (1.5 if iteration < 3 else max(last, _NOISE)):
            return DIVERGED, most, size, change, moved
    return OK, most, size, error, moved


@kernel
def _measure(h: Array, guess: Array, weights: Array, tolerance: float) -> tuple[float, float, int]:
    """The tail of x', `Orbit.surprise` and `Orbit.needed`."""
    n = len(weights)
    top = len(h) // n // 2
    power, states, errors = np.zeros(top + 1), np.zeros(n), np.zeros(n)
    total = rates = 0.0
    for k in range(-top, top + 1):
        share = 0.0
        for i in range(n):
            place = np.uint64((top + k) * n + i)
            square = (h[place] * weights[i]) ** 2
            share += square
            states[i] += square
            errors[i] += ((h[place] - guess[place]) * weights[i]) ** 2
        power[abs(k)] += k * k * share
        total += share
        rates += k * k * share
    surprise, needed = 0.0, 1
    for i in range(n):
        surprise = max(surprise, errors[i] / (states[i] + 1e-6 * total))
    for k in range(top + 1):
        if power[k] > (0.3 * tolerance) ** 2 * rates:
            needed = k
    return np.sqrt((power[top] + power[top - 1]) / (rates + 1e-300)), np.sqrt(surprise), needed


@kernel
def correct(
    handle: Handle,
    setting: Setting,
    factors: Factors,
    z: Array,
    pinned: bool,
    tolerances: tuple[float, float, float],
    given: Array,
) -> Array:
    """Newton on each z[j, 0] in place, across z[j, 1] or with the parameter `pinned`.

    The tolerances are those of the orbit, the tangent and the series. A tangent tolerance of 0
    leaves z[j, 1] as it is. With entries of the Jacobian `given` at each sample, only the tangent
    is found, from those. Returns a row for each orbit: what `_newton` and `_measure` return.
    """
    report = np.zeros((len(z), 8))
    basis = np.empty((MAX_ITERATIONS + 1, z.shape[2]))
    for j in range(len(z)):
        guess, row = z[j, 0].copy(), report[j]
        row[0], row[1], row[2], row[3], row[4] = _newton(
            handle, setting, factors, z[j], pinned, tolerances[0], tolerances[1], given, basis
        )
        if row[0] == RAISED:
            break
        row[5], row[6], row[7] = _measure(z[j, 0, :-1], guess, setting[4], tolerances[2])
    return report
