"""The curves of bifurcations inside a rectangle of frequency and amplitude, each traced once."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from nlmodes.continuation.arclength import End, StepLimits, follow
from nlmodes.continuation.arcs import TANGENT, Arc, reversed_node, root
from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.periodic.loci import LocusProblem
from nlmodes.periodic.orbit import Orbit
from nlmodes.response import periods
from nlmodes.response.kinds import BRANCH_POINT, CUSP, FOLD, ISOLA_BIRTH, ISOLA_MERGER, TORUS, TURN
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.response.segment import Point, measure, shares

_STRIDE = 0.7  # the longest step in log amplitude
_MOST_STEPS = 500  # of one curve, in each direction
_EDGE = 1e-7  # in the logarithm of a parameter: a node so near to an edge is on it
_STILL = 1e-3  # at a cusp, the most that the frequency changes for a unit of length
# A torus curve ends where the sine of its multiplier's angle falls to this part of its largest.
_REAL = 0.05
_CHANGE_PER_SIDE = 8.0  # the relative change of the orbit that gets as many points as a side

_AT_EDGE = Stop(Reason.FINISHED, "reaches an edge")
_LOOP = Stop(Reason.CLOSED, "closes")
_JOINS = Stop(Reason.CLOSED, "ends on a curve of another kind")
_ENDLESS = Stop(Reason.LIMIT, f"it had not ended after {_MOST_STEPS} steps")


@dataclass(eq=False)
class Locus:
    """Joined arcs of bifurcations of one kind."""

    kind: str
    problem: LocusProblem
    arcs: list[Arc[Orbit]] = field(default_factory=list)
    ends: list[tuple[Orbit, Stop]] = field(default_factory=list)


class Plane:
    """The curves found so far. `band` and `levels` are the lines along two sides."""

    def __init__(
        self, forced: ForcedModel, band: Line, levels: Line, progress: Progress | None = None
    ) -> None:
        self.forced, self.band, self.levels, self.progress = forced, band, levels, progress
        self.found: list[Locus] = []
        self._lost: list[Point] = []
        self._problems: dict[tuple[int, str], LocusProblem] = {}
        self._corners = np.array([[band.low, levels.low], [band.high, levels.high]])

    def trace(self, seed: Point, line: Line) -> None:
        """Follow the curve through a bifurcation of a response curve, unless it is known."""
        if (key := (seed.orbit.multiple, seed.kind)) not in self._problems:
            surface = self.forced.problem(None, seed.orbit.multiple)
            fold, real = seed.kind == FOLD, seed.kind == BRANCH_POINT
            self._problems[key] = LocusProblem(surface, fold=fold, real=real)
        problem = self._problems[key]
        orbit = problem.embedded(seed.orbit, not line.omega)
        if self._holds(seed.kind, orbit):
            return
        try:
            start = problem.start(orbit, seed.angle)
        except Diverged:
            self._lost.append(Point(0.0, orbit, seed.kind))
            return
        self.found.append(locus := Locus(seed.kind, problem))
        for node in (reversed_node(start), start):
            locus.arcs = [arc.reversed() for arc in reversed(locus.arcs)]
            here, ahead = (self._excess([1, s] @ node.z[:, -2:]) for s in (0, 10 * _EDGE))
            if ahead > here > -_EDGE:
                locus.ends.append((node, _AT_EDGE))
                continue
            limits, rule = StepLimits(lambda _: _STRIDE), _Ends(self, locus, node)
            arcs, ending = follow(problem, node, limits, rule, self.progress)
            last = arcs[-1].end if arcs else node
            locus.arcs += arcs
            locus.ends.append((last, rule.verdict(last, ending.stop)))
            if ending.reason is Reason.INTERRUPTED:
                raise KeyboardInterrupt
            if ending.stop is _LOOP:
                return

    def unfollowed(self) -> list[Point]:
        """The bifurcations from which no curve could be started, and that are on no other."""
        return [point for point in self._lost if not self._holds(point.kind, point.orbit)]

    def points(self, locus: Locus, least: int) -> list[Point]:
        """At least so many, evenly spread, with the turning points named in their `kind`."""
        arcs = locus.arcs
        ends = np.array([[(n.z[0, -2], n.amplitude) for n in (a.start, a.end)] for a in arcs])
        widths = self.band.high - self.band.low, self.levels.ends[1] - self.levels.ends[0]
        sides = (ends[:, 1] - ends[:, 0]) / widths
        changes = np.array([arc.change for arc in arcs]) / _CHANGE_PER_SIDE
        counts, points = shares(np.hypot(np.hypot(*sides.T), changes), least), []
        for arc, count in zip(arcs, counts, strict=True):
            points.append(Point(0.0, arc.start, _name(locus, arc.start)))
            with suppress(Diverged):  # the nodes alone are still right
                points += [Point(0.0, orbit) for orbit in arc.inner(count)]
        points.append(Point(0.0, arcs[-1].end))
        measure(self.forced, points)
        return [point for point in points if math.isfinite(point.amplitude)]

    def _holds(self, kind: str, orbit: Orbit) -> bool:
        alike = (f for f in self.found if f.kind == kind)
        return any(
            periods.met(locus.problem.problem, arc, orbit)
            for locus in alike
            for arc in locus.arcs
            if arc.start.multiple == orbit.multiple
        )

    def _excess(self, parameters: Array) -> float:
        """How far outside the rectangle a point is; negative inside."""
        return float(np.maximum(self._corners[0] - parameters, parameters - self._corners[1]).max())


def _name(locus: Locus, node: Orbit) -> str:
    """What happens where the amplitude turns back."""
    if node.heading != 0:
        return ""
    if locus.kind == FOLD and abs(node.z[1, -2]) * locus.problem.stress < _STILL:
        return CUSP
    if locus.kind == FOLD:
        with suppress(Diverged):
            return ISOLA_BIRTH if locus.problem.curvatures(node).prod() > 0 else ISOLA_MERGER
    return TURN


class _Ends:
    """Says after each step of a curve, in one direction, whether it ends there."""

    def __init__(self, plane: Plane, locus: Locus, start: Orbit) -> None:
        self.plane, self.locus, self.start = plane, locus, start
        self.steps, self.widest = 0, abs(math.sin(start.detail.angle))

    def __call__(self, arc: Arc[Orbit]) -> End | None:
        plane, problem, node = self.plane, self.locus.problem.problem, arc.end
        self.steps += 1
        self.widest = max(self.widest, abs(math.sin(node.detail.angle)))
        if (beyond := plane._excess(node.z[0, -2:])) > 0:
            before = min(plane._excess(arc.start.z[0, -2:]), -_EDGE)
            s = root(lambda s: plane._excess(arc.guess(s)[0, -2:]), (before, beyond), 1e-9)
            return End(_AT_EDGE, self._on_edge(arc, s))
        margin, limit = plane.forced.margin(node)
        if limit is not None and margin <= 0:
            return End(limit, arc.start)
        if self._is_real(node, 1.0) or periods.junction(problem, arc) is not None:
            return End(_JOINS)
        if self.steps > 3 and (again := periods.met(problem, arc, self.start)):
            return End(_LOOP, self.start if again is self.start else None)
        return End(_ENDLESS) if self.steps >= _MOST_STEPS else None

    def verdict(self, last: Orbit, stop: Stop) -> Stop:
        """Beside a real multiplier the equations of a torus curve are singular, so steps stall."""
        stalled = stop.reason in (Reason.NO_CONVERGENCE, Reason.JUMPED)
        return _JOINS if stalled and self._is_real(last, 4.0) else stop

    def _is_real(self, node: Orbit, slack: float) -> bool:
        sine = math.sin(node.detail.angle)
        return self.locus.kind == TORUS and sine < slack * _REAL * self.widest

    def _on_edge(self, arc: Arc[Orbit], s: float) -> Orbit:
        """By Newton's method along the curve, from the place where the cubic leaves."""
        parameters = arc.guess(s)[0, -2:]
        gaps = np.abs(self.plane._corners - parameters)
        side, column = np.unravel_index(gaps.argmin(), gaps.shape)
        node = arc.at(s, tangent=TANGENT)
        for _ in range(4):
            z, gap = node.z.copy(), self.plane._corners[side, column] - node.z[0, column - 2]
            if not abs(step := gap / z[1, column - 2]) < arc.length:
                break
            z[0] += step * z[1]
            if abs(step) < 1e-5:
                return self.locus.problem.moved_to(node, z)
            node = self.locus.problem.correct(z, node)
        return node
