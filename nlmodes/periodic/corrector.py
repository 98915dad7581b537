"""The compiled Newton corrector of `orbit`, which describes the problem and the layout of z."""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.gmres import MAX_ITERATIONS, length
from nlmodes.native.kernels import OK, RAISED, is_finite, kernel
from nlmodes.native.records import unpack
from nlmodes.periodic import bordered, hartley
from nlmodes.periodic.inverse import Factors, is_pointwise, refresh
from nlmodes.periodic.operator import Compressed, Operator
from nlmodes.systems.field import Handle, Model, sample_jacobian, sample_rhs

DIVERGED = -1
#: As a tolerance: make one step, however long.
ONE_STEP = 1e30

_MOST_STEPS = 10
# Corrections that stop shrinking below this size are rounding error, or the kinks of a rough model.
_NOISE = 1e-4
_NUDGE = 1e-5  # the relative change of the input from which df/du is found
# On a steep flank an error across the curve is this much larger, at most, at a fixed frequency.
_STEEPEST = 50.0


class Collocation(NamedTuple):
    """A problem with K = 2H + 1 coefficients, whose equations are sampled at F >= K phases."""

    synthesis: Array  #: (K, K)
    analysis: Array  #: (K, K)
    to_samples: Array  #: (F, K)
    from_samples: Array  #: (K, F)
    drive: Array  #: (F, n_inputs): the input at unit amplitude
    rest: Array
    weights: Array  #: of the states, in lengths
    mass: Compressed
    omega: float  #: 0 if it is free
    amplitude: float  #: 0 if it is free
    multiple: float  #: the periods of the input in one of the orbit
    stress: float
    floor: float  #: the least size against which a length is measured
    window: int  #: the number of harmonics in the tail
    order: int  #: the tail is that of x (0) or x' (1)


@kernel
def _residual(
    handle: Handle, mesh: Collocation, z: Array, gain: Array, x: Array, u: Array
) -> tuple[int, float, Array, Array]:
    """A status, the orbit's frequency, the residual and its derivatives in the log parameters.

    `gain` is a log frequency and a Taylor series about it. The samples are left in x and u.
    """
    count, n, free = len(mesh.analysis), len(mesh.rest), len(z) - 1
    h = z[0][:-free].reshape(count, n)
    omega = np.exp(z[0, -free]) if mesh.omega == 0 else mesh.omega
    amplitude = np.exp(z[0, -1]) if mesh.amplitude == 0 else mesh.amplitude
    offset = z[0, -free] - gain[0] if mesh.omega == 0 else 0.0
    level, slope = gain[1] + offset * (gain[2] + offset * gain[3]), gain[2] + 2 * offset * gain[3]
    np.dot(mesh.to_samples, h, x)
    for j in range(len(x)):
        for i in range(n):
            x[j, i] += mesh.rest[i]
        for i in range(u.shape[1]):
            u[j, i] = amplitude * level * mesh.drive[j, i]
    f, columns = np.empty_like(x), np.zeros((free, count, n))
    status = sample_rhs(handle, x, u, f)
    residual = np.dot(mesh.from_samples, f)
    omega /= mesh.multiple
    hartley.subtract_rate(mesh.mass, h, omega, residual)
    if status == OK and (mesh.amplitude == 0 or slope != 0):
        nudged = np.empty_like(x)
        status = sample_rhs(handle, x, u * (1 + _NUDGE), nudged)
        for j in range(len(x)):
            for i in range(n):
                f[j, i] = (nudged[j, i] - f[j, i]) / _NUDGE
        np.dot(mesh.from_samples, f, columns[-1])
        for k in range(count if mesh.omega == 0 else 0):
            for i in range(n):
                columns[0, k, i] = columns[-1, k, i] * slope / level
    if mesh.omega == 0:
        hartley.subtract_rate(mesh.mass, h, omega, columns[0])
    return status, omega, residual, columns


@kernel
def _norm(h: Array, weights: Array, floor: float) -> float:
    total = floor * floor
    for k in range(len(h)):
        for i in range(len(weights)):
            total += (h[k, i] * weights[i]) ** 2
    return np.sqrt(total)


@kernel
def _jacobian(handle: Handle, mesh: Collocation, x: Array, u: Array, by_phase: Array) -> int:
    """Fill (nnz, K) with the Jacobian, filtered if there are more samples than coefficients."""
    entries = np.empty((len(x), len(by_phase)))
    status = sample_jacobian(handle, x, u, entries)
    if len(x) > len(mesh.analysis):
        entries = np.dot(mesh.synthesis, np.dot(mesh.from_samples, entries))
    for entry in range(len(by_phase)):
        for j in range(len(entries)):
            by_phase[entry, j] = entries[j, entry]
    return status


@kernel
def _subtract(step: Array, weights: Array, size: float, free: int, row: Array) -> None:
    """Take a weighted solution of the linear problem from a row of z."""
    n = len(weights)
    for k in range((len(row) - free) // n):
        for i in range(n):
            row[np.uint64(k * n + i)] -= step[np.uint64(k * n + i)] / weights[i]
    for j in range(len(row) - free, len(row)):
        row[j] -= step[j] / size


@kernel
def _newton(
    handle: Handle,
    mesh: Collocation,
    factors: Factors,
    z: Array,
    gain: Array,
    pinned: bool,
    tolerance: float,
    tangent_tolerance: float,
    tangents: int,
) -> tuple[int, int, float, float, float]:
    """Returns a status, the most GMRES iterations, |h|, the error left and the distance moved."""
    weights, stress = mesh.weights, mesh.stress
    count, n, free = len(mesh.analysis), len(weights), len(z) - 1
    h = z[0][:-free].reshape(count, n)
    x, u = np.empty((len(mesh.drive), n)), np.empty_like(mesh.drive)
    model = unpack(Model, handle)
    by_phase = np.empty((len(model.indices), count))
    jacobian, none = (model.indptr, model.indices, by_phase), np.zeros((0, n), np.complex128)
    size = _norm(h, weights, mesh.floor)
    rows, corner, level = np.zeros((free, count, n)), np.zeros((free, free)), np.zeros(free)
    corner[0, -1] = 1
    for j in range(1 if pinned else 0, free):
        for k in range(count):
            for i in range(n):
                rows[j, k, i] = z[j + 1, np.uint64(k * n + i)] * (weights[i] / size) ** 2
        for i in range(free):
            corner[j, i] = z[j + 1, count * n + i]
    goal = max(tolerance * max(abs(z[1, -1]), 1 / _STEEPEST), min(tolerance, 1e-11))
    # `stale` is how far the orbit has moved since its Jacobian was sampled, and `growth` how much
    # longer than the preconditioned residual a step has been.
    stale = change = error = np.inf
    growth, moved, most = 1.0, 0.0, 0
    for iteration in range(_MOST_STEPS + 1):
        status, omega, residual, columns = _residual(handle, mesh, z, gain, x, u)
        if status != OK:
            return status, most, size, error, moved
        operator = Operator(mesh.synthesis, jacobian, mesh.mass, omega, 0j, none, none, count < 0)
        border = bordered.Border(columns, rows, corner, np.full(free, size + 1e-100))
        system = bordered.prepare(operator, factors, border, weights)
        right = bordered.preconditioned(system, residual, level)
        start = length(right)
        if iteration:
            error = min(change, start * growth * stress / size)
        converged = error <= goal
        if converged and tangents == 0:
            break
        if not converged and iteration == _MOST_STEPS:
            return DIVERGED, most, size, error, moved
        lag = tangent_tolerance if converged else 1e-3 * (iteration < 2)
        if stale * stress > lag or is_pointwise(factors):
            status, stale = _jacobian(handle, mesh, x, u, by_phase), 0.0
            if status != OK:
                return status, most, size, error, moved
            if refresh(operator, factors):
                system = bordered.prepare(operator, factors, border, weights)
                right = bordered.preconditioned(system, residual, level)
                start = length(right)
        # One solve is Newton's step; or else each corrects a tangent.
        for row in range(1, tangents + 1) if converged else range(1):
            if converged:
                along = z[row][:-free].reshape(count, n)
                residual = bordered.product(system, along, z[row][-free:].copy())[0]
                right = bordered.preconditioned(system, residual, level)
                start, atol = length(right), tangent_tolerance * size
            elif tolerance == ONE_STEP:
                atol = 1e-3 * start
            else:  # no further than the error that Newton's step will leave anyway
                atol = max(0.3 * goal * size / growth, min(start / border.weights[0], 1e-3) * start)
            step, used = bordered.iterate(system, right, max(atol / stress, 1e-11 * start))
            most, position = max(most, used), z[0, -1]
            _subtract(step, weights, border.weights[0], free, z[row])
            if pinned:
                z[0, -1] = position
            if converged:
                total = (_norm(z[row][:-free].reshape(count, n), weights, 0.0) / size) ** 2
                for j in range(count * n, z.shape[1]):
                    total += z[row, j] ** 2
                for j in range(z.shape[1]):
                    z[row, j] /= np.sqrt(total)
                if not is_finite(total):
                    return DIVERGED, most, size, error, moved
        if converged:
            break
        size, last, reach = _norm(h, weights, mesh.floor), change, length(step)
        change, growth = reach / size, max(growth, reach / (start + 1e-300))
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
def _measure(
    mesh: Collocation, h: Array, guess: Array, tolerance: float
) -> tuple[float, float, int]:
    """The tail of the series, `Orbit.surprise` and `Orbit.needed`."""
    n, top = len(mesh.weights), len(mesh.analysis) // 2
    power, states, errors = np.zeros(top + 1), np.zeros(n), np.zeros(n)
    total = rates = mesh.floor**2 + 1e-300
    for k in range(-top, top + 1):
        share = 0.0
        for i in range(n):
            place = np.uint64((top + k) * n + i)
            square = (h[place] * mesh.weights[i]) ** 2
            share += square
            states[i] += square
            errors[i] += ((h[place] - guess[place]) * mesh.weights[i]) ** 2
        total += share
        share *= k * k if mesh.order else 1
        power[abs(k)] += share
        rates += share
    surprise, tail, needed = 0.0, 0.0, 1
    for i in range(n):
        surprise = max(surprise, errors[i] / (states[i] + 1e-6 * total + mesh.floor**2))
    for k in range(top + 1):
        if power[k] > (0.3 * tolerance) ** 2 * rates:
            needed = k
        if k > max(top - mesh.window, 0):
            tail += power[k]
    return np.sqrt(tail / rates), np.sqrt(surprise), needed


@kernel
def correct(
    handle: Handle,
    mesh: Collocation,
    factors: Factors,
    z: Array,
    gains: Array,
    pinned: bool,
    tangents: int,
    tolerances: tuple[float, float, float],
) -> Array:
    """Newton on each z[j, 0] in place, across the other rows of z[j], one for each free parameter.

    If `pinned`, the last parameter is held in place of the first of those rows. So many `tangents`
    among the rows are then corrected too. The tolerances are those of the orbit, the tangents and
    the series. Returns a row for each orbit: what `_newton` and `_measure` return.
    """
    report = np.zeros((len(z), 8))
    newton, tangent, series = tolerances
    for j in range(len(z)):
        guess, row = z[j, 0].copy(), report[j]
        row[0], row[1], row[2], row[3], row[4] = _newton(
            handle, mesh, factors, z[j], gains[j], pinned, newton, tangent, tangents
        )
        if row[0] == RAISED:
            break
        row[5], row[6], row[7] = _measure(mesh, z[j, 0], guess, series)
    return report


@kernel
def separation(ends: Array, weights: Array, free: int, floor: float) -> tuple[float, float]:
    """Between two z, as (4, D): the distance but for the last parameter, and the cosine."""
    n = len(weights)
    first = second = floor * floor
    chord = product = 0.0
    for k in range((ends.shape[1] - free) // n):
        for i in range(n):
            a, b, square = ends[0, k * n + i], ends[2, k * n + i], weights[i] ** 2
            first += a * a * square
            second += b * b * square
            chord += (a - b) ** 2 * square
            product += ends[1, k * n + i] * ends[3, k * n + i] * square
    scale = np.sqrt(first * second)
    chord, product = chord / scale, product / scale + ends[1, -1] * ends[3, -1]
    if free == 2:
        chord += (ends[0, -2] - ends[2, -2]) ** 2
        product += ends[1, -2] * ends[3, -2]
    return np.sqrt(chord), product
