"""Forced periodic orbits: omega E x' = f(x, a d sin theta), by Fourier collocation and Newton.

One parameter, omega or a, is free. An orbit and the direction of its curve are held together as
z (2, (2H + 1) n + 1): each row is the flat coefficients of x - rest, then the parameter's logarithm.
Lengths along a curve are relative in both, ds^2 = |dc|^2 / |c|^2 + (d log p)^2, so have no units.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier, krylov
from nlmodes.periodic.floquet import NO_CONVERGENCE, NOT_FINITE, Diverged
from nlmodes.periodic.preconditioner import Preconditioner, compressed_mass
from nlmodes.systems import native
from nlmodes.systems.field import Handle, VectorField, sample_jacobian, sample_rhs
from nlmodes.systems.native import OK, kernel

LEFT_DOMAIN = "the orbit left the range in which the model is defined"

_FIRST_HARMONICS = 5
_MOST_NEWTON_STEPS = 9
_DIVERGED = -1
_ONE_STEP = 1e30  # as a tolerance
# Corrections that stop shrinking below this size are rounding error, or the kinks of a rough model.
_NOISE = 1e-4


class Orbit(NamedTuple):
    z: Array
    harmonics: int
    size: float  #: |c|, in units of the field's scales
    residual: float  #: relative: Newton's last error, or the share of x' in the top two harmonics
    moved: float  #: the distance from the guess
    surprise: float  #: the largest such distance of one state, relative to that state's own motion
    needed: int  #: the highest harmonic that matters

    @property
    def position(self) -> float:
        """The logarithm of the parameter."""
        return self.z.item(0, -1).real

    @property
    def heading(self) -> float:
        """The parameter's share of the unit tangent. It changes sign at a fold."""
        return self.z.item(1, -1).real

    @property
    def coefficients(self) -> Array:
        return self.z[0, :-1].reshape(2 * self.harmonics + 1, -1)


@kernel
def _measure(c: Array, guess: Array, weights: Array, tolerance: float) -> tuple[float, float, int]:
    """The tail of x', `Orbit.surprise` and `Orbit.needed`."""
    top, n = len(c) // 2, c.shape[1]
    power, states, errors = np.zeros(top + 1), np.zeros(n), np.zeros(n)
    total = rates = 0.0
    for k in range(top + 1):
        for i in range(n):
            value, miss = (
                c[top + k, i] * weights[i],
                (c[top + k, i] - guess[top + k, i]) * weights[i],
            )
            square = value.real**2 + value.imag**2
            power[k] += k * k * square
            states[i] += square
            errors[i] += miss.real**2 + miss.imag**2
            total += square
        rates += power[k]
    surprise, needed = 0.0, 1
    for i in range(n):
        surprise = max(surprise, errors[i] / (states[i] + 1e-6 * total))
    for k in range(top + 1):
        if power[k] > (0.3 * tolerance) ** 2 * rates:
            needed = k
    return np.sqrt((power[top] + power[top - 1]) / (rates + 1e-300)), np.sqrt(surprise), needed


@kernel
def _correct(
    handle: Handle,
    setting: tuple[Array, Array, Array, Array, Array, float],
    mass: krylov.Compressed,
    factors: krylov.Factors,
    z: Array,
    omega: float,
    amplitude: float,
    pinned: bool,
    tolerance: float,
    tangent_tolerance: float,
) -> tuple[int, int, float, float, float]:
    """Newton on z[0] in place, across z[1] or with the parameter `pinned`; then the tangent.

    The free parameter is the one given as 0. A tolerance of 0 leaves the tangent as it is.
    Returns a status, the most GMRES iterations, |c|, the error left and the distance moved.
    """
    synthesis, analysis, drive, rest, weights, stress = setting
    count, n = len(drive), len(rest)
    c, tangent = z[0][:-1].reshape(count, n), z[1][:-1].reshape(count, n)
    by_omega, position, heading = omega == 0, z[0, -1].real, z[1, -1].real
    x, f, u = np.empty((count, n)), np.empty((count, n)), np.empty_like(drive)
    entries, shifts = np.empty((count, len(handle[4]))), np.empty(count, np.complex128)
    row, no_rank = np.zeros_like(c), np.zeros((0, n), np.complex128)
    operator = synthesis, analysis, (handle[3], handle[4], entries), mass, shifts, no_rank, no_rank
    size = krylov.norm(c, weights)
    if not pinned:
        for k in range(count):
            for i in range(n):
                row[k, i] = tangent[k, i].conjugate() * (weights[i] / size) ** 2
    corner = complex(1.0 if pinned else heading)
    error = stale = change = np.inf
    moved, most = 0.0, 0
    for iteration in range(_MOST_NEWTON_STEPS + 1):
        converged = error <= tolerance
        if converged and tangent_tolerance == 0:
            break
        if not converged and iteration == _MOST_NEWTON_STEPS:
            return _DIVERGED, most, size, error, moved
        if by_omega:
            omega = np.exp(position)
        else:
            amplitude = np.exp(position)
        refresh = stale > 10 * tangent_tolerance if converged else stale > 1e-3 or iteration > 1
        samples = np.dot(synthesis, c)
        for j in range(count):
            shifts[j] = 1j * omega * (j - count // 2)
            for i in range(n):
                x[j, i] = rest[i] + samples[j, i].real
            for i in range(u.shape[1]):
                u[j, i] = amplitude * drive[j, i]
        status = sample_jacobian(handle, x, u, entries) if refresh else OK
        stale = 0.0 if refresh else stale
        if status == OK and not (converged and by_omega):
            status = sample_rhs(handle, x, u, f)
        if status != OK:
            return status, most, size, error, moved
        right, column = krylov.transformed(analysis, f), krylov.times_mass(mass, c, False)
        for k in range(count):
            for i in range(n):
                column[k, i] *= -shifts[k]
                right[k, i] += column[k, i]
        if not by_omega:
            for j in range(count):
                for i in range(u.shape[1]):
                    u[j, i] *= 1 + 1e-5
            pushed = np.empty_like(f)
            sample_rhs(handle, x, u, pushed)
            for j in range(count):
                for i in range(n):
                    f[j, i] = 1e5 * (pushed[j, i] - f[j, i])
            column = krylov.transformed(analysis, f)
        if converged:
            right = krylov.apply(operator, tangent, False)
            for k in range(count):
                for i in range(n):
                    right[k, i] += heading * column[k, i]
        if converged:
            rtol, atol = 1e-7, tangent_tolerance
        elif iteration:  # no further than the error that Newton's step will leave anyway
            rtol, atol = 1e-7, max(0.1 * tolerance, min(0.1 * change, 1e-3) * change)
        elif tolerance == _ONE_STEP:
            rtol, atol = 1e-4, 0.0
        else:
            rtol, atol = 1e-3, 0.1 * tolerance
        border = column, row, corner, size * (stress if by_omega else 1.0) + 1e-100
        # The flag is no constant, for which numba would compile the solver a second time.
        step, drift, used = krylov.solve(
            operator, factors, count < 0, border, right, 0j, weights, rtol, atol * size
        )
        most = max(most, used)
        target = tangent if converged else c
        for k in range(count):
            for i in range(n):
                target[k, i] -= 0.5 * (step[k, i] + step[count - 1 - k, i].conjugate())
        if converged:
            heading -= drift.real
            shrink = 1 / np.hypot(krylov.norm(tangent, weights) / size, heading)
            z[1, -1] = heading
            for i in range(z.shape[1]):
                z[1, i] *= shrink
            return OK if np.isfinite(shrink) else _DIVERGED, most, size, error, moved
        if not pinned:
            position -= drift.real
            z[0, -1] = position
        size = krylov.norm(c, weights)
        last = change
        change = np.hypot(krylov.norm(step, weights) / size, drift.real)
        moved += change
        stale += change
        if tolerance == _ONE_STEP and used < krylov.MAX_ITERATIONS and np.isfinite(change):
            break
        if used == krylov.MAX_ITERATIONS and not change > tolerance:
            return _DIVERGED, most, size, error, moved  # a small step may then mean nothing
        if iteration > 2 and 0.5 * last < change < _NOISE:
            error = tolerance = change
        elif not change < (1.5 if iteration < 3 else last):
            return _DIVERGED, most, size, change, moved
        else:
            rate = max(3 * change / last, 0.01) if iteration else 1.0
            error = change * min(1.0, rate)
    return OK, most, size, error, moved


class ForcedProblem:
    """The orbits of one field under u = amplitude * direction * sin(omega t).

    Give `amplitude` to continue in frequency, or `omega` to continue in amplitude. `stress` is
    how much more an error in log omega counts than one in c: 1 / (width of the sharpest peak).
    """

    def __init__(
        self,
        field: VectorField,
        rest: Array,
        direction: Array,
        *,
        tolerance: float,
        most_harmonics: int,
        stress: float = 1.0,
        omega: float = 0.0,
        amplitude: float = 0.0,
    ) -> None:
        self.field, self.rest, self.direction = field, np.array(rest, float), direction
        self.tolerance, self.most_harmonics, self.stress = tolerance, most_harmonics, float(stress)
        self.omega, self.amplitude = float(omega), float(amplitude)
        self.weights, self.mass = 1 / field.scales, compressed_mass(field)
        self.preconditioner = Preconditioner(field)
        self._settings: dict[int, tuple[Array, Array, Array, Array, Array, float]] = {}

    def correct(
        self, guess: Array, *, pinned: bool = False, tangent: float = 0.0, tolerance: float = 0.0
    ) -> Orbit:
        """The orbit nearest `guess` (a z), with as many more harmonics as it needs.

        `tangent` is the accuracy to which the direction is corrected too; 0 keeps that of the guess.
        """
        n = len(self.rest)
        z, harmonics, first = guess, (guess.shape[1] - 1) // (2 * n), None
        while True:
            z, size, error, moved = self._newton(z, harmonics, pinned, tangent, tolerance)
            shaped = z[0, :-1].reshape(-1, n), guess[0, :-1].reshape(-1, n)
            tail, surprise, needed = _measure(*shaped, self.weights, self.tolerance)
            first = first or (moved, surprise)
            if tail <= self.tolerance or harmonics >= self.most_harmonics:
                return Orbit(z, harmonics, size, max(error, tail), *first, needed)
            harmonics = min(fourier.more_harmonics(harmonics), self.most_harmonics)
            z = guess = self.resized(z, harmonics)

    def from_rest(self, parameter: float) -> Array:
        """The z that one Newton step from rest gives: the linear response."""
        harmonics = min(_FIRST_HARMONICS, self.most_harmonics)
        z = self.packed(np.zeros((2 * harmonics + 1, len(self.rest))), parameter)
        return self._newton(z, harmonics, True, 0.0, _ONE_STEP)[0]

    def linear_step(self, z: Array) -> Array:
        """z after one Newton step across its direction, however long that step is."""
        return self._newton(z, (z.shape[1] - 1) // (2 * len(self.rest)), False, 0.0, _ONE_STEP)[0]

    @staticmethod
    def packed(coefficients: Array, parameter: float) -> Array:
        """The z of an orbit whose direction is not known yet, but for a rising parameter."""
        z = np.zeros((2, coefficients.size + 1), complex)
        z[0, :-1], z[:, -1] = coefficients.ravel(), (np.log(parameter), 1)
        return z

    def resized(self, z: Array, harmonics: int) -> Array:
        """Rows of z padded or truncated. The result is z itself if it has that size."""
        extra = ((2 * harmonics + 1) * len(self.rest) + 1 - z.shape[1]) // 2
        if extra == 0:
            return z
        out = np.zeros((len(z), z.shape[1] + 2 * extra), complex)
        if extra > 0:
            out[:, extra : -1 - extra] = z[:, :-1]
        else:
            out[:, :-1] = z[:, -extra : extra - 1]
        out[:, -1] = z[:, -1]
        return out

    def _setting(self, harmonics: int) -> tuple[Array, Array, Array, Array, Array, float]:
        if harmonics not in self._settings:
            grid = fourier.grid(harmonics)
            drive = np.outer(np.sin(grid.theta), self.direction)
            setting = grid.synthesis, grid.analysis, drive, self.rest, self.weights, self.stress
            self._settings[harmonics] = setting
        return self._settings[harmonics]

    def _newton(
        self, guess: Array, harmonics: int, pinned: bool, tangent: float, tolerance: float
    ) -> tuple[Array, float, float, float]:
        setting, preconditioner = self._setting(harmonics), self.preconditioner
        for _ in range(3):
            z, factors = guess.copy(), preconditioner.kept(harmonics)
            if factors is None:
                free = np.exp(z[0, -1].real)
                x = self.rest + (setting[0] @ z[0, :-1].reshape(-1, len(self.rest))).real
                u = (self.amplitude or free) * setting[2]
                factors = preconditioner.factors(x, u, self.omega or free, 0j)
            status, iterations, size, error, moved = _correct(
                self.field.handle, setting, self.mass, factors, z, self.omega, self.amplitude,
                pinned, tolerance or self.tolerance, tangent,
            )  # fmt: skip
            if status > OK:
                self.field.reraise()
                raise Diverged(LEFT_DOMAIN if status == native.OUTSIDE else NOT_FINITE)
            preconditioner.record(iterations)
            if status == OK:
                return z, size, error, moved
            if iterations < krylov.MAX_ITERATIONS or preconditioner.kept(harmonics) is not None:
                break
        raise Diverged(NO_CONVERGENCE)
