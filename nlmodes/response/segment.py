"""The points of one unbroken run of a curve: evenly filled in, with its peaks located."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.branch import Arc
from nlmodes.response.subject import Subject

# In spacing the points, the whole range of frequency counts as much as this change in the orbit.
_SWING_PER_RANGE = 8.0
_MOST_PEAKS = 6


@dataclass(eq=False)
class Point:
    place: float  #: the index of its arc, plus s
    orbit: Orbit
    kind: str = ""
    amplitude: float = math.nan
    peak_to_peak: float = math.nan
    multipliers: Array | None = None  #: None at a bifurcation, where one lies on the circle


@dataclass(eq=False)
class Segment:
    subject: Subject
    arcs: list[Arc]
    points: list[Point]

    def at(self, place: float, *, precise: bool = False) -> Point:
        """A new point, not yet among `points`."""
        index = min(int(place), len(self.arcs) - 1)
        tolerance = 0.01 * self.subject.tolerance if precise else 0.0
        return Point(place, self.arcs[index].at(place - index, tolerance=tolerance))

    def insert(self, points: list[Point]) -> None:
        self.points = sorted(self.points + points, key=lambda point: point.place)

    def measure(self) -> None:
        """Find the sizes of the output at points that lack them."""
        if new := [point for point in self.points if math.isnan(point.amplitude)]:
            sizes = self.subject.sizes([point.orbit for point in new]).tolist()
            for point, size in zip(new, sizes, strict=True):
                point.amplitude, point.peak_to_peak = size


def filled(subject: Subject, runs: list[list[Arc]], span: float, least: int) -> list[Segment]:
    """At least `least` points on runs across a range of `span` in log omega, nodes included."""
    arcs = [arc for run in runs for arc in run]
    lengths = np.array([math.hypot(a.advance / span, a.swing / _SWING_PER_RANGE) for a in arcs])
    # A long curve, with many resonances, gets more points than were asked for.
    total = max(least, int(0.5 * least * lengths.sum()))
    counts = np.maximum((total * lengths / lengths.sum()).astype(int), 1)
    while counts.sum() < total:
        counts[np.argmax(lengths / counts)] += 1
    shares, segments = iter(counts.tolist()), []
    for run in runs:
        points = []
        for index, (arc, count) in enumerate(zip(run, shares, strict=False)):
            points.append(Point(index, arc.start, "fold" if arc.start.heading == 0 else ""))
            points += [Point(index + j / count, arc.at(j / count)) for j in range(1, count)]
        segments.append(Segment(subject, run, [*points, Point(len(run), run[-1].end)]))
        segments[-1].measure()
    return segments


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
    """A point higher than the middle one of three, if there is one."""
    from scipy.optimize import brent

    # Brent's tolerance is relative, so places are counted from just before the first.
    origin = trio[0].place - 1
    seen = {point.place - origin: point for point in trio}

    def depth(place: float) -> float:
        if place not in seen:
            point = seen[place] = segment.at(origin + place, precise=True)
            point.amplitude, point.peak_to_peak = segment.subject.sizes([point.orbit])[0].tolist()
        return -getattr(seen[place], name)

    best = seen[brent(depth, brack=tuple(seen), tol=2e-5, maxiter=25)]
    if name == "amplitude":
        best.kind = best.kind or "peak"
    return [] if best in trio else [best]
