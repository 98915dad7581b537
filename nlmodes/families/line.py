"""Follow one Floquet pair along an amplitude, panel by panel, to a tolerance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nlmodes.continuation.stepper import Ending, Step, march
from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.families import panels, roughness
from nlmodes.families.atlas import Coordinate
from nlmodes.families.bridges import Bridge, damping_at, next_knot
from nlmodes.families.panels import Panel
from nlmodes.families.period import PeriodLaw
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import chebyshev, fourier
from nlmodes.series.piecewise import Axis, Series, complex_rows

DEGREE = 10  #: of a panel: high enough for long steps, and low enough to extrapolate
MOST_HARMONICS = 128  #: past this, matrix products are a slow way to transform
REACHED = Stop(Reason.FINISHED, "reached q_max")
UNRESOLVED = Stop(
    Reason.UNRESOLVED, f"the Floquet eigenfunction needs more than {MOST_HARMONICS} harmonics"
)
TOO_SHARP = Stop(Reason.TOO_SHARP, "the Floquet eigenfunction changes too fast with q")
CROSSING = Stop(Reason.CROSSING, "another Floquet exponent crosses this one")
SLOW = Stop(Reason.LIMIT, "the steps are too short for the goal to be in reach")

_EVENT_STEPS = 5  # these place the end of a family to about four digits
_PAST_WALL = 1.15  # a step's length over the way to a wall, which is only extrapolated
_MOST_STEPS = 300  # of one run; a family takes ten or twenty
_LEAST_OPEN_STEP = 0.007  # shorter steps would cost more than all before them, and gain little
# A line with no goal ends where harmonics times states pass this, which bounds its cost.
_OPEN_UNKNOWNS, _LEAST_BUDGET = 1300, 20

#: A function of a panel, positive at each of its orbits for as long as the line may go on.
Event = Callable[[Panel], Array]


@dataclass
class Line:
    """The panels found so far, and how to find the next.

    With `given`, the orbits and their frequencies are those of an existing family, and steps end
    on its `breaks`. Otherwise the orbits grow along the pair itself, and `law` sets the frequency.
    """

    problem: FloquetProblem
    start: Panel
    tolerance: float
    end: float = np.inf
    law: PeriodLaw | None = None
    given: Callable[[Array], tuple[Array, Array]] | None = None
    breaks: Array = field(default_factory=lambda: np.zeros(0))
    events: Mapping[Stop, Event] = field(default_factory=dict)
    degree: int = DEGREE
    found: list[Panel] = field(default_factory=list)
    bridges: list[Bridge] = field(default_factory=list)
    rough: bool = False  #: the model is not smooth, and `tolerance` has been raised to suit
    watch_crossings: bool = True
    least_step: float = 0.003  #: relative to q
    budget: int = MOST_HARMONICS  #: the line ends where orbits need more harmonics than this
    #: Series are cut off here, and their residuals say by how much they miss the tolerance.
    cutoff: int = 2 * MOST_HARMONICS
    is_open_ended: bool = False
    attempts: int = 0  #: panels tried so far, which measures the work
    #: Given the attempts so far and the last panel, whether to end the line as too slow.
    gives_up: Callable[[int, Panel], bool] | None = None
    #: The events past which the model does not hold, so that a step should barely pass them.
    walls: Sequence[Event] = ()

    @property
    def last(self) -> Panel:
        return self.found[-1] if self.found else self.start

    @property
    def reach(self) -> float:
        return float(self.last.q[-1])

    def run(self, size: float, progress: Progress | None = None) -> Ending:
        """Step until the end, an event or a stall."""
        return march(
            self._attempt,
            size,
            smallest=lambda: max(self.least_step * self.reach, 1e-6 * size),
            most_steps=_MOST_STEPS,
            progress=progress,
        )

    def rewind(self, q: float) -> None:
        """Drop what lies beyond q."""
        kept = [panel for panel in self.found if panel.q[0] < q * (1 - 1e-6)]
        if kept and kept[-1].q[-1] > q:
            kept[-1] = kept[-1].at(chebyshev.nodes(kept[-1].q[0], q, self.degree))
        self.found = kept

    def _attempt(self, size: float) -> Step:
        here, self.attempts = self.reach, self.attempts + 1
        if self.gives_up and self.gives_up(self.attempts, self.last):
            return Step(True, size, SLOW, here)
        size = self._short_of_walls(size)
        ahead = self.breaks[self.breaks > here * (1 + 1e-12)]
        limit = min(self.end, next_knot(self.bridges, here), *ahead[:1])
        # Two like steps up to a limit, and no sliver.
        left = limit - here
        there = limit if left < 1.1 * size else here + (left / 2 if left < 1.6 * size else size)
        taken = there - here
        guess = self._predict(chebyshev.nodes(here, there, self.degree))
        try:
            panel, sweeps = self._solve(guess)
            error = self._error(panel)
            if error > 1:
                shorter = taken * max(0.3, 0.85 * error ** (-1 / self.degree))
                return self._refuse(guess, taken, Step(False, shorter, TOO_SHARP))
        except Diverged as failure:
            # If even the shortest step does not converge, the family is too sharp for it.
            note = (
                TOO_SHARP
                if failure.stop.reason is Reason.NO_CONVERGENCE and self.found
                else failure.stop
            )
            return self._refuse(guess, taken, Step(False, taken / 2, note))
        if panels.only_rounding(self.problem, panel):
            error = 0.0
        onset = self._crossing(panel) if self.watch_crossings else None
        if onset is not None:
            panel = panel.at(chebyshev.nodes(here, onset, self.degree))
        panel, reason = self.until_event(panel)
        panel = self._polished(panel) if reason else panel
        if reason and panel.harmonics > self.budget:  # the residual was that of the part cut off
            tails = np.maximum(self.problem.tail(panel.pairs), self.tolerance)
            panel = replace(panel, residual=np.minimum(panel.residual, tails))
        self.found.append(panel)
        if onset is not None and not reason:
            return Step(False, 0.0, CROSSING)
        # A thin structure fails more abruptly, and each failure costs more.
        patience = 8 if self.problem.is_stiff else 16
        growth = min(0.85 * max(error, 1e-9) ** (-1 / self.degree), 3.0, patience / sweeps)
        following = max(taken * growth, size if growth > 1 else 0)
        if not reason and there < limit and following < self.least_step * there:
            return Step(False, following, TOO_SHARP)
        return Step(True, following, reason or (REACHED if there == self.end else None), there)

    def _short_of_walls(self, size: float) -> float:
        if not self.walls:
            return size
        ends = self.last.at(np.full(2, self.reach))
        ends.orbits[1] += size * fourier.real_part(2 * ends.pairs.right[1])
        margins = [wall(ends) for wall in self.walls]
        shares = [now / (now - then) for now, then in margins if then < 0 < now]
        return min(size, max(_PAST_WALL * size * min(shares, default=1), 0.02 * self.reach))

    def _error(self, panel: Panel) -> float:
        """That of the panel's polynomials, over the tolerance."""
        return panels.interpolation_error(self.problem, panel) / self.tolerance

    def _polished(self, panel: Panel) -> Panel:
        """A panel that an event has cut short."""
        return panel

    def _crossing(self, panel: Panel) -> float | None:
        """The q at which the pair starts to turn into another mode's, much faster than any q^n."""
        q, share = panel.q[1:], self.problem.foreign_share(panel.pairs)[1:]
        sudden = (share[1:] > 0.15) & (share[1:] > share[:-1] * (q[1:] / q[:-1]) ** 8)
        return float(q[:-1][sudden][0]) if sudden.any() else None

    def _predict(self, q: Array) -> Panel:
        guess = panels.predict(self.problem, self.last, q)
        guess = replace(guess, damping=damping_at(self.bridges, q))
        if self.law is not None and not self.law.adaptive:
            guess.omega[:] = self.law.start  # extrapolation would let rounding errors grow
        if self.given is None:
            return guess
        orbits, omega = self.given(q)
        harmonics = max(guess.harmonics, orbits.shape[1] // 2)
        orbits = fourier.resized(orbits, harmonics)
        return replace(guess.resized(harmonics), orbits=orbits, omega=omega)

    def _solve(self, guess: Panel) -> tuple[Panel, int]:
        """Correct roughly until the harmonics suffice, and only then to the tolerance."""
        direction = 1.0 if self.given is None else None
        panel, total = guess, 0
        for tolerance in (max(self.tolerance, 2e-3), self.tolerance):
            while True:
                panel, sweeps = panels.correct(
                    self.problem, panel, tolerance, direction=direction, law=self.law
                )
                total += sweeps
                tail = self.problem.tail(panel.pairs).max()
                # In a thin structure, the error of a rough solution fills all harmonics.
                vague = self.problem.is_stiff and tail < 0.1 * tolerance
                if tail <= self.tolerance or self.rough or vague or panel.harmonics > self.budget:
                    break
                if panel.harmonics >= self.cutoff and not self._turns_rough(panel):
                    break
                if panel.harmonics >= MOST_HARMONICS or self.rough or self._turns_rough(panel):
                    if self.rough:
                        break
                    raise Diverged(UNRESOLVED)
                wanted = enough_harmonics(panel.harmonics, tail, self.tolerance)
                panel = panel.resized(min(wanted, self.budget + 2, self.cutoff))
                total = min(total, 4)
            panel = panel.resized(max(panel.harmonics, roughness.HARMONICS * self.rough))
        return panel, total

    def _turns_rough(self, panel: Panel) -> bool:
        """Look for a kink or jump in the Jacobian, and loosen the tolerance to what it allows."""
        floor = roughness.attainable(self.problem, panel.orbits[-1])
        if floor <= self.tolerance:
            return False
        self.rough, self.tolerance = True, floor
        return True

    def _refuse(self, guess: Panel, taken: float, step: Step) -> Step:
        if self.given is None:
            slopes = fourier.real_part(2 * guess.pairs.right[:1])
            guess = replace(guess, orbits=guess.orbits[:1] + taken * slopes)
        return step._replace(next_size=taken) if self._turns_rough(guess) else step

    def until_event(self, panel: Panel) -> tuple[Panel, Stop | None]:
        """The panel up to the first zero of any event, and what that event means."""
        reason = None
        for name, event in {**self.events, self._costly: self._within_budget}.items():
            values = event(panel)
            if (values > 0).all():
                continue
            beyond = max(int(np.argmin(values > 0)), 1)
            between = slice(beyond - 1, beyond + 1)
            end = self._zero(partial(_value_at, event, panel), panel.q[between], values[between])
            panel, reason = panel.at(chebyshev.nodes(panel.q[0], end, self.degree)), name
        return panel, reason

    def _zero(self, event: Callable[[float], float], ends: Array, values: Array) -> float:
        """A q just past the zero of an event, by false position."""
        (a, b), (above, below) = ends, values
        for _ in range(_EVENT_STEPS):
            q = a + (b - a) * np.clip(above / (above - below), 0.001, 0.999)
            value = event(q)
            a, b, above, below = (q, b, value, below / 2) if value > 0 else (a, q, above / 2, value)
        return float(b)

    @property
    def _costly(self) -> Stop:
        text = f"larger orbits need more than {self.budget} harmonics; give q_max to go further"
        return Stop(Reason.LIMIT, text)

    def _within_budget(self, panel: Panel) -> Array:
        if panel.harmonics <= self.budget:
            return np.ones(len(panel.q))
        tail = self.problem.tail(panel.pairs.resized(self.budget))
        return np.log(self.tolerance / (tail + 1e-300))

    def open_ended(self) -> None:
        """Give up sooner than for a goal: where steps get short, or orbits costly."""
        self.is_open_ended, self.least_step = True, _LEAST_OPEN_STEP
        self.budget = max(_LEAST_BUDGET, _OPEN_UNKNOWNS // self.problem.field.n_states)

    def tables(self) -> tuple[Series, Array, Coordinate]:
        """The orbits, their frequencies and the pair, on one axis."""
        harmonics = max(panel.harmonics for panel in self.found)
        axis = Axis(np.array([0.0, *(panel.q[-1] for panel in self.found)]), self.degree)

        def gathered(take: Callable[[Panel], Array], rows: bool = False) -> Array:
            first = take(self.found[0])
            shape = (2 * harmonics + 1, first.shape[-1]) if rows else ()
            out = np.zeros((len(axis.nodes), *shape), first.dtype)
            for i, panel in enumerate(self.found):
                values = take(panel)
                out[(axis.panel(i), *map(slice, values.shape[1:]))] = values
            return out

        orbits, right, left = (
            Series((axis,), gathered(take, rows=True))
            for take in (
                lambda panel: fourier.to_rows(panel.orbits),
                lambda panel: complex_rows(panel.pairs.right),
                lambda panel: complex_rows(fourier.mirrored(panel.pairs.left)),
            )
        )
        kappa, damping = gathered(lambda p: p.pairs.kappa), gathered(lambda p: p.damping)
        residual = gathered(lambda panel: panel.residual)
        pair = Coordinate(self.problem.mode, right, left, kappa, damping, residual)
        return orbits, gathered(lambda panel: panel.omega), pair


def _value_at(event: Event, panel: Panel, q: float) -> float:
    return float(event(panel.at(np.array([q])))[0])


def enough_harmonics(harmonics: int, tail: float, tolerance: float) -> int:
    """The harmonics at which a geometric series with this tail would meet the tolerance."""
    wanted = harmonics * np.log(0.2 * tolerance) / np.log(min(tail, 0.1))
    return int(min(max(wanted + 1, harmonics + 2), 2 * harmonics, MOST_HARMONICS))
