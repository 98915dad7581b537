"""The line of a free family: its orbits are solved one by one, and then read as a panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nlmodes.continuation.stepper import Step
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.families.free import poles
from nlmodes.families.free.poles import Pole
from nlmodes.families.line import CROSSING, MOST_HARMONICS, UNRESOLVED, Line, enough_harmonics
from nlmodes.families.panels import Panel
from nlmodes.families.roughness import HARMONICS
from nlmodes.periodic import hartley
from nlmodes.periodic.floquet import Pairs
from nlmodes.periodic.free import FreeOrbit, FreeProblem
from nlmodes.periodic.preconditioner import Preconditioner
from nlmodes.series import chebyshev, fourier

# Tangents and adjoints may be this much less accurate than orbits. No backbone depends on them.
_FRAME_SLACK = 30
# The share of the mode's energy in another's harmonic at which the family is turning into a tongue.
_MOST_SHARE = 0.2
# Noise is met by solving this much more accurately, down to where Newton's method stalls.
_TIGHTER, _TIGHTEST = 0.05, 1e-12
_MOST_NOISE = 400.0  # over the tolerance; more is taken for a feature that a shorter step resolves
_SAME_NOISE = 3.0  # errors within this factor of each other may be the same noise
_FAINT_NOISE = 1e-5  # a relative error below this is taken for noise with no shorter step tried
_CUT_TOLERANCE = 1e-6  # a series that is cut off errs by more than this anyway


@dataclass
class FreeLine(Line):
    """A run stops with `CROSSING` at the first sign of a resonance, and leaves it in `pole`."""

    problem: FreeProblem
    pole: Pole | None = None
    gaps: list[tuple[float, float]] = field(default_factory=list)  #: ranges of q, interpolated
    alone: bool = False  #: the model has no other oscillatory mode to resonate with
    margin: float = 1.0  #: orbits are solved to this share of the tolerance
    noise: float = 0.0  #: the error, over the tolerance, that no shorter step was seen to cure
    refused: float | None = None  #: that of the last step, if it was refused though it may be noise

    @property
    def in_thicket(self) -> bool:
        return self.cutoff > MOST_HARMONICS and poles.is_thicket(self.problem, self.last)

    def restart(self, cutoff: int) -> None:
        """Go back to rest, with the series cut off."""
        self.found, self.gaps, self.cutoff, self.watch_crossings = [], [], cutoff, True
        self.tolerance, self.margin = max(self.tolerance, _CUT_TOLERANCE), 1.0
        self.problem.preconditioner = Preconditioner(self.problem.field, self.problem.rest)

    def solved(self, guess: FreeOrbit, damping: float = 0.0) -> FreeOrbit:
        """The orbit at the guess's q and its frame, with as many harmonics as it needs."""
        problem, orbit = self.problem, guess.resized(max(guess.harmonics, HARMONICS * self.rough))
        while True:
            tolerance = self.tolerance * self.margin
            orbit = problem.correct(orbit, tolerance, damping)
            tail = float(fourier.tail(orbit.x, problem.weights[0])) * orbit.harmonics
            if tail <= tolerance or not self._may_grow(orbit):
                orbit = problem.framed(orbit, tolerance, damping)
                tail = max(tail / orbit.harmonics, problem.tail(orbit.pairs())[0] / _FRAME_SLACK)
                if tail <= tolerance or not self._may_grow(orbit):
                    return orbit._replace(error=max(orbit.error, tail))
            wanted = enough_harmonics(orbit.harmonics, tail, tolerance)
            wanted = min(wanted, self.budget + 2, self.cutoff)
            orbit = orbit.resized(HARMONICS if self.rough else wanted)

    def _may_grow(self, orbit: FreeOrbit) -> bool:
        if self.rough or self._turns_rough(panel_of([orbit])):
            return orbit.harmonics < HARMONICS
        if orbit.harmonics >= MOST_HARMONICS:
            raise Diverged(UNRESOLVED)
        return orbit.harmonics <= min(self.budget, self.cutoff - 1)

    def _attempt(self, size: float) -> Step:
        self.pole = None
        step = super()._attempt(size)
        return Step(False, 0.0, CROSSING) if self.pole else step

    def _solve(self, guess: Panel) -> tuple[Panel, int]:
        known = [orbit_at(self.last, i) for i in range(len(self.last.q))[-3:]]
        first = len(known) - 1
        for q, damping in zip(guess.q[1:], guess.damping[1:], strict=True):
            known.append(self.solved(extrapolated(known[-3:], q), damping))
        panel = panel_of(known[first:], guess.damping)
        # Near a separatrix, the errors of the orbits are magnified into noise along the panel.
        if self._is_noisy(panel):
            self.margin *= _TIGHTER
            orbits = (orbit.resized(panel.harmonics) for orbit in known[first:])
            panel = panel_of(list(map(self.solved, orbits, guess.damping)), guess.damping)
        if self.problem.siblings and not self.problem.held and not self.found:
            # The shape that was asked for need only be near the one that the orbits tend to.
            limit = np.linalg.solve(*_through(panel.q[1:], 0.0))
            panel.pairs.right[0] = chebyshev.combine(limit[None], panel.pairs.right[1:])[0]
        return panel, 1

    def _worst(self, panel: Panel) -> tuple[float, Array]:
        """The largest error of the panel's polynomials over the tolerance, and their values."""
        (right, left), pairs = self.problem.weights, panel.pairs
        rates = np.column_stack([panel.omega, pairs.kappa.real])
        errors = [(3 * chebyshev.tail(v), v) for v in (panel.orbits * right, rates)]
        frames = pairs.right * right, pairs.left * left
        errors += [(chebyshev.tail(v) / _FRAME_SLACK, v) for v in frames]
        error, values = max(errors, key=lambda each: each[0])
        return error / self.tolerance, values

    def _is_noisy(self, panel: Panel) -> bool:
        floor = max(_TIGHTEST, 10 * self.problem.rounding(), _TIGHTER**2.5 * self.tolerance)
        if self.rough or not self.found or self.tolerance * self.margin * _TIGHTER < floor:
            return False
        error, values = self._worst(panel)
        return 1 < error < _MOST_NOISE and chebyshev.on_floor(values)

    def _error(self, panel: Panel) -> float:
        error, values = self._worst(panel)
        if error > 1 and self.watch_crossings and not self.alone:
            self.pole = poles.fitted(self.problem, panel, self.end)
        if not (1 < error < _MOST_NOISE and not self.pole and chebyshev.on_floor(values)):
            self.refused = None
            return error
        # A pole just beyond the end leaves a flat spectrum too, but a shorter step cures that.
        if self.refused is not None and error > self.refused / _SAME_NOISE:
            self.noise = max(self.noise, error)
        if error > max(_SAME_NOISE * self.noise, _FAINT_NOISE / self.tolerance):
            self.refused = error
            return error
        panel.residual[1:] = np.maximum(panel.residual[1:], error * self.tolerance)
        self.refused = None
        return _TIGHTER

    def _crossing(self, panel: Panel) -> float | None:
        shares = poles.shares(self.problem, panel.pairs)[:, 2:].max(axis=1)
        if self.alone or not (shares[1:] > _MOST_SHARE).any():
            return None
        return float(panel.q[1 + (shares[1:] > _MOST_SHARE).argmax()])

    def _zero(self, event: Callable[[float], float], ends: Array, values: Array) -> float:
        """To full precision, since exact orbits are compared at their stated size."""
        from scipy.optimize import brentq

        if not event(ends[0]) > 0 >= event(ends[1]):
            return float(ends[1])
        step = 1e-12 * ends[1]
        return min(brentq(event, *ends, xtol=step) + 3 * step, float(ends[1]))

    def _polished(self, panel: Panel) -> Panel:
        """The last orbit is the one that users read, so it is solved and not interpolated."""
        if panel.harmonics >= self.cutoff:  # the residual was that of the part cut off
            tails = fourier.tail(panel.orbits, self.problem.weights[0])
            tails = np.maximum(tails, self.problem.tail(panel.pairs) / _FRAME_SLACK)
            panel.residual[:] = np.minimum(panel.residual, np.maximum(tails, self.tolerance))
        last = orbit_at(panel, -1)
        try:
            exact = self.problem.correct(
                last, self.tolerance * self.margin, float(panel.damping[-1])
            )
        except Diverged:
            return panel
        panel.orbits[-1], panel.omega[-1] = hartley.to_fourier(exact.x), exact.omega
        panel.pairs.kappa[-1] = -exact.delta
        return panel


def _through(points: Array, target: float) -> tuple[Array, Array]:
    """The linear system for the weights of polynomial extrapolation from `points`."""
    unit = (points - target) / np.abs(points - target).max()
    return np.vander(unit, increasing=True).T, np.eye(len(points))[0]


def extrapolated(known: Sequence[FreeOrbit], q: float) -> FreeOrbit:
    """A guess at q. The orbit is integrated along its tangent, which keeps stiff constraints."""
    last, points = known[-1], np.array([orbit.q for orbit in known])
    known = [orbit.resized(last.harmonics) for orbit in known]
    middle, end = (np.linalg.solve(*_through(points, at)) for at in ((last.q + q) / 2, q))
    frames = np.array([orbit.frame for orbit in known])
    frame, halfway = np.tensordot(end, frames, 1), np.tensordot(middle, frames[:, 0], 1)
    x = last.x + (q - last.q) / 6 * (last.frame[0] + 4 * halfway + frame[0])
    omega, delta = end @ np.array([orbit[2:4] for orbit in known])
    return FreeOrbit(float(q), x, max(omega, 0.5 * last.omega), delta, frame)


def orbit_at(panel: Panel, row: int) -> FreeOrbit:
    orbit = FreeOrbit.of(panel.q[row], panel.orbits[row], panel.omega[row], panel.pairs[[row]])
    return orbit._replace(error=float(panel.residual[row]))


def panel_of(orbits: Sequence[FreeOrbit], damping: Array | None = None) -> Panel:
    harmonics = max(orbit.harmonics for orbit in orbits)
    orbits = [orbit.resized(harmonics) for orbit in orbits]
    q, x, omega, error = (np.array([orbit[j] for orbit in orbits]) for j in (0, 1, 2, -1))
    each = [orbit.pairs() for orbit in orbits]
    pairs = Pairs(*(np.concatenate([vars(p)[name] for p in each]) for name in vars(each[0])))
    damping = np.zeros(len(q)) if damping is None else damping
    return Panel(q, hartley.to_fourier(x), omega, pairs, damping, error)
