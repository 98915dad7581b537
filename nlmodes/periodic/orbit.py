"""Forced periodic orbits: omega E x' = f(x, a d sin theta), by Fourier collocation and Newton.

One parameter, omega or a, is free. An orbit and the direction of its curve are held together as
z (2, (2H + 1) n + 1): each row is the flat Hartley coefficients h of x - rest, then the logarithm
of the parameter. Lengths along a curve are relative in both, ds^2 = |dh|^2 / |h|^2 + (d log p)^2,
so they have no units.
"""

import math
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import corrector, fourier, hartley
from nlmodes.periodic.corrector import ONE_STEP, Setting
from nlmodes.periodic.floquet import NO_CONVERGENCE, NOT_FINITE, Diverged
from nlmodes.periodic.krylov import MAX_ITERATIONS
from nlmodes.periodic.preconditioner import Preconditioner, compressed_mass
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK, OUTSIDE

LEFT_DOMAIN = "the orbit left the range in which the model is defined"

_FIRST_HARMONICS, _MANY_HARMONICS = 5, 56
_LOOSEST_NEWTON = 1e-6  # unlike the tail of a series, Newton's error goes whole into the output
_OVERSAMPLING = 16
_NO_ENTRIES = np.zeros((0, 0))


class Orbit(NamedTuple):
    z: Array
    harmonics: int
    position: float  #: z[0, -1], the logarithm of the parameter
    heading: float  #: z[1, -1], its share of the unit tangent, which changes sign at a fold
    size: float  #: |h|, in units of the field's scales
    residual: float  #: relative: Newton's last error, or the share of x' in the top two harmonics
    moved: float  #: the distance from the guess
    surprise: float  #: the largest such distance of one state, relative to that state's own motion
    needed: int  #: the highest harmonic that matters

    @property
    def series(self) -> Array:
        """h, as (2H + 1, n)."""
        return self.z[0, :-1].reshape(2 * self.harmonics + 1, -1)


class _Report(NamedTuple):
    """A row of what `corrector.correct` returns."""

    status: float
    iterations: float
    size: float
    error: float
    moved: float
    tail: float
    surprise: float
    needed: float


class ForcedProblem:
    """The orbits of one field under u = amplitude * direction * sin(omega t).

    Give `amplitude` to continue in frequency, or `omega` to continue in amplitude. `stress` is
    how much tighter linear solves must be than usual: light damping barely fixes an orbit's phase.
    An orbit with many harmonics and a tail above `roughest` is at the edge of the model's domain.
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
        roughest: float = math.inf,
        omega: float = 0.0,
        amplitude: float = 0.0,
    ) -> None:
        self.field, self.rest, self.direction = field, np.array(rest, float), direction
        self.tolerance, self.most_harmonics, self.stress = tolerance, most_harmonics, float(stress)
        self.omega, self.amplitude = float(omega), float(amplitude)
        self.roughest = roughest
        self.weights, self.mass = 1 / field.scales, compressed_mass(field)
        self.preconditioner = Preconditioner(field, self.rest)
        self._settings: dict[int, Setting] = {}

    def correct(
        self, guess: Array, *, pinned: bool = False, tangent: float = 0.0, tolerance: float = 0.0
    ) -> Orbit:
        """The orbit nearest `guess` (a z), with as many more harmonics as it needs.

        `tangent` is the accuracy to which the direction is corrected too; 0 keeps the guess's.
        """
        first = None
        while True:
            z, report = self._newton(guess, pinned, tangent, tolerance)
            first, harmonics = first or report, self._harmonics(z)
            if harmonics >= _MANY_HARMONICS and report.tail > self.roughest:
                raise Diverged(LEFT_DOMAIN)
            if report.tail <= self.tolerance or harmonics >= self.most_harmonics:
                break
            guess = self.resized(z, min(fourier.more_harmonics(harmonics), self.most_harmonics))
        if tangent and report.tail > self.tolerance:
            z[1] = guess[1]
            z = self._newton(z, pinned, tangent, tolerance, self._smoothed_jacobian(z))[0]
        return self._orbit(z, report, first)

    def correct_all(self, guesses: Array, *, tolerance: float = 0.0) -> list[Orbit]:
        """`correct` for a stack of close guesses, most often in one call of the kernel."""
        z, reports = self._attempt(guesses, False, 0.0, tolerance, _NO_ENTRIES)
        enough = math.inf if self._harmonics(z) >= self.most_harmonics else self.tolerance
        return [
            self._orbit(found, report, report)
            if report.status == OK and report.tail <= enough
            else self.correct(guess, tolerance=tolerance)
            for guess, found, report in zip(guesses, z, reports, strict=True)
        ]

    def from_rest(self, parameter: float) -> Array:
        """The z that one Newton step from rest gives: the linear response."""
        harmonics = min(_FIRST_HARMONICS, self.most_harmonics)
        z = self.packed(np.zeros((2 * harmonics + 1, len(self.rest))), parameter)
        return self._newton(z, True, 0.0, ONE_STEP)[0]

    def linear_step(self, z: Array) -> Array:
        """z after one Newton step across its direction, however long that step is."""
        return self._newton(z, False, 0.0, ONE_STEP)[0]

    @staticmethod
    def packed(series: Array, parameter: float) -> Array:
        """The z of an orbit whose direction is not known yet, but for a rising parameter."""
        z = np.zeros((2, series.size + 1))
        z[0, :-1], z[:, -1] = series.ravel(), (math.log(parameter), 1)
        return z

    def resized(self, z: Array, harmonics: int) -> Array:
        """Rows of z padded or truncated. The result is z itself if it has that size."""
        extra = ((2 * harmonics + 1) * len(self.rest) + 1 - z.shape[1]) // 2
        if extra == 0:
            return z
        out = np.zeros((len(z), z.shape[1] + 2 * extra))
        if extra > 0:
            out[:, extra : -1 - extra] = z[:, :-1]
        else:
            out[:, :-1] = z[:, -extra : extra - 1]
        out[:, -1] = z[:, -1]
        return out

    def _harmonics(self, z: Array) -> int:
        return (z.shape[-1] - 1) // (2 * len(self.rest))

    def _orbit(self, z: Array, report: _Report, first: _Report) -> Orbit:
        return Orbit(
            z, self._harmonics(z), z.item(0, -1), z.item(1, -1), report.size,
            max(report.error, report.tail), first.moved, first.surprise, int(report.needed),
        )  # fmt: skip

    def _setting(self, harmonics: int) -> Setting:
        if harmonics not in self._settings:
            drive = np.sin(fourier.grid(harmonics).theta)[:, None] * self.direction
            self._settings[harmonics] = (
                *hartley.transforms(harmonics), drive, self.rest, self.weights, self.mass,
                self.omega, self.amplitude, self.stress,
            )  # fmt: skip
        return self._settings[harmonics]

    def _smoothed_jacobian(self, z: Array) -> Array:
        """The Jacobian at the collocation points, filtered from many more samples.

        With a kink in the model, the plain one jumps each time a point passes the kink, and the
        curve's tangent with it, which would fake a row of folds.
        """
        harmonics = self._harmonics(z)
        count = _OVERSAMPLING * (2 * harmonics + 1)
        half = hartley.to_fourier(z[0, :-1].reshape(-1, len(self.rest)))[harmonics:]
        x = self.rest + np.fft.irfft(half, count, axis=0, norm="forward")
        wave = (self.amplitude or np.exp(z[0, -1])) * np.sin(fourier.angles(count))
        entries = self.field.jacobians(x, np.outer(wave, self.direction))
        if np.isnan(entries).any():
            return _NO_ENTRIES
        spectrum = np.fft.rfft(entries, axis=0, norm="forward")[: harmonics + 1]
        return np.ascontiguousarray(np.fft.irfft(spectrum, 2 * harmonics + 1, 0, "forward"))

    def _newton(
        self,
        guess: Array,
        pinned: bool,
        tangent: float,
        tolerance: float,
        entries: Array = _NO_ENTRIES,
    ) -> tuple[Array, _Report]:
        """Correct one orbit, again with better factors if GMRES failed with those it had."""
        for _ in range(3):
            z, (report,) = self._attempt(guess[None], pinned, tangent, tolerance, entries)
            if report.status == OK:
                return z[0], report
            if report.status > OK:
                raise Diverged(LEFT_DOMAIN if report.status == OUTSIDE else NOT_FINITE)
            renewed = self.preconditioner.kept(self._harmonics(z)) is None
            if report.iterations < MAX_ITERATIONS or not renewed:
                break
        raise Diverged(NO_CONVERGENCE)

    def _attempt(
        self, guesses: Array, pinned: bool, tangent: float, tolerance: float, entries: Array
    ) -> tuple[Array, list[_Report]]:
        z, harmonics = guesses.copy(), self._harmonics(guesses)
        setting, factors = self._setting(harmonics), self.preconditioner.kept(harmonics)
        if factors is None:
            middle = z[len(z) // 2, 0]
            free = math.exp(middle[-1])
            x = self.rest + setting[0] @ middle[:-1].reshape(-1, len(self.rest))
            u = (self.amplitude or free) * setting[2]
            factors = self.preconditioner.factors(x, u, self.omega or free, 0j)
        tolerances = (
            tolerance or min(self.tolerance, _LOOSEST_NEWTON),
            float(tangent),
            self.tolerance,
        )
        grid = fourier.grid(harmonics)
        parts = factors, grid.synthesis, grid.analysis, self.mass
        rows = corrector.correct(self.field.handle, setting, parts, z, pinned, tolerances, entries)
        self.field.reraise()
        reports = [_Report(*row) for row in rows.tolist()]
        if reports[-1].status <= OK:
            self.preconditioner.record(int(reports[-1].iterations))
        return z, reports
