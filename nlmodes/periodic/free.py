"""Orbits that run at the mode's own frequency, with their tangents and adjoints.

    omega E x_theta = f(x) + delta E P (x - rest)

P projects on the plane of the linear mode, whose complex coordinate is z = w^T E (x - rest). The
unknowns omega and delta are fixed by two conditions: the root mean square of |z| is q, and the
first harmonic of z is real. delta makes up for what the mode loses. It is zero on a limit cycle,
and on every orbit of a conservative system, where it only makes the problem regular.

The two multipliers near 1 have no separate eigenfunctions. So the pair is g = (x_q - i x_theta / q)
/ 2 and W = W1 + i W2, where W1 and W2 are dual to x_q and x_theta / q, and span the left Jordan
chain. `damping` acts on the other modes, as in `floquet`, but here it changes the orbit too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, NOT_FINITE, Diverged
from nlmodes.periodic import hartley
from nlmodes.periodic.bordered import MAX_ITERATIONS, Border, solve
from nlmodes.periodic.floquet import FloquetProblem, Pairs
from nlmodes.periodic.operator import apply, linearised
from nlmodes.series import fourier
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import Mode

_MOST_STEPS = 12  # of Newton's method, which needs about three from a good guess
_STEP_RTOL = 1e-4  # of each linear solve; the next Newton step mends the rest
_LONGEST_STEP = 0.5  # relative to the orbit: a longer one may land on another branch
_REFACTORINGS = 3  # the preconditioner has this many kinds to try


class FreeOrbit(NamedTuple):
    """One orbit. Functions of theta are real Hartley coefficients, (2H + 1, n)."""

    q: float
    x: Array  #: less the fixed point
    omega: float
    delta: float
    frame: Array  #: (3, 2H + 1, n): x_q, W1 and W2
    slopes: Array = np.zeros(2)  #: of omega and delta along q
    error: float = 0.0  #: relative: what Newton's method left

    @property
    def harmonics(self) -> int:
        return len(self.x) // 2

    def resized(self, harmonics: int) -> "FreeOrbit":
        x, frame = (fourier.resized(part, harmonics).real.copy() for part in (self.x, self.frame))
        return self._replace(x=x, frame=frame)

    def pairs(self) -> Pairs:
        turn = slope(self.x / self.q if self.q else self.frame[0])
        tangent, turn, first, second = map(
            hartley.to_fourier, (self.frame[0], turn, *self.frame[1:])
        )
        right, left = (tangent - 1j * turn) / 2, fourier.mirrored(first + 1j * second)
        return Pairs(right[None], left[None], np.array([-self.delta], complex))

    @staticmethod
    def of(q: float, orbit: Array, omega: float, pair: Pairs) -> "FreeOrbit":
        """From Fourier coefficients, and the `Pairs` of that one orbit."""
        left = fourier.mirrored(pair.left[0])
        parts = fourier.real_part(np.array([orbit, 2 * pair.right[0], left, -1j * left]))
        parts = parts.real - parts.imag
        return FreeOrbit(float(q), parts[0], float(omega), -float(pair.kappa[0].real), parts[1:])


class Pin(NamedTuple):
    """One harmonic's motion along one shape, to be held as it is, whatever force that takes."""

    harmonic: int
    shape: Array  #: (n,), complex


def slope(h: Array) -> Array:
    """d/dtheta."""
    return -fourier.grid_of(h).k[:, None] * fourier.mirrored(h)


class FreeProblem(FloquetProblem):
    """The free orbits that grow out of `mode`. `siblings` are the others of a repeated eigenvalue.

    A continuous symmetry turns an orbit into its siblings at no cost, so that it is not isolated.
    Their first harmonics are therefore held, for as long as holding them takes no force.
    """

    def __init__(
        self, field: VectorField, rest: Array, mode: Mode, siblings: Sequence[Mode] = ()
    ) -> None:
        super().__init__(field, rest, mode, primary=True)
        self.siblings, self.held = siblings, bool(siblings)

    def first_orbit(self, harmonics: int) -> FreeOrbit:
        """The orbit of zero size."""
        omega = self.mode.eigenvalue.imag
        pair = self.at_rest(omega, harmonics)
        return FreeOrbit.of(0.0, np.zeros_like(pair.right[0]), omega, pair)

    def size(self, h: Array) -> float:
        return float(np.linalg.norm(h * self.weights[0]))

    def own_part(self, h: Array) -> Array:
        """E P h."""
        return 2 * np.multiply.outer(h @ self._spared[1][0], self._spared[0][0]).real

    def correct(
        self, guess: FreeOrbit, tolerance: float, damping: float = 0.0, pin: Pin | None = None
    ) -> FreeOrbit:
        """Newton's method at the guess's q and harmonics. Its frame stays. Raises `Diverged`."""
        orbit, last = guess, np.inf
        holding = np.zeros(2 * len(self.siblings) * self.held)
        for _ in range(_MOST_STEPS):
            orbit, holding = self.step(orbit, tolerance, damping, holding=holding, pin=pin)
            change = orbit.error
            if not change < min(_LONGEST_STEP, max(2 * last, 10 * tolerance)):
                break
            left = change * min(max(change / last if last < np.inf else 1.0, 10 * _STEP_RTOL), 1.0)
            at_floor = 0.5 * last < change < 10 * tolerance
            if left <= 0.1 * tolerance or at_floor:
                if np.abs(holding).max(initial=0.0) <= 10 * tolerance * orbit.q * orbit.omega:
                    return orbit._replace(error=left)
                self.held = False
                return self.correct(orbit, tolerance, damping, pin)
            last = change
        raise Diverged(NO_CONVERGENCE)

    def step(
        self,
        orbit: FreeOrbit,
        tolerance: float,
        damping: float = 0.0,
        *,
        holding: Array | None = None,
        restraint: float = 0.0,
        direction: Array | None = None,
        pin: Pin | None = None,
    ) -> tuple[FreeOrbit, Array]:
        """One Newton step, whose relative length is the result's `error`.

        holding: the forces that hold the siblings, if they are held. Their new values come back.
        restraint: damps the step alone, so that it stays short at a resonance.
        direction: what delta multiplies, in place of E P x.
        """
        q, x, omega, delta = orbit[:4]
        holding = np.zeros(0) if holding is None else holding
        samples = self._samples(x)
        f = self.field.values(samples)
        if not np.isfinite(f).all():
            raise Diverged(NOT_FINITE)
        columns, rows = self._borders(orbit, len(holding) > 0, pin)
        own = columns[1] * q
        if direction is not None:
            columns[1], orbit = direction / q, orbit._replace(delta=0.0)
        residual = hartley.transforms(orbit.harmonics)[1] @ f
        forces = np.array([omega * q, delta * q, *holding])
        residual += np.tensordot(forces, columns[: len(forces)], 1)
        if damping:
            residual -= damping * (self.times_mass(x) - own)
        misfit = np.zeros(len(rows))
        misfit[:2] = np.vdot(rows[0], x) - q, np.vdot(rows[1], x)
        size = self.size(x)
        move, extra = self._solved(
            orbit, damping + restraint, columns, rows, misfit, 0.01 * tolerance * size,
            residual=residual,
        )  # fmt: skip
        change = np.hypot(self.size(move) / size, np.hypot(*extra[:2]) / (q * omega))
        moved = orbit._replace(
            x=x - move, omega=omega - extra[0] / q, delta=delta - extra[1] / q, error=float(change)
        )
        return moved, holding - extra[2 : 2 + len(holding)]

    def framed(
        self, orbit: FreeOrbit, tolerance: float, damping: float = 0.0, *, adjoint: bool = True
    ) -> FreeOrbit:
        """A converged orbit with its x_q, and with W1 and W2 if `adjoint`."""
        columns, rows = self._borders(orbit, bool(self.siblings))
        frame, units = orbit.frame.copy(), np.eye(len(rows))
        used = len(rows) if self.held else 2
        atol = tolerance * self.size(frame[0])
        frame[0], extra = self._solved(
            orbit, damping, columns[:used], rows[:used], units[0, :used], atol, start=frame[0]
        )
        if adjoint:
            duals = np.array([self.times_mass(frame[0]), -columns[0], *columns[2:]])
            for j in (1, 2):
                atol = tolerance * float(np.linalg.norm(frame[j] * self.weights[1]))
                frame[j] = self._solved(
                    orbit, damping, rows, duals, units[j - 1], atol, start=frame[j], transpose=True
                )[0]
                rows[0] = self.times_mass(frame[1], transpose=True)
        return orbit._replace(frame=frame, slopes=extra[:2] / orbit.q)

    def made_dual(self, orbit: FreeOrbit, share: float) -> FreeOrbit:
        """W1 and W2 moved by this share of the least change that makes them dual at each phase."""
        synthesis, analysis = hartley.transforms(orbit.harmonics)
        tangents = np.array([orbit.frame[0], slope(orbit.x) / orbit.q])
        right = np.stack([synthesis @ self.times_mass(h) for h in tangents], axis=2)
        left = np.stack([synthesis @ h for h in orbit.frame[1:]], axis=1)
        inverse = np.linalg.pinv(right / self.weights[1][:, None]) / self.weights[1]
        left += share * (np.eye(2) - left @ right) @ inverse
        return orbit._replace(frame=np.array([orbit.frame[0], *analysis @ left.swapaxes(0, 1)]))

    def pinned_part(self, x: Array, pin: Pin) -> Array:
        """The part of x that `pin` holds."""
        size = np.sum(_harmonic(pin.harmonic, self._along(pin.shape), len(x)) * x)
        return 2 * (size.conj() * _harmonic(pin.harmonic, pin.shape.conj(), len(x))).real

    def _along(self, shape: Array) -> Array:
        """The functional that measures motion along a shape, by least squares."""
        row = shape.conj() * self.weights[0] ** 2
        return row / (row @ shape)

    def _samples(self, x: Array) -> Array:
        return self.rest + hartley.sampled(x, len(x))

    def _borders(
        self, orbit: FreeOrbit, with_siblings: bool, pin: Pin | None = None
    ) -> tuple[Array, Array]:
        """Columns for q d(omega) and q d(delta), and rows for the amplitude and the phase."""
        x, adjoint = orbit.x, self._spared[1][0]
        z = x @ adjoint
        columns = [-self.times_mass(slope(x)) / orbit.q, self.own_part(x) / orbit.q]
        rows = [np.outer(z.conj() / np.linalg.norm(z), adjoint).real]
        rows.append(_harmonic(1, adjoint, len(x)).imag)
        held = [
            (1, mode.right, self.times_mass(mode.left[None], transpose=True)[0])
            for mode in (self.siblings if with_siblings else ())
        ]
        if pin:
            held.append((*pin, self._along(pin.shape)))
        for k, right, left in held:
            column = _harmonic(k, self.times_mass(right[None])[0].conj(), len(x))
            row = _harmonic(k, left, len(x))
            columns += [column.real, column.imag]
            rows += [row.real, row.imag]
        return np.array(columns), np.array(rows)

    def _solved(
        self,
        orbit: FreeOrbit,
        damping: float,
        columns: Array,
        rows: Array,
        values: Array,
        atol: float,
        *,
        residual: Array | None = None,
        start: Array | None = None,
        transpose: bool = False,
    ) -> tuple[Array, Array]:
        """h and s with L h + columns s = `residual` and rows h = `values`.

        Without a residual, the right side is zero, and the solution is sought from `start`.
        """
        samples, weights = self._samples(orbit.x), self.weights[transpose]
        low_rank = (orbit.delta + damping) * self._spared[0], self._spared[1]
        operator = linearised(
            self.field, samples, None, orbit.omega, damping, low_rank, transpose=transpose
        )
        vector = self.mode.left if transpose else self.mode.right
        extra_weights = np.full(len(rows), np.linalg.norm(vector * weights) / orbit.omega)
        border = Border(columns, rows, np.zeros((len(rows), len(rows))), extra_weights)
        rtol = _STEP_RTOL
        if residual is None:
            assert start is not None
            residual, rtol = -apply(operator, start), 0.0
        if start is not None:
            values = values - np.tensordot(rows, start, 2)
        for _ in range(_REFACTORINGS):
            factors = self.preconditioner.factors(samples, None, orbit.omega, damping)
            h, s, iterations = solve(
                operator, factors, border, residual, values, weights, rtol, atol
            )
            self.preconditioner.record(iterations)
            if iterations < MAX_ITERATIONS:
                return (h if start is None else start + h), s
        raise Diverged(NO_CONVERGENCE)


def _harmonic(k: int, vector: Array, count: int) -> Array:
    """The complex functional that gives the coefficient of exp(i k theta) in vector . h."""
    out = np.zeros((count, len(vector)), complex)
    out[count // 2 + k], out[count // 2 - k] = (0.5 - 0.5j) * vector, (0.5 + 0.5j) * vector
    return out
