"""The points of one unbroken run of a curve: evenly filled in, with its peaks located."""

import math
from bisect import bisect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

import numpy as np

from nlmodes.continuation.arcs import Arc
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.kinds import BIFURCATIONS, FOLD, PEAK
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel, swings

# In spacing the points, the whole range counts as much as this relative change in the orbit.
_CHANGE_PER_RANGE = 8.0
_MOST_PEAKS = 6
# A last parabola places a peak once its bracket has shrunk by this factor, or is this flat.
_NARROW, _FLAT, _MOST_ROUNDS = 0.1, 1e-7, 8


@dataclass(eq=False, slots=True)
class Point:
    """An orbit of a curve, and what has been found out about it."""

    place: float  #: the length of the curve up to it
    orbit: Orbit
    kind: str = ""
    amplitude: float = math.nan  #: NaN too where a part of the orbit is outside the model
    peak_to_peak: float = math.nan
    signal: Any = None  #: the Fourier coefficients of the output
    outside: int = -1  #: the number of multipliers outside the unit circle, once that is known
    checked: bool = True  #: `stable` holds for the full model
    error: float = 0.0  #: what was measured of it, beyond the orbit's residual
    #: The multipliers, or complex pairs, that cross the circle here, and so may start branches.
    #: Those of modes that a reduced model drops are not counted.
    crossing: int = 0
    angle: float = 0.0  #: from 0 to pi: of those, or else of the largest multiplier

    @property
    def is_bifurcation(self) -> bool:
        return self.kind in BIFURCATIONS

    @property
    def stable(self) -> bool:
        return self.outside == 0 and not self.is_bifurcation


class Stretch:
    """Points in order along a curve, between which more can be found."""

    forced: ForcedModel
    points: list[Point]
    main: bool  #: it is on the branch that grows from rest

    def at(self, place: float, *, precise: bool = False) -> Point:
        """A new point, not yet among `points`."""
        raise NotImplementedError

    def measure(self, points: list[Point]) -> None:
        """Find the output and its sizes, if they are wanted."""

    def insert(self, points: list[Point]) -> None:
        self.points = sorted(self.points + points, key=lambda point: point.place)


class Segment(Stretch):
    """The points on a run of arcs, each of which is cut into so many equal parts."""

    def __init__(
        self, forced: ForcedModel, arcs: list[Arc[Orbit]], parts: Iterable[int], main: bool
    ) -> None:
        self.forced, self.arcs, self.main = forced, arcs, main
        self.points: list[Point] = []
        self._starts = [0.0, *accumulate(arc.length for arc in arcs)]
        for arc, start, count in zip(arcs, self._starts, parts, strict=False):
            kind = arc.start.detail or (FOLD if arc.start.heading == 0 else "")
            self.points.append(Point(start, arc.start, kind))
            for j, orbit in enumerate(arc.inner(count), start=1):
                self.points.append(Point(start + arc.length * j / count, orbit))
        self.points.append(Point(self._starts[-1], arcs[-1].end, arcs[-1].end.detail or ""))
        self.measure(self.points)

    def at(self, place: float, *, precise: bool = False) -> Point:
        index = min(bisect(self._starts, place), len(self.arcs)) - 1
        arc, tolerance = self.arcs[index], 0.01 * self.forced.tolerance if precise else 0.0
        return Point(place, arc.at((place - self._starts[index]) / arc.length, tolerance=tolerance))

    def measure(self, points: list[Point]) -> None:
        measure(self.forced, points)


def measure(forced: ForcedModel, points: list[Point]) -> None:
    """Find the output and its sizes, on orbits of one period."""
    if points:
        signals = forced.signals([point.orbit for point in points])
        for point, signal, size in zip(points, signals, swings(signals).tolist(), strict=True):
            point.signal, (point.amplitude, point.peak_to_peak) = signal, size


def shares(lengths: Array, total: int) -> list[int]:
    """Into how many parts to cut each length, for at least `total` parts of about one size."""
    counts = np.maximum((total * lengths / lengths.sum()).astype(int), 1)
    for _ in range(total - counts.sum()):
        counts[(lengths / counts).argmax()] += 1
    return counts.tolist()


def filled(
    forced: ForcedModel, runs: list[list[Arc[Orbit]]], line: Line, least: int, main: bool = True
) -> list[Segment]:
    """At least `least` points on the main branch's runs, nodes included; others as densely."""
    arcs = [arc for run in runs for arc in run]
    if not arcs:
        return []
    widths = np.array([arc.advance * line.share(arc.start.position) for arc in arcs])
    heights = np.array([arc.change for arc in arcs]) / _CHANGE_PER_RANGE
    if line.omega or forced.parametric:  # orbits shrink to nothing, where little is to be seen
        sizes = np.array([arc.start.size for arc in arcs])
        heights *= 2 * sizes / sizes.max()
    lengths = np.hypot(widths, heights)
    # A long curve, with many resonances, gets more points than were asked for.
    total = max(least if main else least // 4, int(0.5 * least * lengths.sum()))
    counts = iter(shares(lengths, total))
    return [Segment(forced, run, islice(counts, len(run)), main) for run in runs]


def locate_peaks(segment: Segment) -> None:
    """Insert the highest local maxima of the amplitude, and of the peak-to-peak if they differ."""
    if segment.main and segment.forced.parametric:
        return
    for name in ("amplitude", "peak_to_peak"):
        values = np.array([getattr(point, name) for point in segment.points])
        middle, beside = values[1:-1], np.maximum(values[:-2], values[2:])
        dip = middle - np.minimum(values[:-2], values[2:])
        tops = 1 + np.flatnonzero((middle > beside) & (dip > 1e-9 * middle))
        found = []
        for i in tops[np.argsort(-values[tops])][:_MOST_PEAKS]:
            trio = segment.points[i - 1 : i + 2]
            ratios = [point.peak_to_peak / (point.amplitude or 1.0) for point in trio]
            if trio[1].kind != PEAK or max(ratios) - min(ratios) > 1e-6:
                with suppress(Diverged):
                    found += _summit(segment, trio, name)
        segment.insert(found)


def _summit(segment: Segment, trio: list[Point], name: str) -> list[Point]:
    """A point higher than the middle one of three, if there is one.

    Each round samples either side of the top of a parabola, and keeps the best three that bracket.
    """
    known = list(trio)
    reach = min(trio[1].place - trio[0].place, trio[2].place - trio[1].place)
    for _ in range(_MOST_ROUNDS):
        (a, b, c), (u, v, w) = zip(*((p.place, getattr(p, name)) for p in trio), strict=True)
        left, right = (b - a) * (v - w), (c - b) * (v - u)
        top = b + 0.5 * ((c - b) * right - (b - a) * left) / (left + right + 1e-300)
        close = c - a < _NARROW * reach or max(v - u, v - w) < _FLAT * v
        spread = 0.0 if close else 0.02 * min(c - a, 2 * reach)
        places = {top - spread, top, top + spread} - {a, b, c}
        new = [segment.at(place, precise=True) for place in sorted(places) if a < place < c]
        segment.measure(new)
        ranked = sorted(trio + new, key=lambda point: point.place)
        i = 1 + int(np.nanargmax([getattr(point, name) for point in ranked[1:-1]]))
        trio = ranked[i - 1 : i + 2]
        if close:
            break
    best = trio[1]
    if name == "amplitude":
        best.kind = best.kind or PEAK
    return [] if best in known else [best]
