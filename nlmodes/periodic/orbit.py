"""Forced periodic orbits: omega E x' = f(x, a d sin theta), by Fourier collocation and Newton.

One parameter, omega or a, is free. An orbit and the direction of its curve are held together as
z (2, (2H + 1) n + 1): each row is the flat coefficients of x - rest, then the parameter's logarithm.
Lengths along a curve are relative in both, ds^2 = |dc|^2 / |c|^2 + (d log p)^2, so have no units.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import corrector, fourier, krylov
from nlmodes.periodic.corrector import ONE_STEP, Setting
from nlmodes.periodic.floquet import NO_CONVERGENCE, NOT_FINITE, Diverged
from nlmodes.periodic.preconditioner import Preconditioner, compressed_mass
from nlmodes.systems import native
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK, kernel

LEFT_DOMAIN = "the orbit left the range in which the model is defined"

_FIRST_HARMONICS = 5
_OVERSAMPLING = 16
_NO_ENTRIES = np.zeros((0, 0))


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


class ForcedProblem:
    """The orbits of one field under u = amplitude * direction * sin(omega t).

    Give `amplitude` to continue in frequency, or `omega` to continue in amplitude. `stress` is
    how much tighter linear solves must be than usual: light damping barely fixes an orbit's phase.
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
        self._settings: dict[int, Setting] = {}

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
                if tangent and tail > self.tolerance:
                    z[1] = guess[1]
                    entries = self._smoothed_jacobian(z, harmonics)
                    z = self._newton(z, harmonics, pinned, tangent, tolerance, entries)[0]
                return Orbit(z, harmonics, size, max(error, tail), *first, needed)
            harmonics = min(fourier.more_harmonics(harmonics), self.most_harmonics)
            z = guess = self.resized(z, harmonics)

    def from_rest(self, parameter: float) -> Array:
        """The z that one Newton step from rest gives: the linear response."""
        harmonics = min(_FIRST_HARMONICS, self.most_harmonics)
        z = self.packed(np.zeros((2 * harmonics + 1, len(self.rest))), parameter)
        return self._newton(z, harmonics, True, 0.0, ONE_STEP)[0]

    def linear_step(self, z: Array) -> Array:
        """z after one Newton step across its direction, however long that step is."""
        return self._newton(z, (z.shape[1] - 1) // (2 * len(self.rest)), False, 0.0, ONE_STEP)[0]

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

    def _setting(self, harmonics: int) -> Setting:
        if harmonics not in self._settings:
            grid = fourier.grid(harmonics)
            drive = np.outer(np.sin(grid.theta), self.direction)
            setting = grid.synthesis, grid.analysis, drive, self.rest, self.weights, self.stress
            self._settings[harmonics] = setting
        return self._settings[harmonics]

    def _smoothed_jacobian(self, z: Array, harmonics: int) -> Array:
        """The Jacobian at the collocation points, filtered from many more samples.

        With a kink in the model, the plain one jumps each time a point passes the kink, and the
        curve's tangent with it, which would fake a row of folds.
        """
        count = _OVERSAMPLING * (2 * harmonics + 1)
        half = z[0, :-1].reshape(-1, len(self.rest))[harmonics:]
        x = self.rest + np.fft.irfft(half, count, axis=0, norm="forward")
        wave = (self.amplitude or np.exp(z[0, -1].real)) * np.sin(fourier.angles(count))
        entries = self.field.jacobians(x, np.outer(wave, self.direction))
        if np.isnan(entries).any():
            return _NO_ENTRIES
        spectrum = np.fft.rfft(entries, axis=0, norm="forward")[: harmonics + 1]
        return np.ascontiguousarray(np.fft.irfft(spectrum, 2 * harmonics + 1, 0, "forward"))

    def _newton(
        self,
        guess: Array,
        harmonics: int,
        pinned: bool,
        tangent: float,
        tolerance: float,
        entries: Array = _NO_ENTRIES,
    ) -> tuple[Array, float, float, float]:
        setting, preconditioner = self._setting(harmonics), self.preconditioner
        for _ in range(3):
            z, factors = guess.copy(), preconditioner.kept(harmonics)
            if factors is None:
                free = np.exp(z[0, -1].real)
                x = self.rest + (setting[0] @ z[0, :-1].reshape(-1, len(self.rest))).real
                u = (self.amplitude or free) * setting[2]
                factors = preconditioner.factors(x, u, self.omega or free, 0j)
            status, iterations, size, error, moved = corrector.correct(
                self.field.handle, setting, self.mass, factors, z, self.omega, self.amplitude,
                pinned, tolerance or self.tolerance, tangent, entries,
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
