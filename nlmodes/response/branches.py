"""The branches of orbits that cross a range of one parameter, each traced once.

A branch that leaves the range may fold and come back, so it is followed outside. The main branch is
followed past every resonance that could lean into the range, until it is plainly leaving for good.
Any other is followed until it closes, or for a limited number of steps.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nlmodes.continuation.arclength import End, StepLimits, follow
from nlmodes.continuation.arcs import TANGENT, Arc, inside, reversed_node, root
from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.response import periods
from nlmodes.response.kinds import PERIOD_DOUBLING
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.response.resonances import Resonances, poles
from nlmodes.response.start import FellShort, from_rest

_STEPS_ACROSS = 8  # the fewest
# The longest step in log frequency and in log amplitude.
_STRIDE, _AMPLITUDE_STRIDE = 0.15, 0.7
# Limits on a branch that gives no sign of ending: on its steps beyond where it must be followed,
# if it is the main one and if not; on all the steps of another; and on its growth.
_MAIN_STEPS_OUTSIDE, _STEPS_OUTSIDE, _MOST_STEPS, _MOST_GROWTH = 300, 60, 1500, 1e4
_IN_WINDOW = 0.2  # what a step outside the range counts for, where it must be followed
_USUAL_HARMONICS = 12  # for each period of the input
_CLEARANCE = 0.05  # in log frequency, from a resonance to a start on its far side
_FURTHEST_AMPLITUDE = math.log(1e3)  # beyond the range, for a response that stays linear

_UNBOUNDED = Stop(Reason.LIMIT, "a branch grew without bound")
_ENDLESS = Stop(Reason.LIMIT, f"a branch had not ended after {_MOST_STEPS} steps")


class Cut(NamedTuple):
    """Where a curve is cut short inside the range, and why."""

    value: float  #: of the parameter
    stop: Stop
    reached: float = 0.0  #: the amplitude up to which there was an orbit, if it was being raised


@dataclass(eq=False)
class Branch:
    """Joined arcs of orbits of one period."""

    problem: ForcedProblem
    start: Orbit
    main: bool
    depth: int = 0  #: the bifurcations at which branches were switched, to come to this one
    arcs: list[Arc[Orbit]] = field(default_factory=list)
    cuts: list[Cut] = field(default_factory=list)
    #: The positions outside the range at which it was given up, though it might yet come back.
    open_ends: list[float] = field(default_factory=list)
    left_at: list[float] = field(default_factory=list)  #: and those where it was leaving for good


class Branches:
    """The branches found so far along a line. `margin` widens where the main one is followed."""

    def __init__(
        self,
        forced: ForcedModel,
        line: Line,
        progress: Progress | None = None,
        fineness: float = 1.0,
        margin: float = 0.0,
    ) -> None:
        self.forced, self.line, self.progress, self.fineness = forced, line, progress, fineness
        self.resonances = Resonances(forced, line)
        self.found: list[Branch] = []
        #: The positions that the main branch must pass before it is let go.
        self.window = line.low - margin * (not line.omega), line.high + margin
        self.interrupted = False
        self._missed: list[Cut] = []
        self._problems: dict[int, ForcedProblem] = {}
        self._crossed = False

    def problem(self, multiple: int = 1) -> ForcedProblem:
        """For orbits of so many periods of the input."""
        if multiple not in self._problems:
            self._problems[multiple] = self.forced.problem(self.line, multiple)
        return self._problems[multiple]

    @property
    def cuts(self) -> list[Cut]:
        """Why the curve is incomplete."""
        missed = [cut for cut in self._missed if not self._covers(math.log(cut.value))]
        return [cut for branch in self.found for cut in branch.cuts] + missed

    def runs(self, branch: Branch) -> list[list[Arc[Orbit]]]:
        """The parts of a branch that are inside the range."""
        return inside(branch.arcs, self.line.low, self.line.high)

    def find_main(self, seeds: Iterable[tuple[float, Array]] = ()) -> None:
        """Trace the branches that grow from rest. `seeds` are guesses: a position and a series."""
        try:
            for position, series in seeds:
                with suppress(Diverged):
                    self.trace(self.corrected(series, position), main=True)
            for position in self._starts():
                try:
                    self.trace(self.corrected(self._from_rest(position), position), main=True)
                except Diverged as failure:
                    if position in (self.line.low, self.line.high):
                        reached = failure.reached if isinstance(failure, FellShort) else 0.0
                        self._missed.append(Cut(math.exp(position), failure.stop, reached))
        except KeyboardInterrupt:
            self.interrupted = True

    def corrected(self, series: Array, position: float, multiple: int = 1) -> Orbit:
        """The orbit near a guess, at the same position and over its least period."""
        problem = self.problem(multiple)
        orbit = problem.correct(problem.packed(series, position), pinned=True)
        series, least = periods.least_period(orbit, problem.weights)
        return orbit if least == multiple else self.corrected(series, position, least)

    def holds(self, orbit: Orbit, but: Branch | None = None) -> bool:
        """Whether an orbit is on a known branch."""
        for branch in self.found:
            if branch is not but and branch.problem.multiple == orbit.multiple:
                for arc in branch.arcs:
                    ends, slack = (arc.start.position, arc.end.position), 1e-4 + orbit.residual
                    spans = min(ends) - slack <= orbit.position <= max(ends) + slack
                    if spans and periods.met(branch.problem, arc, orbit):
                        return True
        return False

    def trace(self, orbit: Orbit, *, main: bool = False, depth: int = 0) -> Branch | None:
        """Follow the branch through an orbit both ways, unless it is known."""
        if self.holds(orbit):
            return None
        if (limit := self.forced.margin(orbit))[0] <= 0 and limit[1]:
            raise Diverged(limit[1])
        problem = self.problem(orbit.multiple)
        start = problem.correct(orbit.z, pinned=orbit.heading == 1, tangent=0.01 * TANGENT)
        if main and not self.line.omega:
            low, high = self.resonances.window(start)
            self.window = min(self.window[0], low), max(self.window[1], high)
        branch = Branch(problem, start if start.heading > 0 else reversed_node(start), main, depth)
        self.found.append(branch)
        self.retrace(branch, self.fineness)
        ends = branch.left_at
        self._crossed |= len(ends) == 2 and min(ends) <= self.line.low < self.line.high <= max(ends)
        return branch

    def retrace(self, branch: Branch, fineness: float) -> None:
        """Fill in a branch from its start, in steps that are so many times shorter than usual."""
        branch.arcs, branch.cuts, branch.open_ends, branch.left_at = [], [], [], []
        line, limits = self.line, self._limits(fineness)
        for way, node in ((1, branch.start), (-1, reversed_node(branch.start))):
            if branch.main and self._leaving(node, way):
                branch.left_at.append(node.position)
                continue
            rule = _Ends(self, branch, node, self._leaving if branch.main else None)
            arcs, ending = follow(branch.problem, node, limits, rule, self.progress)
            last = arcs[-1].end if arcs else node
            if way > 0:
                branch.arcs += arcs
            else:
                branch.arcs[:0] = [arc.reversed() for arc in reversed(arcs)]
            if ending.reason is Reason.INTERRUPTED:
                raise KeyboardInterrupt
            if rule.looped:
                return
            if ending.reason is Reason.DIED_AWAY:
                branch.left_at.append(last.position)
            elif ending.reason is Reason.CLOSED:
                continue
            elif line.low <= last.position <= line.high:
                why = self.forced.cause(last, ending.stop)
                branch.cuts.append(Cut(math.exp(last.position), why))
            else:
                branch.open_ends.append(last.position)

    def _limits(self, fineness: float) -> StepLimits:
        line = self.line
        longest = _AMPLITUDE_STRIDE if line.omega else _STRIDE
        within = min((line.high - line.low) / _STEPS_ACROSS / fineness, longest)

        def stride(position: float) -> float:
            return min(within + max(line.low - position, position - line.high, 0.0), longest)

        places, widths = ([], []) if line.omega else poles(self.forced)
        return StepLimits(stride, places, widths, fineness)

    def _from_rest(self, position: float) -> Array:
        omega, amplitude = self.line.point(position)
        if self.forced.parametric:
            return np.zeros((1, len(self.forced.rest)))
        try:
            return from_rest(self.forced, omega, amplitude).series
        except Diverged:
            if not self.line.omega:
                raise
            # An undamped mode has no linear response at its own frequency, so come from beside it.
            across = Line((0.9 * omega, omega), amplitude=amplitude)
            beside = Branches(self.forced, across, self.progress)
            beside.trace(beside.corrected(beside._from_rest(across.low), across.low), main=True)
            for arc in beside.found[0].arcs:
                if arc.spans(across.high):
                    return arc.pinned(across.high).series
            raise

    def _starts(self) -> Iterator[float]:
        for position in (self.line.low, self.line.high):
            if not self._crossed:
                yield position
        # A resonance that leans too far to be followed to its peak has its other flank out there.
        if not self._crossed and not self.line.omega:
            low, high = self.window
            if low < self.line.low:
                yield low - _CLEARANCE
            if high > self.line.high:
                yield high + _CLEARANCE
        for position in np.linspace(self.line.low, self.line.high, 14)[1:-1].tolist():
            if not self._covers(position):
                yield position

    def _covers(self, position: float) -> bool:
        return self._crossed or any(a.spans(position) for b in self.found if b.main for a in b.arcs)

    def _leaving(self, node: Orbit, way: float) -> bool:
        """Whether the main branch is past the window, on the side it set out for, and for good."""
        beyond = node.position >= self.window[1] if way > 0 else node.position <= self.window[0]
        if not beyond or node.heading * way <= 0:
            return False
        if node.size <= 1.001 * self.forced.floor:  # rest
            return True
        weights, forcing = self.problem().weights, self.forced.forcing
        h, slope = node.z[:, :-1].reshape(2, -1, len(weights)) * weights
        if self.line.omega:  # it dies away with the input, or has all but stopped growing with it
            return way < 0 or bool(np.linalg.norm(slope) < 0.7 * node.size * node.heading)
        if forcing.gain is not None:  # the response to a unit input tells more
            _, gain, rise, _ = forcing.parabola(node.position)
            slope = slope - h * node.heading * rise / gain
        growth = float(np.vdot(h, slope))
        if growth < -0.5 * node.size * np.linalg.norm(slope):
            return True
        if way > 0 or growth > 0.1 * node.size**2 * abs(node.heading) or node.heading > -0.5:
            return False
        # Towards zero frequency a response levels off, at no more than about the linear one.
        with suppress(Diverged):
            linear = self.problem().linear_response(node.omega)[0, :-1].reshape(-1, len(weights))
            return bool(node.size < 1.5 * np.linalg.norm(linear * weights))
        return False


class _Ends:
    """Says after each step of a branch, in one direction, whether it ends there."""

    def __init__(
        self,
        known: Branches,
        branch: Branch,
        start: Orbit,
        leaving: Callable[[Orbit, float], bool] | None,
    ) -> None:
        self.known, self.branch, self.start, self.leaving = known, branch, start, leaving
        self.way, self.looped = math.copysign(1, start.heading), False
        self.steps, self.outside = 0, 0.0
        self.usual = max(start.harmonics, _USUAL_HARMONICS * start.multiple)
        self.largest = max(start.size, 1.0)

    def __call__(self, arc: Arc[Orbit]) -> End | None:
        self.steps += 1
        return self._limit(arc) or self._junction(arc) or self._loop(arc) or self._gone(arc)

    def _limit(self, arc: Arc[Orbit]) -> End | None:
        margin = self.known.forced.margin
        left, stop = margin(arc.end)
        if left > 0 or stop is None:
            return None
        s = root(lambda s: margin(arc.at(s))[0], (margin(arc.start)[0], left), 1e-6)
        return End(stop, arc.at(s, tangent=TANGENT))

    def _junction(self, arc: Arc[Orbit]) -> End | None:
        problem, start = self.branch.problem, arc.start
        if (s := periods.junction(problem, arc)) is None:
            return None
        node = arc.at(s, tolerance=0.01 * problem.tolerance)
        heading = math.copysign(abs(node.heading) + 1e-12, start.heading)
        return End(Stop(Reason.CLOSED), node._replace(heading=heading, detail=PERIOD_DOUBLING))

    def _loop(self, arc: Arc[Orbit]) -> End | None:
        turns = arc.start.heading * arc.end.heading < 0
        if self.steps < 4 or not (turns or arc.spans(self.start.position)):
            return None
        again = periods.met(self.branch.problem, arc, self.start)
        if again is None:
            return None
        self.looped = Arc(self.branch.problem, arc.start, again).cosine > 0
        return End(Stop(Reason.CLOSED), again if self.looped else None)

    def _gone(self, arc: Arc[Orbit]) -> End | None:
        known, node = self.known, arc.end
        line, tolerance = known.line, known.forced.tolerance
        low, high = known.window if self.leaving else (line.low, line.high)
        if self.leaving is None and self.steps > _MOST_STEPS:
            return End(_ENDLESS)
        if node.size > _MOST_GROWTH * self.largest:
            return End(_UNBOUNDED)
        # It may be coming back as a part of a branch that was given up outside.
        if not line.low < arc.start.position < line.high and known.holds(node, but=self.branch):
            entry = line.low < node.position < line.high
            return End(Stop(Reason.CLOSED), arc.start if entry else None)
        if line.low < node.position < line.high:
            self.outside = 0
            return None
        # A step counts for its cost, which goes as the square of the harmonics.
        cost = max(node.harmonics / self.usual, 1) ** 2
        self.outside += cost * (_IN_WINDOW if low < node.position < high else 1.0)
        if self.leaving and self.leaving(node, self.way):
            return End(Stop(Reason.DIED_AWAY))
        far = self.outside > (_MAIN_STEPS_OUTSIDE if self.leaving else _STEPS_OUTSIDE)
        if line.omega:
            far |= not low - 1 < node.position < high + _FURTHEST_AMPLITUDE
        # Towards zero frequency, a branch may need ever more harmonics.
        spiky = node.residual > max(tolerance, 30 * self.start.residual) and node.position < low
        return End(Stop(Reason.FAR)) if far or spiky else None
