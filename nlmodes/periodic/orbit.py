"""Forced periodic orbits: (omega / m) E x' = f(x, u(m theta)), by Fourier collocation and Newton.

An orbit lasts m periods of the input. The frequency omega is free, or the amplitude, or both. An
orbit and a direction for each free parameter are held together as the rows of z: each is the flat
Hartley coefficients h of x - rest, then the logarithms of the free parameters. Lengths are relative
in all of them, ds^2 = |dh|^2 / |h|^2 + sum (d log p)^2, so they have no units.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, NOT_FINITE, Diverged, Reason, Stop
from nlmodes.linalg.gmres import MAX_ITERATIONS
from nlmodes.native.kernels import OK, OUTSIDE
from nlmodes.periodic import corrector, hartley
from nlmodes.periodic.corrector import ONE_STEP, Collocation
from nlmodes.periodic.forcing import Forcing
from nlmodes.periodic.operator import compressed_mass
from nlmodes.periodic.preconditioner import Preconditioner
from nlmodes.series import fourier
from nlmodes.systems.field import VectorField

LEFT_DOMAIN = Stop(Reason.OUTSIDE, "the orbit left the range in which the model is defined")
NO_AMPLITUDE = Stop(Reason.NOT_FINITE, "the amplitude is not a positive number there")

_FIRST_HARMONICS = 5
_MANY_HARMONICS = 56  # for each period of the input: more than a smooth orbit of a family needs
_LOOSEST_NEWTON = 1e-6  # unlike the tail of a series, Newton's error goes whole into the output
# Once no more harmonics are allowed, the model is sampled this much more finely, in so many
# numbers at most. A kink would otherwise ripple the curve each time that it passes a sample.
_OVERSAMPLING, _MOST_SAMPLED = 8, 2e7
_NO_GAIN = np.array([[0.0, 1.0, 0.0, 0.0]])


class Orbit(NamedTuple):
    """A periodic solution, and a `continuation.arcs.Node`."""

    z: Array
    harmonics: int
    position: float  #: z[0, -1], the logarithm of the last free parameter
    heading: float  #: z[1, -1], its share of the unit tangent, which changes sign at a fold
    size: float  #: |h|, in units of the field's scales
    residual: float  #: relative: Newton's last error, or the share of x' in the top harmonics
    moved: float  #: the distance from the guess
    surprise: float  #: the largest such distance of one state, relative to that state's own motion
    needed: int  #: the highest harmonic that matters
    omega: float  #: of the input
    amplitude: float  #: of the input, with its gain
    multiple: int  #: the periods of the input in one of the orbit
    free: int  #: the number of free parameters
    detail: Any = None  #: what equations that are built on these keep with a solution

    @property
    def series(self) -> Array:
        """h, as (2H + 1, n)."""
        return self.z[0, : -self.free].reshape(2 * self.harmonics + 1, -1)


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
    """The orbits of one field under one forcing. With one free parameter, these are `Equations`.

    Of `omega` and `amplitude`, those that are left at 0 are free. `stress` is how much tighter
    linear solves must be than usual: light damping barely fixes an orbit's phase. An orbit with
    many harmonics and a tail above `roughest` is at the edge of the model's domain. Where rest is
    a solution, lengths need a `floor` under the size that they are relative to. `oversampling`
    samples the model so many times as finely as usual, which shows what aliasing does.
    """

    def __init__(
        self,
        field: VectorField,
        rest: Array,
        forcing: Forcing,
        *,
        tolerance: float,
        most_harmonics: int,
        stress: float = 1.0,
        roughest: float = math.inf,
        floor: float = 0.0,
        multiple: int = 1,
        omega: float = 0.0,
        amplitude: float = 0.0,
        oversampling: int = 1,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.field, self.rest, self.forcing = field, np.array(rest, float), forcing
        self.tolerance, self.most_harmonics, self.stress = tolerance, most_harmonics, float(stress)
        self.omega, self.amplitude, self.multiple = float(omega), float(amplitude), multiple
        self.roughest, self.floor, self.free = roughest, float(floor), (not omega) + (not amplitude)
        self.weights, self.mass = 1 / field.scales, compressed_mass(field)
        self.preconditioner = preconditioner or Preconditioner(field, self.rest)
        # Odd systems skip every other harmonic, so the tail must span two of the input's.
        self._window = 2 * multiple * forcing.spacing
        least = max(_FIRST_HARMONICS, multiple * forcing.highest(tolerance) + self._window)
        self.least_harmonics = min(least, most_harmonics)
        self._meshes: dict[int, Collocation] = {}
        self._oversampling = oversampling

    def correct(
        self,
        guess: Array,
        near: Orbit | None = None,
        *,
        pinned: bool = False,
        tangent: float = 0.0,
        tolerance: float = 0.0,
        tangents: int = 1,
    ) -> Orbit:
        """The orbit nearest `guess` (a z), with as many more harmonics as it needs.

        `tangent` is the accuracy to which the first `tangents` directions are corrected too.
        """
        first = None
        while True:
            z, report = self._newton(guess, pinned, tangent, tolerance, tangents)
            first, harmonics = first or report, self.harmonics_of(z)
            if harmonics >= _MANY_HARMONICS * self.multiple and report.tail > self.roughest:
                raise Diverged(LEFT_DOMAIN)
            if report.tail <= self.tolerance or harmonics >= self.most_harmonics:
                return self._orbit(z, report, first)
            guess = self.resized(z, min(fourier.more_harmonics(harmonics), self.most_harmonics))

    def correct_all(
        self,
        guesses: Array,
        near: Orbit | None = None,
        *,
        tangent: float = 0.0,
        tolerance: float = 0.0,
    ) -> list[Orbit]:
        """`correct` for a stack of close guesses, most often in one call of the kernel."""
        options: dict[str, Any] = {"tangent": tangent, "tolerance": tolerance}
        if self.forcing.gain is not None:
            return [self.correct(guess, tangents=self.free, **options) for guess in guesses]
        z, reports = self._attempt(guesses, False, tangent, tolerance, self.free)
        enough = math.inf if self.harmonics_of(z) >= self.most_harmonics else self.tolerance
        return [
            self._orbit(found, report, report)
            if report.status == OK and report.tail <= enough
            else self.correct(guess, tangents=self.free, **options)
            for guess, found, report in zip(guesses, z, reports, strict=True)
        ]

    def compare(self, start: Orbit, end: Orbit) -> tuple[Array, float, float]:
        """See `Equations.compare`."""
        top = max(start.harmonics, end.harmonics)
        ends = np.concatenate((self.resized(start.z[:2], top), self.resized(end.z[:2], top)))
        return ends, *corrector.separation(ends, self.weights, self.free, self.floor)

    def remeshed(self, guess: Array, near: Orbit) -> Array:
        """With as many harmonics as `near`, unless far fewer will do."""
        harmonics = self.least_harmonics
        while harmonics <= near.needed + self._window:
            harmonics = fourier.more_harmonics(harmonics)
        return self.resized(guess, min(harmonics, near.harmonics))

    def linear_response(self, parameter: float) -> Array:
        """The z that one Newton step from rest gives, with one parameter free."""
        z = self.packed(np.zeros((1, len(self.rest))), math.log(parameter))
        return self._newton(z, True, 0.0, ONE_STEP, 0)[0]

    def linear_step(self, z: Array) -> Array:
        """z after one Newton step across its direction, however long that step is."""
        return self._newton(z, False, 0.0, ONE_STEP, 0)[0]

    def packed(self, series: Array, *positions: float) -> Array:
        """The z of an orbit whose direction is not known yet, but for a rising last parameter."""
        z = np.zeros((1 + self.free, series.size + self.free))
        z[0, : series.size], z[0, series.size :], z[1, -1] = series.ravel(), positions, 1
        harmonics = max(len(series) // 2, self.least_harmonics)
        return self.resized(z, min(harmonics, self.most_harmonics))

    def resized(self, z: Array, harmonics: int) -> Array:
        """Rows of z padded or truncated. The result is z itself if it has that size."""
        free = self.free
        extra = ((2 * harmonics + 1) * len(self.rest) + free - z.shape[1]) // 2
        if extra == 0:
            return z
        out = np.zeros((len(z), z.shape[1] + 2 * extra))
        if extra > 0:
            out[:, extra : -free - extra] = z[:, :-free]
        else:
            out[:, :-free] = z[:, -extra : extra - free]
        out[:, -free:] = z[:, -free:]
        return out

    def metric(self, harmonics: int, size: float) -> Array:
        """The factors (D,) that turn a row of z into lengths, on an orbit of this size."""
        out = np.ones((2 * harmonics + 1) * len(self.rest) + self.free)
        out[: -self.free].reshape(2 * harmonics + 1, -1)[:] = self.weights / size
        return out

    def drive(self, harmonics: int) -> Array:
        """The input at unit amplitude, at the 2H + 1 phases of an orbit."""
        drive = self._mesh(harmonics).drive
        return drive[:: len(drive) // (2 * harmonics + 1)]

    def harmonics_of(self, z: Array) -> int:
        """H, for a z or a stack of them."""
        return (z.shape[-1] - self.free) // len(self.rest) // 2

    def _parameters(self, point: Array) -> tuple[float, float]:
        omega = self.omega or math.exp(point[-self.free])
        return omega, (self.amplitude or math.exp(point[-1])) * self.forcing.factor(omega)

    def _orbit(self, z: Array, report: _Report, first: _Report) -> Orbit:
        return Orbit(
            z, self.harmonics_of(z), z.item(0, -1), z.item(1, -1), report.size,
            max(report.error, report.tail), first.moved, first.surprise, int(report.needed),
            *self._parameters(z[0]), self.multiple, self.free,
        )  # fmt: skip

    def _mesh(self, harmonics: int) -> Collocation:
        if harmonics not in self._meshes:
            count = 2 * harmonics + 1
            plain = fine = hartley.transforms(harmonics)
            affordable = int(_MOST_SAMPLED / count / len(self.field.indices))
            times = min(_OVERSAMPLING, affordable) if harmonics >= self.most_harmonics else 1
            if (times := max(times, 1) * self._oversampling) > 1:
                waves = hartley.sampled(np.eye(count), count * times)
                fine = waves, np.ascontiguousarray(waves.T) / len(waves)
            self._meshes[harmonics] = Collocation(
                *plain, *fine, self.forcing.samples(len(fine[0]), self.multiple, harmonics),
                self.rest, self.weights, self.mass, self.omega, self.amplitude,
                float(self.multiple), self.stress, self.floor, self._window,
                int(self.forcing.is_smooth),
            )  # fmt: skip
        return self._meshes[harmonics]

    def _newton(
        self, guess: Array, pinned: bool, tangent: float, tolerance: float, tangents: int
    ) -> tuple[Array, _Report]:
        """Correct one orbit: again if GMRES needs better factors, or the gain a better parabola."""
        first = None
        for _ in range(3 if self.forcing.gain is None else 6):
            z, (report,) = self._attempt(guess[None], pinned, tangent, tolerance, tangents)
            if report.status > OK:
                raise Diverged(LEFT_DOMAIN if report.status == OUTSIDE else NOT_FINITE)
            if report.status == OK:
                if tolerance == ONE_STEP or self._gain_holds(guess[0], z[0, 0], tolerance):
                    return z[0], report._replace(moved=first.moved) if first else report
                guess, first = z[0], first or report
                continue
            renewed = self.preconditioner.kept(self.harmonics_of(z)) is None
            if report.iterations < MAX_ITERATIONS or not renewed:
                break
        raise Diverged(NO_CONVERGENCE)

    def _gain_holds(self, guess: Array, point: Array, tolerance: float) -> bool:
        if self.forcing.gain is None or self.omega:
            return True
        start, *terms = self.forcing.parabola(guess[-self.free])
        used = np.polyval(terms[::-1], point[-self.free] - start)
        true = self.forcing.factor(math.exp(point[-self.free]))
        return bool(abs(used / true - 1) < 0.01 * (tolerance or _LOOSEST_NEWTON))

    def _gains(self, z: Array) -> Array:
        if self.forcing.gain is None:
            return _NO_GAIN if len(z) == 1 else _NO_GAIN.repeat(len(z), axis=0)
        positions = [math.log(self.omega)] * len(z) if self.omega else z[:, 0, -self.free]
        gains = np.array([self.forcing.parabola(position) for position in positions])
        if not np.isfinite(gains).all():
            raise Diverged(NO_AMPLITUDE)
        return gains

    def _attempt(
        self, guesses: Array, pinned: bool, tangent: float, tolerance: float, tangents: int
    ) -> tuple[Array, list[_Report]]:
        z, harmonics = guesses.copy(), self.harmonics_of(guesses)
        mesh, gains = self._mesh(harmonics), self._gains(z)
        if (factors := self.preconditioner.kept(harmonics)) is None:
            middle = z[len(z) // 2, 0]
            omega, amplitude = self._parameters(middle)
            x = self.rest + mesh.synthesis @ middle[: -self.free].reshape(-1, len(self.rest))
            u = amplitude * self.drive(harmonics)
            factors = self.preconditioner.factors(x, u, omega / self.multiple, 0j)
        newton = tolerance or min(self.tolerance, _LOOSEST_NEWTON)
        rows = corrector.correct(
            self.field.handle, mesh, factors, z, gains,
            pinned, tangents if tangent else 0, (newton, float(tangent), self.tolerance),
        )  # fmt: skip
        self.field.reraise()
        reports = [_Report(*row) for row in rows.tolist()]
        if reports[-1].status <= OK:
            self.preconditioner.record(int(reports[-1].iterations))
        return z, reports
