"""The compiled Newton corrector of `orbit`, which describes the problem and the layout of z."""

from typing import TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import krylov
from nlmodes.systems.field import Handle, sample_jacobian, sample_rhs
from nlmodes.systems.native import OK, kernel

#: (synthesis, analysis, samples of the input at unit amplitude, rest, weights of the states, stress)
Setting: TypeAlias = tuple[Array, Array, Array, Array, Array, float]

DIVERGED = -1
#: As a tolerance: make one step, however long.
ONE_STEP = 1e30

_MOST_STEPS = 10
# Corrections that stop shrinking below this size are rounding error, or the kinks of a rough model.
_NOISE = 1e-4
_NUDGE = 1e-5


@kernel
def _linearise(
    handle: Handle,
    setting: Setting,
    mass: krylov.Compressed,
    c: Array,
    shifts: Array,
    amplitude: float,
    by_omega: bool,
    need_residual: bool,
    entries: Array,
) -> tuple[int, Array, Array]:
    """A status, the residual and its derivative in log p. Fills `entries`, unless that is empty."""
    synthesis, analysis, drive, rest, _, _ = setting
    count, n = c.shape
    x, f, u = np.empty((count, n)), np.zeros((count, n)), np.empty_like(drive)
    samples = np.dot(synthesis, c)
    for j in range(count):
        for i in range(n):
            x[j, i] = rest[i] + samples[j, i].real
        for i in range(u.shape[1]):
            u[j, i] = amplitude * drive[j, i]
    status = sample_jacobian(handle, x, u, entries) if len(entries) else OK
    if status == OK and (need_residual or not by_omega):
        status = sample_rhs(handle, x, u, f)
    residual, column = krylov.transformed(analysis, f), krylov.times_mass(mass, c, count < 0)
    for k in range(count):
        for i in range(n):
            column[k, i] *= -shifts[k]
            residual[k, i] += column[k, i]
    if status == OK and not by_omega:
        for j in range(count):
            for i in range(u.shape[1]):
                u[j, i] *= 1 + _NUDGE
        pushed = np.empty_like(f)
        status = sample_rhs(handle, x, u, pushed)
        for j in range(count):
            for i in range(n):
                f[j, i] = (pushed[j, i] - f[j, i]) / _NUDGE
        column = krylov.transformed(analysis, f)
    return status, residual, column


@kernel
def correct(
    handle: Handle,
    setting: Setting,
    mass: krylov.Compressed,
    factors: krylov.Factors,
    z: Array,
    omega: float,
    amplitude: float,
    pinned: bool,
    tolerance: float,
    tangent_tolerance: float,
    given: Array,
) -> tuple[int, int, float, float, float]:
    """Newton on z[0] in place, across z[1] or with the parameter `pinned`; then the tangent.

    The free parameter is the one given as 0. A `tangent_tolerance` of 0 leaves z[1] as it is. With
    entries of the Jacobian `given` at each sample, only the tangent is found, from those.
    Returns a status, the most GMRES iterations, |c|, the error left and the distance moved.
    """
    synthesis, analysis, drive, rest, weights, stress = setting
    count, n = len(drive), len(rest)
    c, tangent = z[0][:-1].reshape(count, n), z[1][:-1].reshape(count, n)
    by_omega, position, heading = omega == 0, z[0, -1].real, z[1, -1].real
    entries = given if len(given) else np.empty((count, len(handle[4])))
    shifts = np.empty(count, np.complex128)
    row, no_rank = np.zeros_like(c), np.zeros((0, n), np.complex128)
    operator = synthesis, analysis, (handle[3], handle[4], entries), mass, shifts, no_rank, no_rank
    transpose = count < 0  # no constant, for which numba would compile the solver a second time
    size = krylov.norm(c, weights)
    if not pinned:
        for k in range(count):
            for i in range(n):
                row[k, i] = tangent[k, i].conjugate() * (weights[i] / size) ** 2
    corner = complex(1.0 if pinned else heading)
    # `stale` is how far the orbit has moved since its Jacobian was sampled.
    error = stale = 0.0 if len(given) else np.inf
    change, moved, most = np.inf, 0.0, 0
    for iteration in range(_MOST_STEPS + 1):
        converged = error <= tolerance
        if converged and tangent_tolerance == 0:
            break
        if not converged and iteration == _MOST_STEPS:
            return DIVERGED, most, size, error, moved
        if by_omega:
            omega = np.exp(position)
        else:
            amplitude = np.exp(position)
        for k in range(count):
            shifts[k] = 1j * omega * (k - count // 2)
        if converged:
            refresh = stale * stress > tangent_tolerance
        else:
            refresh = stale * stress > 1e-3 or iteration > 1
        stale = 0.0 if refresh else stale
        status, right, column = _linearise(
            handle, setting, mass, c, shifts, amplitude, by_omega, not converged,
            entries[: count * refresh],
        )  # fmt: skip
        if status != OK:
            return status, most, size, error, moved
        if converged:
            right = krylov.apply(operator, tangent, transpose)
            for k in range(count):
                for i in range(n):
                    right[k, i] += heading * column[k, i]
            rtol, atol = 1e-7, tangent_tolerance
        elif iteration:  # no further than the error that Newton's step will leave anyway
            rtol, atol = 1e-7, max(0.1 * tolerance, min(0.1 * change, 1e-3) * change)
        elif tolerance == ONE_STEP:
            rtol, atol = 1e-4, 0.0
        else:
            rtol, atol = 1e-3, 0.1 * tolerance
        border = column, row, corner, size + 1e-100
        step, drift, used = krylov.solve(
            operator, factors, transpose, border, right, 0j, weights,
            max(rtol / stress, 1e-11), atol * size / stress,
        )  # fmt: skip
        most = max(most, used)
        target = tangent if converged else c
        for k in range(count):
            for i in range(n):
                target[k, i] -= 0.5 * (step[k, i] + step[count - 1 - k, i].conjugate())
        if converged:
            z[1, -1] = heading - drift.real
            shrink = 1 / np.hypot(krylov.norm(tangent, weights) / size, z[1, -1].real)
            for i in range(z.shape[1]):
                z[1, i] *= shrink
            return OK if np.isfinite(shrink) else DIVERGED, most, size, error, moved
        if not pinned:
            position -= drift.real
            z[0, -1] = position
        size = krylov.norm(c, weights)
        last = change
        change = np.hypot(krylov.norm(step, weights) / size, drift.real)
        moved += change
        stale += change
        if used == krylov.MAX_ITERATIONS and not change > tolerance:
            return DIVERGED, most, size, error, moved  # a short step may then mean nothing
        if tolerance == ONE_STEP:
            break
        if iteration > 3 and 0.5 * last < change < _NOISE and used < krylov.MAX_ITERATIONS:
            error = tolerance = change
        elif not change < (1.5 if iteration < 3 else max(last, _NOISE)):
            return DIVERGED, most, size, change, moved
        else:
            rate = max(3 * change / last, 0.01) if iteration else 1.0
            error = change * min(1.0, rate)
    return OK, most, size, error, moved
