"""The points of one unbroken run of a curve: evenly filled in, with its peaks located."""

import math
from bisect import bisect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, islice

import numpy as np

from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.branch import Arc
from nlmodes.response.subject import Subject

# In spacing the points, the whole range of frequency counts as much as this change in the orbit.
_SWING_PER_RANGE = 8.0
_MOST_PEAKS = 6
# A last parabola places a peak once its bracket has shrunk by this factor, or is this flat.
_NARROW, _FLAT, _MOST_ROUNDS = 0.1, 1e-7, 8


@dataclass(eq=False, slots=True)
class Point:
    place: float  #: the length of the curve up to it
    orbit: Orbit
    kind: str = ""
    amplitude: float = math.nan  #: NaN too where a part of the orbit is outside the model
    peak_to_peak: float = math.nan
    stable: bool = False


class Segment:
    def __init__(self, subject: Subject, arcs: list[Arc], parts: Iterable[int]) -> None:
        """With each arc cut into so many equal parts."""
        self.subject, self.arcs, self.points = subject, arcs, []
        self._starts = [0.0, *accumulate(arc.length for arc in arcs)]
        for arc, start, count in zip(arcs, self._starts, parts, strict=False):
            self.points.append(Point(start, arc.start, "fold" if arc.start.heading == 0 else ""))
            for j, orbit in enumerate(arc.inner(count), start=1):
                self.points.append(Point(start + arc.length * j / count, orbit))
        self.points.append(Point(self._starts[-1], arcs[-1].end))
        self.measure(self.points)

    def at(self, place: float, *, precise: bool = False) -> Point:
        """A new point, not yet among `points`."""
        index = min(bisect(self._starts, place), len(self.arcs)) - 1
        arc, tolerance = self.arcs[index], 0.01 * self.subject.tolerance if precise else 0.0
        return Point(place, arc.at((place - self._starts[index]) / arc.length, tolerance=tolerance))

    def insert(self, points: list[Point]) -> None:
        self.points = sorted(self.points + points, key=lambda point: point.place)

    def measure(self, points: list[Point]) -> None:
        """Find the sizes of the output."""
        sizes = self.subject.sizes([point.orbit for point in points]).tolist() if points else []
        for point, size in zip(points, sizes, strict=True):
            point.amplitude, point.peak_to_peak = size


def filled(subject: Subject, runs: list[list[Arc]], span: float, least: int) -> list[Segment]:
    """At least `least` points on runs across a range of `span` in log omega, nodes included."""
    arcs = [arc for run in runs for arc in run]
    lengths = np.array([math.hypot(a.advance / span, a.swing / _SWING_PER_RANGE) for a in arcs])
    # A long curve, with many resonances, gets more points than were asked for.
    total = max(least, int(0.5 * least * lengths.sum()))
    counts = np.maximum((total * lengths / lengths.sum()).astype(int), 1)
    for _ in range(total - counts.sum()):
        counts[(lengths / counts).argmax()] += 1
    shares = iter(counts.tolist())
    return [Segment(subject, run, islice(shares, len(run))) for run in runs]


def locate_peaks(segment: Segment) -> None:
    """Insert the highest local maxima of the amplitude, and of the peak-to-peak if they differ."""
    for name in ("amplitude", "peak_to_peak"):
        values = np.array([getattr(point, name) for point in segment.points])
        middle, beside = values[1:-1], np.maximum(values[:-2], values[2:])
        dip = middle - np.minimum(values[:-2], values[2:])
        tops = 1 + np.flatnonzero((middle > beside) & (dip > 1e-9 * middle))
        found = []
        for i in tops[np.argsort(-values[tops])][:_MOST_PEAKS]:
            trio = segment.points[i - 1 : i + 2]
            ratios = [point.peak_to_peak / point.amplitude for point in trio]
            if trio[1].kind != "peak" or max(ratios) - min(ratios) > 1e-6:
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
        best.kind = best.kind or "peak"
    return [] if best in known else [best]
