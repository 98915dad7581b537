"""Finding the branches that cross a range of frequency, without a starting guess.

A branch that leaves the range may fold and come back, so it is followed outside until it is
plainly running down the flank of a resonance. Where a branch is cut short, others are started.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.stepper import INTERRUPTED, Progress
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.response.branch import TANGENT, Arc, inside, reversed_node
from nlmodes.response.tracing import Pace, follow, from_rest, resonances

_STEPS_ACROSS = 8
# Outside the range a branch is followed this far in log omega, and for this many steps.
_OVERSHOOT = math.log(2.5)
_MOST_STEPS_OUTSIDE = 300
_CLEAR, _FAR, _CLOSED = "clear", "far", "closed"


@dataclass
class Survey:
    """The branches found so far between two frequencies."""

    problem: ForcedProblem
    at_frequency: Callable[[float], ForcedProblem]  #: the same problem with the amplitude free
    frequencies: tuple[float, float]
    eigenvalues: Array
    fineness: float = 1.0
    progress: Progress | None = None
    branches: list[list[Arc]] = field(default_factory=list)
    #: Why the curve is cut short: a frequency and a reason each time.
    cuts: list[tuple[float, str]] = field(default_factory=list)
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.low, self.high = map(math.log, self.frequencies)
        within = min((self.high - self.low) / _STEPS_ACROSS / self.fineness, 0.15)

        def stride(position: float) -> float:
            return min(within + max(self.low - position, position - self.high, 0.0), 0.15)

        self._pace = Pace(stride, *resonances(self.eigenvalues), self.fineness)
        self._crossed = False

    def segments(self, seeds: Iterable[tuple[float, Array]] = ()) -> list[list[Arc]]:
        """The runs inside the range. `seeds` are guesses of orbits: a frequency and series."""
        missed = []
        try:
            for omega, series in seeds:
                with suppress(Diverged):
                    self._trace(omega, series)
            for omega in self._starts():
                try:
                    start = from_rest(self.at_frequency(omega), self.problem.amplitude)
                    self._trace(omega, start.series)
                except Diverged as failure:
                    if omega in self.frequencies:
                        missed.append((omega, str(failure)))
        except KeyboardInterrupt:
            self.interrupted = True
        self.cuts += [(omega, why) for omega, why in missed if not self._covers(math.log(omega))]
        runs = [inside(arcs, self.low, self.high) for arcs in self.branches]
        runs = sorted(filter(None, runs), key=lambda branch: branch[0][0].start.position)
        return [run for branch in runs for run in branch]

    def _starts(self) -> Iterator[float]:
        for omega in self.frequencies:
            if not self._crossed:
                yield omega
        for position in () if self._crossed else np.linspace(self.low, self.high, 14)[1:-1]:
            if not self._covers(position):
                yield math.exp(position)

    def _covers(self, position: float) -> bool:
        return self._crossed or any(True for _ in self._arcs_at(position))

    def _arcs_at(self, position: float) -> Iterator[Arc]:
        return (arc for arcs in self.branches for arc in arcs if _spans(arc, position))

    def _trace(self, omega: float, series: Array) -> None:
        """Follow the branch through an orbit both ways, unless it is known."""
        z = self.problem.packed(series, omega)
        z[0, -1] = math.log(omega)
        start = self.problem.correct(z, pinned=True, tangent=0.01 * TANGENT)
        if any(_passes(arc, start) for arc in self._arcs_at(start.position)):
            return
        arcs: list[Arc] = []
        self.branches.append(arcs)
        ends = []
        for node in (start, reversed_node(start)):
            way = math.copysign(1, node.heading)
            if self._clear(node, way):
                ends.append(node.position)
                continue
            found, ending = follow(self.problem, node, self._pace, self._stop(node), self.progress)
            last = found[-1].end if found else node
            if ending.reason == _CLOSED:
                found[-1] = Arc(self.problem, found[-1].start, node)
            if way > 0:
                arcs += found
            else:
                turned = [(reversed_node(a.end), reversed_node(a.start)) for a in reversed(found)]
                arcs[:0] = [Arc(self.problem, *nodes) for nodes in turned]
            if ending.reason == INTERRUPTED:
                raise KeyboardInterrupt
            if ending.reason == _CLOSED:
                return
            if ending.stalled and self.low <= last.position <= self.high:
                self.cuts.append((math.exp(last.position), ending.reason))
            elif ending.reason == _CLEAR or (ending.reason == _FAR and last.heading * way > 0):
                ends.append(last.position)
        self._crossed |= len(ends) == 2 and min(ends) <= self.low and max(ends) >= self.high

    def _clear(self, node: Orbit, way: float) -> bool:
        """Whether the branch is leaving on the side that it set out for, and dying away."""
        beyond = node.position >= self.high if way > 0 else node.position <= self.low
        if not beyond or node.heading * way <= 0:
            return False
        h, slope = node.z[:, :-1].reshape(2, -1, len(self.problem.rest)) * self.problem.weights
        return bool(np.vdot(h, slope) < -0.5 * node.size * np.linalg.norm(slope))

    def _stop(self, start: Orbit) -> Callable[[Arc], str]:
        way, outside = math.copysign(1, start.heading), 0

        def stop(arc: Arc) -> str:
            nonlocal outside
            position = arc.end.position
            again = arc.start is not start and arc.advance * way > 0 and _spans(arc, start.position)
            if again and _passes(arc, start):
                return _CLOSED
            outside = 0 if self.low < position < self.high else outside + 1
            if outside and self._clear(arc.end, way):
                return _CLEAR
            far = not self.low - _OVERSHOOT < position < self.high + _OVERSHOOT
            return _FAR if far or outside > _MOST_STEPS_OUTSIDE else ""

        return stop


def _spans(arc: Arc, position: float) -> bool:
    before, after = arc.ends(position)
    return before * after <= 0


def _passes(arc: Arc, orbit: Orbit) -> bool:
    """Whether an arc that spans the frequency of `orbit` goes through that orbit."""
    problem = arc.problem
    try:
        other = arc.pinned(orbit.position)
    except Diverged:
        return False
    return Arc(problem, other, orbit).swing < 1e-3 + 30 * orbit.residual
